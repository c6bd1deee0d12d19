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

    That count is shared by all views of a buffer, and misses writes through NumPy. A tensor from
    inference mode has none. There a checksum decides.
    """

    def __init__(self, rows: Tensor, memory_limit: int | None) -> None:
        self.rows, self._limit = rows, memory_limit
        self._parts = rows.parts if isinstance(rows, Concat) else (rows,)
        self._shared = [_is_shared(part) for part in self._parts]
        self._versions = [
            None if shared or part.is_inference() else part._version
            for part, shared in zip(self._parts, self._shared)
        ]
        self._sums = [
            self._sum(at) if version is None or _is_view(part) else None
            for at, (part, version) in enumerate(zip(self._parts, self._versions))
        ]

    def saw_write(self) -> bool:
        for at, (part, version) in enumerate(zip(self._parts, self._versions)):
            if version is None or version != part._version:
                if self._sums[at] is None or self._sum(at) != self._sums[at]:
                    return True
                self._versions[at] = None if version is None else part._version
        return False

    def _sum(self, at: int) -> int:
        part = self._parts[at]
        whole_words = part.is_contiguous() and part[:1].nbytes % 8 == 0 and part.itemsize < 8
        if self._shared[at] and whole_words and part.numel():
            return _checksum_of_words(part.flatten(1).view(torch.uint8).numpy().view(np.int64))
        return _checksum(part, self._limit)


def _is_shared(rows: Tensor) -> bool:
    """Torch locks the size of any memory that NumPy owns, or has been given."""
    return rows.is_cpu and not rows.untyped_storage().resizable()


def _is_view(rows: Tensor) -> bool:
    return rows.untyped_storage().nbytes() > rows.nbytes


def _checksum(rows: Tensor, memory_limit: int | None) -> int:
    """Sum the bits of all values, each times a factor for its column and one for its row."""
    width, total = math.prod(rows.shape[1:]), torch.zeros((), dtype=torch.int64, device=rows.device)
    factors = torch.from_numpy(_factors(width)).to(rows.device)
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


def _checksum_of_words(words: np.ndarray) -> int:
    """The like, eight bytes at a time and at the speed of memory, since every call pays for it."""
    sums = np.einsum("ij,j->i", words, _factors(words.shape[1]))
    return int(sums @ np.arange(1, 2 * len(sums), 2))


def _factors(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(-(2**63), 2**63, count, dtype=np.int64) | 1
