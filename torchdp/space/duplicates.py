"""Equal rows, found by a 64-bit hash so that no row leaves the device."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.space.base import Space, take, true_indices

_SpaceT = TypeVar("_SpaceT", bound=Space)

_INTEGER_OF_SIZE = {2: torch.int16, 4: torch.int32, 8: torch.int64}
_MAX_COPIES = 4  # times as many as 95% of the distinct rows have at most


@dataclass(frozen=True)
class Distinct:
    """The distinct rows, in the order in which they first appear."""

    first: np.ndarray  # (m,) the first row of each
    inverse: np.ndarray  # (n,) each row's index in `first`
    counts: np.ndarray  # (m,) how often each appears

    @classmethod
    def of(cls, groups: RowGroups) -> Distinct:
        first, inverse = to_host(groups.first), to_host(groups.inverse)
        return cls(first, inverse, np.bincount(inverse))

    def __len__(self) -> int:
        return len(self.first)

    def capped_counts(self) -> np.ndarray:
        """Return `counts` with a cap on rows that have far more copies than usual.

        Without it, such a row makes the density of all others look low, and any spread wide.
        """
        return np.minimum(self.counts, _MAX_COPIES * np.quantile(self.counts, 0.95, method="lower"))


class RowGroups(NamedTuple):
    """As `Distinct`, in tensors."""

    first: Tensor
    inverse: Tensor
    weights: Tensor  # (m,) float32: how many rows each represents


def group_equal_rows(space: Space) -> RowGroups:
    """Group the equal rows of `space`."""
    work, n = space.work, space.n_rows
    storage, rough = work.storage_device(64 * n), space.rough_keys()
    keys = (space.row_keys() if rough is None else rough).to(storage)
    distinct, inverse, counts = keys.unique(return_inverse=True, return_counts=True)
    rows = torch.arange(n, device=storage)
    if len(distinct) == n:
        return RowGroups(rows, rows, torch.ones(n, dtype=torch.float32, device=storage))
    if rough is not None:
        colliding = true_indices(counts[inverse] > 1)
        keys[colliding] = space.select(work.upload(colliding)).row_keys().to(storage)
        distinct, inverse, counts = keys.unique(return_inverse=True, return_counts=True)
    first, order = torch.full_like(distinct, n).scatter_reduce_(0, inverse, rows, "amin").sort()
    renumber = torch.empty_like(order).scatter_(0, order, rows[: len(order)])
    return RowGroups(first, renumber[inverse], counts[order].float())


def distinct_rows(space: Space) -> Distinct:
    """Group the equal rows of `space`, on the host."""
    return Distinct.of(group_equal_rows(space))


def restricted(space: _SpaceT, rows: np.ndarray | Tensor) -> _SpaceT:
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
