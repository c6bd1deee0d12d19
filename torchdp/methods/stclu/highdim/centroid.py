"""Centroid linkage, helped by the edges. A pair of groups merges at the cost

    (n_a n_b / (n_a + n_b))^0.65 * (1 - cos(mean_a, mean_b)) / (edges_ab / expected + 0.01)^0.15

with the angle taken at the mean of all rows.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.methods.stclu.config import Config

#: What the tables hold for each pair of groups.
PAIR_BYTES = 40

_MIN_ANGLE = 1e-9


def centroid_linkage(
    gram: Tensor, edges: Tensor, sizes: Tensor, volumes: Tensor, config: Config
) -> Tensor:
    """Order all merges (k - 1, 2) of k groups, on the host.

    `gram` holds the products of their sums, and `edges` the weights between them. In each round all
    pairs that are each other's cheapest merge. The last few groups, whose order
    decides the levels that matter most, merge one pair at a time.
    """
    root_total = volumes.sum().float().sqrt_()
    tables = torch.stack([gram, edges.float()])
    masses = torch.stack([sizes.float(), volumes / root_total])
    del gram, edges
    names, floors = np.arange(len(sizes)), np.zeros(len(sizes))
    merges, costs = [], []
    while len(names) > config.greedy_groups:
        least, partner = _cheapest(tables, masses, config)
        own = np.arange(len(names))
        goes = (partner[partner] == own) & (partner < own)
        if not goes.any():  # rounding made the table lopsided
            pair = least.argmin(), partner[least.argmin()]
            goes[max(pair)], partner[max(pair)] = True, min(pair)
        kept = partner[goes]
        floors[kept] = np.maximum(least[goes], np.maximum(floors[goes], floors[kept]))
        merges.append(np.column_stack([names[goes], names[kept]]))
        costs.append(floors[kept])
        step = (np.cumsum(~goes) - 1)[np.where(goes, partner, own)]
        names, floors = names[~goes], floors[~goes]
        tables, masses = _merged(
            tables, masses, torch.from_numpy(step).to(tables.device), len(names)
        )
    early = np.concatenate([np.empty((0, 2), np.int64), *merges])
    early = early[np.argsort(np.concatenate([[], *costs]), kind="stable")]
    late = greedy_linkage(to_host(tables).astype(float), to_host(masses).astype(float), config)
    return torch.from_numpy(np.concatenate([early, names[late]]))


def _cheapest(tables: Tensor, masses: Tensor, config: Config) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's cheapest merge and its partner, on the host."""
    (gram, edges), (inverse_sizes, inverse_volumes) = tables, masses.reciprocal()
    inverse_lengths = gram.diagonal().clamp(min=1e-30).rsqrt_()
    # Logarithms order the costs as well, and spare two powers.
    costs = 1 - (inverse_lengths[:, None] * inverse_lengths).mul_(gram)
    costs.clamp_(min=_MIN_ANGLE).log_()
    costs.sub_((inverse_sizes[:, None] + inverse_sizes).log_(), alpha=config.size_power)
    shared = (inverse_volumes[:, None] * inverse_volumes).mul_(edges).add_(config.edge_floor)
    costs.sub_(shared.log_(), alpha=config.edge_power).diagonal().fill_(torch.inf)
    least, partner = to_host(torch.stack(costs.min(1)))
    return least, partner.astype(np.int64)


def _merged(tables: Tensor, masses: Tensor, step: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Sum over the groups `step`. None has more than two members, so their order cannot matter."""
    tables = tables.new_zeros(2, count, len(step)).index_add_(1, step, tables)
    tables = tables.new_zeros(2, count, count).scatter_add_(2, step.expand_as(tables), tables)
    return tables, masses.new_zeros(2, count).index_add_(1, step, masses)


def greedy_linkage(tables: np.ndarray, masses: np.ndarray, config: Config) -> np.ndarray:
    """Merge down to one group, the cheapest pair first. Overwrites the arrays."""
    (gram, edges), (sizes, volumes), n = tables, masses, masses.shape[1]
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    gone = np.zeros(n)

    def costs(rows: slice) -> np.ndarray:
        angle = np.maximum(1 - gram[rows] / (lengths[rows, None] * lengths), _MIN_ANGLE)
        size = sizes[rows, None] * sizes / (sizes[rows, None] + sizes)
        shared = edges[rows] / (volumes[rows, None] * volumes) + config.edge_floor
        return size**config.size_power * angle / shared**config.edge_power + gone

    table = costs(slice(None))
    np.fill_diagonal(table, np.inf)
    merges = np.empty((n - 1, 2), np.int64)
    for step in range(n - 1):
        a, b = sorted(divmod(int(table.argmin()), n))
        merges[step] = b, a
        tables[:, a] += tables[:, b]
        tables[:, :, a] += tables[:, :, b]
        masses[:, a] += masses[:, b]
        lengths[a], gone[b] = max(gram[a, a], 1e-300) ** 0.5, np.inf
        table[a] = table[:, a] = costs(slice(a, a + 1))[0]
        table[b] = table[:, b] = table[a, a] = np.inf
    return merges
