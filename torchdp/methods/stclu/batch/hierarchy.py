"""Centroid linkage of the basins, helped by the edges. A pair of groups merges at the cost

(n_a n_b / (n_a + n_b))^0.65 * |mean_a - mean_b|^2 / (edges_ab / expected + 0.01)^0.15
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.methods.stclu.batch.config import Config
from torchdp.methods.stclu.batch.distances import Sets
from torchdp.methods.stclu.batch.graph import Graph
from torchdp.methods.stclu.batch.groups import Groups, edge_table, spread

_MIN_GAP = 1e-30


class Hierarchy(NamedTuple):
    """The m basins of each set, of which the last may be empty, and all levels above them."""

    of_row: Tensor  # (B, n) each row's basin
    sizes: Tensor  # (B, m) distinct rows
    sums: Tensor  # (B, m, m) of the squared distances between two basins' rows
    edges: Tensor  # (B, m, m)
    levels: Tensor  # (B, m, m) the basins' labels at the levels of 1 to m clusters

    @classmethod
    def of(cls, basins: Tensor, m: int, sets: Sets, graph: Graph, config: Config) -> Hierarchy:
        groups, edges = Groups.of(basins, m, sets), edge_table(basins, m, graph)
        sizes, sums = groups.sizes[:, :, 0], sets.work.matmul(groups.sums, groups.members.mT)
        return cls(basins, sizes, sums, edges, linkage(sizes, sums, edges, config))

    @property
    def size(self) -> int:
        return self.sizes.shape[1]

    def cut(self, counts: Tensor) -> Tensor:
        """Return the rows' labels (B, L, n) at the levels of `counts` (B, L) clusters."""
        labels = self.levels.take_along_dim(counts[:, :, None] - 1, 1)
        return labels.gather(2, spread(self.of_row, labels))


def linkage(sizes: Tensor, sums: Tensor, edges: Tensor, config: Config) -> Tensor:
    """Return the levels. Each round merges the cheapest pair of every set.

    Empty basins cost minus infinity, and so go first.
    """
    count, m = sizes.shape
    squares = sums / (sizes[:, None] * sizes[:, :, None]).clamp_(min=1)
    variances = squares.diagonal(dim1=1, dim2=2) / 2
    gaps = squares.maximum(squares.mT) - (variances[:, None] + variances[:, :, None])
    volumes = edges.long().sum(2).float()
    total = edges.long().sum((1, 2), keepdim=True).float()
    edges, sizes = edges * total, sizes.clone()

    def log_costs(gap: Tensor, edge: Tensor, size: Tensor, volume: Tensor) -> Tensor:
        """From some groups (B, g, 1) to all."""
        shared = (edge / (volume * volumes[:, None]).clamp_(min=1)).add_(config.edge_floor)
        inverse = size.reciprocal() + sizes.reciprocal()[:, None]
        cost = gap.clamp(min=_MIN_GAP).log_().sub_(inverse.log_(), alpha=config.size_power)
        return cost.sub_(shared.log_(), alpha=config.edge_power)

    costs = log_costs(gaps, edges, sizes[:, :, None], volumes[:, :, None])
    costs.diagonal(dim1=1, dim2=2).fill_(torch.inf)
    own = torch.arange(m, device=sizes.device)
    labels = [own.expand(count, m)]
    for _ in range(m - 1):
        at = costs.view(count, -1).argmin(1, keepdim=True)
        pair = torch.cat([at // m, at % m], 1)  # the table is symmetric, so the lower comes first
        kept, gone, rows = pair[:, :1], pair[:, 1:], pair[:, :, None].expand(-1, -1, m)
        parts = sizes.gather(1, pair)[:, :, None]
        size, volume = parts.sum(1, True), volumes.gather(1, pair).sum(1, True)
        shares = parts / size.clamp(min=1)
        gap = (gaps.gather(1, rows) * shares).sum(1, True)  # Lance and Williams' update
        gap -= shares.prod(1, True) * gaps.view(count, -1).gather(1, at)[:, None]
        edge = edges.gather(1, rows).sum(1, True)
        sizes.scatter_(1, kept, size[:, 0])
        volumes.scatter_(1, kept, volume)
        labels.append(torch.where(labels[-1] == gone, kept, labels[-1]))
        closed = (labels[-1] != own).scatter_(1, kept, True)
        cost = log_costs(gap, edge, size, volume[:, None]).masked_fill_(closed[:, None], torch.inf)
        for table, values in (gaps, gap), (edges, edge), (costs, cost):
            table.scatter_(1, rows[:, :1], values).mT.scatter_(1, rows[:, :1], values)
        costs.scatter_(1, rows[:, 1:], torch.inf).mT.scatter_(1, rows[:, 1:], torch.inf)
    levels = torch.stack(labels[::-1], 1)
    return ((levels == own).cumsum(2) - 1).gather(2, levels)
