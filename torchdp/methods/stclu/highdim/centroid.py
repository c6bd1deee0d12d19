"""Centroid linkage, helped by the edges. A pair of groups merges at the cost

    (n_a n_b / (n_a + n_b))^0.65 * (1 - cos(mean_a, mean_b)) / (edges_ab / expected + 0.01)^p

with the angle taken at the mean of all rows. Each power p in `Config.edge_powers` gives an order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.keys import pack
from torchdp.kernels import dispatch
from torchdp.methods.stclu.config import Config

#: What the tables hold for each pair of groups.
PAIR_BYTES = 40
_MIN_ANGLE, _TINY = 1e-9, 1e-30


class _Rounds(NamedTuple):
    """What the rounds have merged, and the g groups or fewer that they leave in each set."""

    into: Tensor  # (B, G) the group that each has joined
    turns: Tensor  # (B, G) keys of the order in which they did, below those of all others
    names: Tensor  # (B, g)
    tables: Tensor  # (2, B, g, g)
    masses: Tensor  # (2, B, g)
    left: np.ndarray  # (B,)


def centroid_linkage(
    gram: Tensor,
    edges: Tensor,
    sizes: Tensor,
    volumes: Tensor,
    counts: np.ndarray,
    config: Config,
    n_rows: int = 0,
) -> Tensor:
    """Order the merges (T, M, 2) of each set's first `counts` (B,) groups, numbered through all.

    `gram` (B, G, G) holds the products of their sums, and `edges` the weights between them. In each
    round all pairs that are each other's cheapest merge. The last few groups, whose order decides
    the levels that matter most, merge one pair at a time, once for each order. The answer is on the
    host, unless the groups hold `n_rows` enough for fused kernels.
    """
    tables = torch.stack([gram, edges.float()])
    masses = torch.stack([sizes.float(), volumes / volumes.sum(1, True).float().sqrt_()])
    del gram, edges
    if counts.max() <= config.greedy_groups:
        merges = _greedy_merges(tables, masses, counts, config, n_rows)
        real = np.arange(merges.shape[2]) < counts[:, None] - 1
    else:
        rounds = _mutual_rounds(tables, masses, counts, config, n_rows)
        del tables
        late = _greedy_merges(rounds.tables, rounds.masses, rounds.left, config, n_rows)
        into, turns, names = (each.to(late.device) for each in rounds[:3])
        late = names.expand(len(late), -1, -1).gather(2, late.flatten(2)).view_as(late)
        gone = turns.argsort(dim=1, stable=True)[:, : (counts - rounds.left).max()]
        early = torch.stack([gone, into.gather(1, gone)], 2)
        merges = torch.cat([early.expand(len(late), -1, -1, -1), late], 2)
        lengths = (gone.shape[1], counts - rounds.left), (late.shape[2], rounds.left - 1)
        real = np.hstack([np.arange(most) < own[:, None] for most, own in lengths])
    if len(counts) == 1:
        return merges[:, 0]
    at = np.flatnonzero(real)
    firsts = (counts.cumsum() - counts)[at // max(real.shape[1], 1)]
    places, offsets = torch.from_numpy(np.stack([at, firsts])).to(merges.device)
    return merges.flatten(1, 2)[:, places].add_(offsets[:, None])


def _mutual_rounds(
    tables: Tensor, masses: Tensor, counts: np.ndarray, config: Config, n_rows: int
) -> _Rounds:
    """Merge all pairs that are each other's cheapest, until each set is down to the last few."""
    device, most = tables.device, config.dense_groups
    if counts.max() <= most and dispatch.offers_for_graph("mutual", device, n_rows):
        constants = config.size_power, config.edge_powers[0], config.edge_floor
        args = tables, masses, most, config.greedy_groups, *constants
        if (found := dispatch.fused("mutual", device, *args)) is not None:
            return _compacted(*found)
    sets, names = np.arange(len(counts))[:, None], np.indices(masses.shape[1:])[1]
    into, floors = np.zeros_like(names), np.zeros(names.shape, np.float32)
    costs, numbers, number = floors + np.inf, np.zeros_like(names), 0
    while counts.max() > config.greedy_groups:
        least, partner = _cheapest(tables, masses, config)
        own = np.broadcast_to(np.arange(names.shape[1]), names.shape)
        real = own < counts[:, None]
        first = np.where(real, least, np.inf).argmin(1)[:, None]
        partner[sets, partner[sets, first]] = first  # even if rounding made the table lopsided
        goes = (partner[sets, partner] == own) & (partner < own) & real
        goes &= (counts > config.greedy_groups)[:, None]
        kept, gone = ((goes.nonzero()[0], each[goes]) for each in (partner, names))
        floors[kept] = np.maximum(least[goes], np.maximum(floors[goes], floors[kept]))
        into[gone], costs[gone], numbers[gone] = names[kept], floors[kept], number
        stays, counts, number = real & ~goes, counts - goes.sum(1), number + 1
        step = (stays.cumsum(1) - 1)[sets, np.where(goes, partner, own)]
        order = np.argsort(~stays, axis=1, kind="stable")[:, : counts.max()]
        names, floors = names[sets, order], floors[sets, order]
        tables, masses = _merged(tables, masses, torch.from_numpy(step), order.shape[1])
    turns = pack(torch.from_numpy(costs), torch.from_numpy(numbers))
    return _Rounds(torch.from_numpy(into), turns, torch.from_numpy(names), tables, masses, counts)


def _compacted(
    into: Tensor, turns: Tensor, tables: Tensor, masses: Tensor, left: np.ndarray
) -> _Rounds:
    """Keep the groups that still have a size."""
    (n_sets, size), width = into.shape, int(left.max())
    names = masses[0].sign().argsort(dim=1, descending=True, stable=True)[:, :width]
    tables = tables.gather(2, names[:, :, None].expand(2, n_sets, width, size))
    tables = tables.gather(3, names[:, None].expand(2, n_sets, width, width))
    return _Rounds(into, turns, names, tables, masses.gather(2, names.expand(2, -1, -1)), left)


def _greedy_merges(
    tables: Tensor, masses: Tensor, counts: np.ndarray, config: Config, n_rows: int
) -> Tensor:
    """`greedy_linkage`, by a kernel if one is offered."""
    if counts.max() > 1 and dispatch.offers_for_graph("greedy", tables.device, n_rows):
        constants = config.size_power, config.edge_powers, config.edge_floor
        args = tables, masses, config.greedy_groups, *constants
        if (merges := dispatch.fused("greedy", tables.device, *args)) is not None:
            return merges
    both = to_host(torch.cat([tables, masses[..., None]], 3))
    return torch.from_numpy(greedy_linkage(both[..., :-1], both[..., -1], counts, config))


def _cheapest(tables: Tensor, masses: Tensor, config: Config) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's cheapest merge and its partner, on the host. An empty one costs most."""
    (gram, edges), (sizes, volumes) = tables, masses.clamp(min=1e-9).reciprocal_()[..., None]
    lengths = gram.diagonal(dim1=1, dim2=2).clamp(min=_TINY).rsqrt_()[..., None]
    # Logarithms order the costs as well, and spare two powers.
    costs = (1 - (lengths * lengths.mT).mul_(gram)).clamp_(min=_MIN_ANGLE).log_()
    costs.sub_((sizes + sizes.mT).log_(), alpha=config.size_power)
    shared = (volumes * volumes.mT).mul_(edges).add_(config.edge_floor)
    costs.sub_(shared.log_(), alpha=config.edge_powers[0]).diagonal(dim1=1, dim2=2).fill_(torch.inf)
    if len(costs) > 1:  # a single set has no padding
        costs.masked_fill_(masses[0, :, None] == 0, torch.inf)
    if costs.is_cpu:  # where NumPy is many times sooner
        partner = costs.numpy().argmin(2)
        return np.take_along_axis(costs.numpy(), partner[..., None], 2)[..., 0], partner
    least, partner = to_host(torch.stack(costs.min(2)))
    return least, partner.astype(np.int64)


def _merged(tables: Tensor, masses: Tensor, step: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Sum over the groups `step`. None has over two members that count, so no order can matter."""
    step, (n_sets, size) = step.to(tables.device), step.shape
    lines = step[0]
    if n_sets > 1:
        lines = (
            torch.arange(0, n_sets * count, count, device=step.device)[:, None].add(step).view(-1)
        )
    tables = tables.new_zeros(2, n_sets * count, size).index_add_(1, lines, tables.flatten(1, 2))
    tables = tables.view(2, n_sets, count, size)
    tables = tables.new_zeros(2, n_sets, count, count).scatter_add_(
        3, step[:, None].expand_as(tables), tables
    )
    return tables, masses.new_zeros(2, n_sets, count).scatter_add_(
        2, step.expand_as(masses), masses
    )


def greedy_linkage(
    tables: np.ndarray, masses: np.ndarray, counts: np.ndarray, config: Config
) -> np.ndarray:
    """Return the merges (T, B, G - 1, 2), the cheapest first. A set has `counts` (B,) less one."""
    n_trees, (_, n_sets, n) = len(config.edge_powers), masses.shape
    by_size = np.argsort(-counts, kind="stable")  # so the sets that still merge are the first
    gram, edges = tables[:, by_size].astype(np.float64).repeat(n_trees, 1)
    sizes, volumes = masses[:, by_size].astype(np.float64).clip(min=_TINY).repeat(n_trees, 1)
    counts, powers = counts[by_size].repeat(n_trees), np.tile(config.edge_powers, n_sets)[:, None]
    lengths = np.sqrt(gram.diagonal(0, 1, 2).clip(min=_TINY))
    gone = np.arange(n) >= counts[:, None]

    def costs(gram: np.ndarray, edges: np.ndarray, own: tuple, others: tuple) -> np.ndarray:
        angle = np.maximum(1 - gram / (lengths[own] * lengths[others]), _MIN_ANGLE)
        size = 1 / sizes[own] + 1 / sizes[others]
        shared = edges / (volumes[own] * volumes[others]) + config.edge_floor
        logs = np.log(angle) - config.size_power * np.log(size) - powers[others] * np.log(shared)
        return np.where(gone[own] | gone[others], np.inf, logs)

    table = costs(gram, edges, np.s_[:, :, None], np.s_[:, None]).astype(np.float32)
    table[:, range(n), range(n)] = np.inf
    merges, everyone = np.zeros((len(counts), n - 1, 2), np.int64), np.arange(len(counts))
    for step in range(n - 1):
        at = everyone[: np.count_nonzero(counts > step + 1)]
        pair = np.divmod(table[: len(at)].reshape(len(at), -1).argmin(1), n)
        a, b = merges[at, step, 1], merges[at, step, 0] = np.minimum(*pair), np.maximum(*pair)
        own = gram[at, a, a] + gram[at, b, b] + 2 * gram[at, a, b]
        gram[at, a] = gram[at, :, a] = line = gram[at, a] + gram[at, b]
        edges[at, a] = edges[at, :, a] = shared = edges[at, a] + edges[at, b]
        sizes[at, a] += sizes[at, b]
        volumes[at, a] += volumes[at, b]
        gram[at, a, a], lengths[at, a], gone[at, b] = own, np.sqrt(own.clip(min=_TINY)), True
        table[at, a] = table[at, :, a] = costs(
            line, shared, (at[:, None], a[:, None]), np.s_[: len(at), :]
        )
        table[at, b] = table[at, :, b] = table[at, a, a] = np.inf
    return merges.reshape(n_sets, n_trees, n - 1, 2)[by_size.argsort()].swapaxes(0, 1)
