"""The greedy rule on given pairs: keep each row unless it is paired with an earlier kept row.

The kept rows are the graph's lexicographically first maximal independent set.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.space.base import true_indices

#: Groups of copies take one or two rounds. Only chains outlast these, and they go to the host.
_DEVICE_ROUNDS = 8


class Pairs(NamedTuple):
    """Each of `rows` is within the threshold of its entry in `cols`, which is another row."""

    rows: Tensor  # (p,) int64
    cols: Tensor  # (p,) int64
    distances: Tensor  # (p,)

    def where(self, mask: Tensor) -> Pairs:
        """Return the pairs at which `mask` holds."""
        at = true_indices(mask)
        return Pairs(*(each[at] for each in self))


class Cover(NamedTuple):
    """Each row's nearest kept row, the first among equals. A kept row has itself."""

    nearest: Tensor  # (n,) int64
    distances: Tensor  # (n,)

    def is_kept(self) -> Tensor:
        return self.nearest == torch.arange(len(self.nearest), device=self.nearest.device)


def greedy_cover(pairs: Pairs, n: int) -> Cover:
    """Apply the rule to `n` rows, given all their close `pairs`."""
    backward = pairs.where(pairs.cols < pairs.rows)
    kept = independent_set(backward.rows, backward.cols, n)
    rows, cols, distances = pairs.where(kept[pairs.cols] & ~kept[pairs.rows])
    shortest = distances.new_zeros(n).scatter_reduce_(
        0, rows, distances, "amin", include_self=False
    )
    cols = cols.masked_fill(distances > shortest[rows], n)
    own = torch.arange(n, device=rows.device)
    return Cover(own.scatter_reduce_(0, rows, cols, "amin", include_self=False), shortest)


def independent_set(later: Tensor, earlier: Tensor, n: int, rounds: int = _DEVICE_ROUNDS) -> Tensor:
    """Return which of `n` rows are kept, given the two ends (p,) of each pair.

    In a round, each row without an undecided earlier partner is kept, and drops its partners.
    """
    kept = torch.ones(n, dtype=torch.bool, device=later.device)
    for _ in range(rounds):
        if not len(later):
            break
        waiting = torch.zeros_like(kept).index_fill_(0, later, True)
        kept.index_fill_(0, later[~waiting[earlier]], False)
        undecided = true_indices(kept[later] & kept[earlier])
        later, earlier = later[undecided], earlier[undecided]
    if len(later):
        kept.index_fill_(0, _dropped_in_order(later, earlier, n).to(kept.device), False)
    return kept


def _dropped_in_order(later: Tensor, earlier: Tensor, n: int) -> Tensor:
    """Apply the rule row by row on the host. A chain would take a round for every two rows."""
    earlier, order = earlier.sort()
    partners = to_host(later[order])
    rows, starts = np.unique(to_host(earlier), return_index=True)
    dropped = np.zeros(n, bool)
    for row, start, stop in zip(rows, starts, np.r_[starts[1:], len(partners)]):
        if not dropped[row]:
            dropped[partners[start:stop]] = True
    return torch.from_numpy(np.flatnonzero(dropped))
