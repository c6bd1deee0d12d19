"""Equal rows, found by a 64-bit hash so that no row leaves the device."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.space.base import Space, take

_SpaceT = TypeVar("_SpaceT", bound=Space)

_INTEGER_OF_SIZE = {2: torch.int16, 4: torch.int32, 8: torch.int64}
_MOST_COPIES = 4  # times as many as 95% of the distinct rows have at most


@dataclass(frozen=True)
class Distinct:
    """The distinct rows, in the order in which they first appear."""

    first: np.ndarray  # (m,) the first row of each
    inverse: np.ndarray  # (n,) each row's place in `first`
    counts: np.ndarray  # (m,) how often each appears

    @classmethod
    def from_keys(cls, keys: np.ndarray) -> Distinct:
        _, first, inverse, counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        order = np.argsort(first)
        return cls(first[order], np.argsort(order)[inverse], counts[order])

    def __len__(self) -> int:
        return len(self.first)

    def capped_counts(self) -> np.ndarray:
        """Return `counts` with a cap on rows that have far more copies than usual.

        Beside such a spike all other rows look thin, and any spread looks wide.
        """
        return np.minimum(
            self.counts, _MOST_COPIES * np.quantile(self.counts, 0.95, method="lower")
        )


def distinct_rows(space: Space) -> Distinct:
    """Group the equal rows of `space`."""
    rough = space.rough_keys()
    if rough is None:
        return Distinct.from_keys(to_host(space.row_keys()))
    keys = to_host(rough)
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    if len(suspects := np.flatnonzero(counts[inverse] > 1)):
        keys[suspects] = to_host(space.select(space.work.upload(suspects)).row_keys())
    return Distinct.from_keys(keys)


def restricted(space: _SpaceT, rows: np.ndarray) -> _SpaceT:
    """Return the fitted `space` among its `rows`, which ascend."""
    if len(rows) == space.n_rows:
        return space
    index = space.work.upload(rows)
    return space.select(index, index)


def hash_rows(rows: Tensor, work: Workspace, index: Tensor | None = None) -> Tensor:
    """Return an int64 for each row, or for those at `index`.

    Integer sums are exact, so tiles and devices agree.
    """
    width, n = math.prod(rows.shape[1:]), len(rows if index is None else index)
    draws = np.random.default_rng(0).integers(-(2**63), 2**63, (2, width), dtype=np.int64)
    factors = torch.from_numpy(draws | 1).to(rows.device)
    keys = torch.empty(n, dtype=torch.int64, device=rows.device)
    for part in work.slices(n, 32 * width):
        words = take(rows, part if index is None else index[part]).reshape(-1, width)
        if words.is_floating_point():  # adding zero turns -0.0 into 0.0
            words = (words + 0).view(_INTEGER_OF_SIZE[words.itemsize])
        if words.itemsize == 8:  # a product would push the high bits out
            words = words ^ ((words >> 32) & 0x7FFFFFFF) ^ ((words >> 63) & 0x5BD1E995)
        words = words * factors[0]
        words ^= (words >> 32).bitwise_and_(0xFFFFFFFF)
        keys[part] = words.mul_(factors[1]).sum(1)
    return keys.to(work.device)
