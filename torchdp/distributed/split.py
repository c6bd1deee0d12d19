"""Rows that are numbered in rank order: which rank holds each of some of them."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.distributed.group import Group
from torchdp.space.base import Index, take


class Split:
    """Which rank holds each of some rows: `numbers` among all, or all if that is None."""

    def __init__(self, group: Group, starts: np.ndarray, numbers: Index | None) -> None:
        self.group = group
        self._order: Tensor | None = None
        start, stop = starts[group.rank : group.rank + 2]
        if numbers is None:
            self.counts = np.diff(starts)
            #: This rank's rows: their indices in `numbers`, rising, and those in its shard.
            self.positions, self.own = np.arange(start, stop), np.arange(stop - start)
            return
        wanted = np.r_[numbers] if isinstance(numbers, slice) else to_host(numbers)
        holders = starts.searchsorted(wanted, "right") - 1
        self.counts = np.bincount(holders, minlength=group.size)
        self.positions = np.flatnonzero(holders == group.rank)
        self.own = wanted[self.positions] - start
        if (np.diff(holders) < 0).any():
            self._order = torch.from_numpy(np.argsort(np.argsort(holders, kind="stable")))

    def holders(self) -> np.ndarray:
        """Return the rank of each row, as int16."""
        ranks = np.arange(self.group.size, dtype=np.int16).repeat(self.counts)
        return ranks if self._order is None else ranks[self._order.numpy()]

    def collect(self, values: Tensor) -> Tensor:
        """Return the values of all the rows, in order, given those of this rank's."""
        gathered = self.group.gather_narrow(values, self.counts)
        return gathered if self._order is None else take(gathered, self._order)
