"""Ward linkage of the basins."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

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
    def of(cls, basins: Tensor, m: int, sets: Sets) -> Hierarchy:
        groups = Groups.of(basins, m, sets)
        sizes, sums = groups.sizes[:, :, 0], sets.work.matmul(groups.sums, groups.members.mT)
        return cls(basins, sizes, sums, ward_linkage(sizes, sums))

    @property
    def size(self) -> int:
        return self.sizes.shape[1]

    def cut(self, counts: Tensor) -> Tensor:
        """Return the rows' labels (B, L, n) at the levels of `counts` (B, L) clusters."""
        labels = self.levels.take_along_dim(counts[:, :, None] - 1, 1)
        return labels.gather(2, spread(self.of_row, labels))


def ward_linkage(sizes: Tensor, sums: Tensor) -> Tensor:
    """Return the levels. Each round merges the cheapest pair of every set.

    Empty basins cost nothing, and so go first.
    """
    count, m = sizes.shape
    pairs = sizes[:, None] * sizes[:, :, None]
    squares = sums / pairs.clamp(min=1)
    variances = squares.diagonal(dim1=1, dim2=2) / 2
    gaps = squares.maximum(squares.mT) - (variances[:, None] + variances[:, :, None])
    costs = gaps.clamp_(min=_MIN_GAP) * pairs / (sizes[:, None] + sizes[:, :, None]).clamp_(min=1)
    costs.diagonal(dim1=1, dim2=2).fill_(torch.inf)
    own, sizes = torch.arange(m, device=sizes.device), sizes[:, None].clone()
    labels = [own.expand(count, 1, m)]
    for _ in range(m - 1):
        # The table is symmetric, so the lower of the pair comes first.
        least, kept = costs.amin(2, True).min(1, True)
        gone = costs.gather(1, kept.expand(-1, -1, m)).argmin(2, True)
        pair = torch.cat([kept, gone], 2)
        rows, parts = pair.mT.expand(-1, -1, m), sizes.gather(2, pair).mT
        size = parts.sum(1, True)
        total = (size + sizes).clamp_(min=1)
        cost = ((parts + sizes) / total * costs.gather(1, rows)).sum(1, True)  # Lance and Williams
        cost.addcmul_(sizes / total, least, value=-1).nan_to_num_(torch.inf, torch.inf)
        sizes.scatter_(2, kept, size)
        labels.append(torch.where(labels[-1] == gone, kept, labels[-1]))
        costs.scatter_(1, rows[:, :1], cost).mT.scatter_(1, rows[:, :1], cost)
        costs.scatter_(1, rows[:, 1:], torch.inf).mT.scatter_(1, rows[:, 1:], torch.inf)
    levels = torch.cat(labels[::-1], 1)
    return ((levels == own).cumsum(2) - 1).gather(2, levels)
