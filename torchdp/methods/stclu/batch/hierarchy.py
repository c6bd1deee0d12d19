"""Centroid linkage of the basins. A pair of groups merges at the cost

(n_a n_b / (n_a + n_b))^0.65 * |mean_a - mean_b|^2
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.methods.stclu.batch.config import Config
from torchdp.methods.stclu.batch.distances import Sets
from torchdp.methods.stclu.batch.groups import Groups, spread

_MIN_GAP = 1e-30


class Hierarchy(NamedTuple):
    """The m basins of each set, of which the last may be empty, and all levels above them."""

    of_row: Tensor  # (B, n) each row's basin
    sizes: Tensor  # (B, m) distinct rows
    sums: Tensor  # (B, m, m) of the squared distances between two basins' rows
    levels: Tensor  # (B, m, m) the basins' labels at the levels of 1 to m clusters

    @classmethod
    def of(cls, basins: Tensor, m: int, sets: Sets, config: Config) -> Hierarchy:
        groups = Groups.of(basins, m, sets)
        sizes, sums = groups.sizes[:, :, 0], sets.work.matmul(groups.sums, groups.members.mT)
        return cls(basins, sizes, sums, linkage(sizes, sums, config))

    @property
    def size(self) -> int:
        return self.sizes.shape[1]

    def cut(self, counts: Tensor) -> Tensor:
        """Return the rows' labels (B, L, n) at the levels of `counts` (B, L) clusters."""
        labels = self.levels.take_along_dim(counts[:, :, None] - 1, 1)
        return labels.gather(2, spread(self.of_row, labels))


def linkage(sizes: Tensor, sums: Tensor, config: Config) -> Tensor:
    """Return the levels. Each round merges the cheapest pair of every set.

    Empty basins cost minus infinity, and so go first.
    """
    count, m = sizes.shape
    squares = sums / (sizes[:, None] * sizes[:, :, None]).clamp_(min=1)
    variances = squares.diagonal(dim1=1, dim2=2) / 2
    gaps = squares.maximum(squares.mT) - (variances[:, None] + variances[:, :, None])
    sizes = sizes.clone()

    def log_costs(gap: Tensor, size: Tensor) -> Tensor:
        """From some groups, of `size` (B, g, 1), to all."""
        inverse = size.reciprocal() + sizes.reciprocal()[:, None]
        return gap.clamp(min=_MIN_GAP).log_().sub_(inverse.log_(), alpha=config.size_power)

    costs = log_costs(gaps, sizes[:, :, None])
    costs.diagonal(dim1=1, dim2=2).fill_(torch.inf)
    own = torch.arange(m, device=sizes.device)
    labels = [own.expand(count, m)]
    for _ in range(m - 1):
        kept = costs.amin(2).argmin(1, keepdim=True)
        gone = costs.gather(1, kept[:, :, None].expand(-1, -1, m)).argmin(2)
        pair = torch.cat([kept, gone], 1)  # the table is symmetric, so the lower comes first
        rows = pair[:, :, None].expand(-1, -1, m)
        parts, both = sizes.gather(1, pair)[:, :, None], gaps.gather(1, rows)
        size = parts.sum(1, True)
        shares = parts / size.clamp(min=1)
        gap = (both * shares).sum(1, True)  # Lance and Williams' update
        gap -= shares.prod(1, True) * both[:, :1].gather(2, gone[:, None])
        sizes.scatter_(1, kept, size[:, 0])
        labels.append(torch.where(labels[-1] == gone, kept, labels[-1]))
        closed = (labels[-1] != own).scatter_(1, kept, True)
        cost = log_costs(gap, size).masked_fill_(closed[:, None], torch.inf)
        for table, values in (gaps, gap), (costs, cost):
            table.scatter_(1, rows[:, :1], values).mT.scatter_(1, rows[:, :1], values)
        costs.scatter_(1, rows[:, 1:], torch.inf).mT.scatter_(1, rows[:, 1:], torch.inf)
    levels = torch.stack(labels[::-1], 1)
    return ((levels == own).cumsum(2) - 1).gather(2, levels)
