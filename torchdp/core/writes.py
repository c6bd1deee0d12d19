"""Noticing that the caller has written to the rows that a result refers to."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchdp.core.parts import Concat
from torchdp.core.workspace import Workspace

_INTEGER_OF_SIZE = {2: torch.int16, 4: torch.int32, 8: torch.int64}


class Watch:
    """The state of some `rows`, by torch's count of the writes to each of their parts.

    That count is shared by all views of a buffer, and a tensor from inference mode has none. There
    a checksum decides.
    """

    def __init__(self, rows: Tensor, memory_limit: int | None) -> None:
        self.rows, self._limit = rows, memory_limit
        self._parts = rows.parts if isinstance(rows, Concat) else (rows,)
        self._versions = [_version(part) for part in self._parts]
        self._sums = [
            _checksum(part, memory_limit) if version is None or _is_view(part) else None
            for part, version in zip(self._parts, self._versions)
        ]

    def saw_write(self) -> bool:
        for at, (part, expected) in enumerate(zip(self._parts, self._sums)):
            if (version := _version(part)) is None or version != self._versions[at]:
                if expected is None or _checksum(part, self._limit) != expected:
                    return True
                self._versions[at] = version
        return False


def _version(rows: Tensor) -> int | None:
    return None if rows.is_inference() else rows._version


def _is_view(rows: Tensor) -> bool:
    return rows.untyped_storage().nbytes() > rows.nbytes


def _checksum(rows: Tensor, memory_limit: int | None) -> int:
    """Sum the bits of all values, each times a factor for its column and one for its row."""
    width, total = math.prod(rows.shape[1:]), torch.zeros((), dtype=torch.int64, device=rows.device)
    draws = np.random.default_rng(0).integers(-(2**63), 2**63, width, dtype=np.int64)
    factors = torch.from_numpy(draws | 1).to(rows.device)
    work = Workspace(rows, memory_limit=memory_limit, basic_ops_only=True)
    for part in work.slices(len(rows), 24 * width):
        words = rows[part].reshape(-1, width)
        if words.is_floating_point():
            words = words.view(_INTEGER_OF_SIZE[words.itemsize])
        if words.itemsize == 8:  # a product would push the high bits out
            words = words ^ (words >> 32)
        places = torch.arange(2 * part.start + 1, 2 * part.stop, 2, device=rows.device)
        total += (words * factors).sum(1).mul_(places).sum()
    return int(total)
