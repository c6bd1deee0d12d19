"""Equal rows, found by a 64-bit hash so that no row leaves the device."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdp.inputs import to_host
from torchdp.space.base import Space
from torchdp.space.workspace import Workspace

_INTEGER_OF_SIZE = {2: torch.int16, 4: torch.int32, 8: torch.int64}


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


def distinct_rows(space: Space) -> Distinct:
    """Group the equal rows of `space`."""
    return Distinct.from_keys(to_host(space.row_keys()))


def hash_rows(rows: Tensor, work: Workspace) -> Tensor:
    """Return an int64 for each row. Integer sums are exact, so tiles and devices agree."""
    width = rows[0].numel() if len(rows) else 1
    draws = np.random.default_rng(0).integers(-(2**63), 2**63, (2, width), dtype=np.int64)
    factors = torch.from_numpy(draws | 1).to(rows.device)
    keys = torch.empty(len(rows), dtype=torch.int64, device=rows.device)
    for part in work.slices(len(rows), 32 * width):
        words = rows[part].reshape(-1, width)
        if words.is_floating_point():  # adding zero turns -0.0 into 0.0
            words = (words + 0).view(_INTEGER_OF_SIZE[words.itemsize])
        if words.itemsize == 8:  # a product would push the high bits out
            words = words ^ ((words >> 32) & 0x7FFFFFFF) ^ ((words >> 63) & 0x5BD1E995)
        words = words * factors[0]
        words ^= (words >> 32).bitwise_and_(0xFFFFFFFF)
        keys[part] = words.mul_(factors[1]).sum(1)
    return keys.to(work.device)
