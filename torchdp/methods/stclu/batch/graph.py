"""Each set's k-NN graph, and the basins of its density peaks."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.core import keys
from torchdp.methods.stclu.batch.config import Config
from torchdp.methods.stclu.batch.distances import Sets, follow

_ONE = 2**14  # edge weights are integers, so their sums are exact in any order
_FAR = 2.0**100  # beyond all squared distances


class Graph(NamedTuple):
    """An edge from each row to each of its neighbors. A list ends in loops of weight 0."""

    ends: Tensor  # (B, n, K)
    weights: Tensor  # (B, n, K) int64
    radius: Tensor  # (B, n) the mean distance to the neighbors; infinite unless the row is distinct
    noise: Tensor  # (B, n) what each row adds to all its squared distances
    dimension: Tensor  # (B,) near a row


def n_neighbors(n: Tensor, config: Config) -> Tensor:
    """Return the length of the lists in sets of `n` distinct rows."""
    wanted = _root(n, config.neighbors_per_root).clamp(config.min_neighbors, config.max_neighbors)
    return wanted.minimum(n - 1)


def n_basins(n: Tensor, at_least: int, config: Config) -> Tensor:
    """Return the number of basins in sets of `n` distinct rows."""
    return _root(n, config.basins_per_root).clamp(min=at_least).minimum(n)


def _root(n: Tensor, factor: float) -> Tensor:
    """Round ``factor * sqrt(n)`` up. The margin keeps whole numbers whole on every device."""
    return (factor * n.float().sqrt() - 1e-4).ceil().long()


def knn_graph(sets: Sets, config: Config) -> Graph:
    """Weigh each edge by the Jaccard overlap of its ends' lists, each with its own row."""
    (count, n), device = sets.distinct.shape, sets.distinct.device
    width = max(int(n_neighbors(torch.tensor(n), config)), 1)
    own = torch.arange(n, device=device)
    lengths = n_neighbors(sets.distinct.sum(1), config)[:, None, None]
    listed = (own[:width] < lengths) & sets.distinct[:, :, None]

    table, noise = _without_hubs(sets, config)
    # As keys.pack, without its two temporary tables.
    table = table.view(torch.int32).long()
    torch.add(own, table, alpha=2**32, out=table)
    nearest = keys.least(table.view(-1, n), width).reshape(count, n, width)
    ends = keys.index_of(nearest).where(listed, own[:, None])
    distances = keys.value_of(nearest).sqrt_().where(listed, torch.nan)
    del table, nearest

    shared = _count_shared(ends, listed)
    weights = (_ONE * shared).div_(2 * (lengths + 1) - shared, rounding_mode="floor")
    dimension = _dimension(distances)
    weights *= listed & _before_jump(distances, dimension, config)
    radius = distances.nan_to_num(0).cumsum(2)[:, :, -1] / lengths[:, 0].clamp(min=1)
    return Graph(
        ends.where(weights > 0, own[:, None]),
        weights,
        radius.where(sets.distinct, torch.inf),
        noise,
        dimension,
    )


def _without_hubs(sets: Sets, config: Config) -> tuple[Tensor, Tensor]:
    """Return the squared distances, as if each row's neighbors had its own noise; and that noise.

    In many dimensions a row's noise adds to all its distances, so the rows of a tight cluster are
    everyone's neighbors. Half the squared distance to its nearest row estimates that noise.
    """
    table = sets.squares + (~sets.distinct)[:, None].float() * _FAR
    table.diagonal(dim1=1, dim2=2).fill_(_FAR)
    noise = table.amin(2).mul_(config.hub_share).where(sets.distinct, 0)
    return table.sub_(noise[:, None]).add_(noise[:, :, None]).clamp_(min=0), noise


def _count_shared(ends: Tensor, listed: Tensor) -> Tensor:
    count, n, width = ends.shape
    member = torch.eye(n, dtype=torch.uint8, device=ends.device).repeat(count, 1, 1)
    member.scatter_(2, ends, 1)
    starts = n * torch.arange(count, device=ends.device)[:, None, None]
    theirs = ends.view(-1, width).index_select(0, (ends + starts).flatten())
    found = member.gather(2, theirs.view(count, n, -1)).view(count, n, width, width)
    return (found.mul_(listed[:, :, None])).sum(3, dtype=torch.uint8).long() + 1


def _dimension(distances: Tensor) -> Tensor:
    """Among even rows, j times the log step from neighbor j to the next has mean 1 / dimension."""
    ranks = torch.arange(1, distances.shape[2] + 1, device=distances.device)
    steps = (distances.roll(-1, 2) / distances).log_().mul_(ranks)
    steps[:, :, -1] = torch.nan
    median = steps.flatten(1).nanmedian(1).values.nan_to_num_(1)
    return (math.log(2) / median).clamp_(1, 100)


def _before_jump(distances: Tensor, dimension: Tensor, config: Config) -> Tensor:
    """Mark the neighbors before a step that is too long for chance, and so leaves their group."""
    ranks = torch.arange(distances.shape[2], device=distances.device)
    factors = (config.list_surprise / (dimension[:, None, None] * ranks)).exp_()
    usual = distances[:, :, :1].nanmedian(1, True).values
    bounds = factors.clamp_(min=config.list_jump) * distances.roll(1, 2)
    return (distances > bounds.maximum(config.list_jump * usual)).cumsum(2) == 0


def find_basins(sets: Sets, graph: Graph, at_least: int, config: Config) -> tuple[Tensor, int]:
    """Make the rows of largest gamma centers, and let the others follow their nearest denser row.

    Returns each row's basin (B, n), numbered by falling gamma, and a bound on their number.
    """
    n = sets.distinct.shape[1]
    own = torch.arange(n, device=graph.ends.device)
    rank = graph.radius.argsort(dim=1, stable=True).argsort(dim=1).float()
    # Rows that are no denser are moved out of reach.
    table = (rank[:, None] - (rank - 1)[:, :, None]).mul_(_FAR)
    squares, parent = table.clamp_(min=sets.squares).sub_(graph.noise[:, None]).min(2)
    gamma = (squares.add_(graph.noise).sqrt_() / graph.radius).where(sets.distinct, -1)
    position = gamma.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
    is_center = position < n_basins(sets.distinct.sum(1, keepdim=True), at_least, config)
    root = follow(torch.where(is_center, own, parent))
    return position.gather(1, root), int(n_basins(torch.tensor(n), at_least, config))


def raise_near_distances(sets: Sets, graph: Graph, config: Config) -> None:
    """Raise, in place, the distances from each row to its few nearest to that of the last of them.

    Rows that are near for reasons of their own, as overlapping windows of a recording are, would
    make any group that holds them look compact.
    """
    near = sets.squares.gather(2, graph.ends)
    last = (sets.distinct.sum(1).float() * config.near_share + 1e-4).long()[:, None, None]
    floor = near.where(torch.arange(near.shape[2], device=near.device) <= last, 0).amax(2, True)
    sets.squares.clamp_(min=floor.minimum(floor.mT)).diagonal(dim1=1, dim2=2).zero_()
