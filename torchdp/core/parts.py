"""`Concat`: rows that lie in several tensors, read as if they were one."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor


class Concat:
    """What `torchdp.concat` returns: rows in several parts, to be passed as one ``x``.

    Attributes
    ----------
    shape : torch.Size
        That of the joined array.
    """

    # Inside the library it stands in for the tensor of rows. It has those few members of a tensor
    # that spaces and results use, and each read gives a real tensor of `dtype` on `device`.

    def __init__(
        self, parts: Sequence[Tensor], dtype: torch.dtype, device: torch.device, from_numpy: bool
    ) -> None:
        self.parts, self.dtype, self.device = tuple(parts), dtype, device
        #: Whether results come back as NumPy arrays.
        self.from_numpy = from_numpy
        self._starts = [0, *itertools.accumulate(map(len, parts))]
        self.shape = torch.Size([self._starts[-1], *parts[0].shape[1:]])
        self.ndim, self.itemsize = len(self.shape), dtype.itemsize
        self.nbytes = math.prod(self.shape) * self.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"Concat(shape={tuple(self.shape)}, dtype={self.dtype}, n_parts={len(self.parts)})"

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise not_supported("The input")  # NumPy would otherwise join it, row by row

    def __getitem__(self, index: Any) -> Any:
        """Return some rows as a tensor, or with ``[:, columns]`` another `Concat`."""
        if isinstance(index, (np.ndarray, list)):  # as a NumPy result's indices come
            return self[torch.as_tensor(np.array(index), device="cpu")]
        if isinstance(index, tuple) and index[0] == slice(None):
            return self.map_parts(lambda part: part[index])
        if isinstance(index, int):
            row = range(len(self))[index]
            return self._run(row, row + 1)[0]
        if isinstance(index, slice):
            start, stop, step = index.indices(len(self))
            if step == 1:
                return self._run(start, stop)
            index = torch.arange(start, stop, step, device="cpu")
        if not isinstance(index, Tensor) or index.dtype not in (torch.int32, torch.int64):
            raise TypeError("A concat is indexed by an integer, a slice or an array of indices.")
        return self.index_select(0, index.flatten()).view(*index.shape, *self.shape[1:])

    def index_select(self, dim: int, index: Tensor) -> Tensor:
        """Return a copy of the rows at `index`, with one read from each part that holds some."""
        assert dim == 0
        out = torch.empty(len(index), *self.shape[1:], dtype=self.dtype, device=self.device)
        index, order = index.to(self.device).long().sort()
        starts = torch.tensor(self._starts, device="cpu").to(self.device)
        bounds = torch.searchsorted(index, starts).tolist()
        if bounds[0] or bounds[-1] < len(index):
            raise IndexError(f"A concat of {len(self)} rows takes indices from 0 to below that.")
        for part, start, low, high in zip(self.parts, self._starts, bounds, bounds[1:]):
            if low < high:
                rows = part.index_select(0, (index[low:high] - start).to(part.device))
                out.index_copy_(0, order[low:high], self._converted(rows))
        return out

    def amin(self, *dim: int) -> Tensor:
        """Return the smallest value, or with ``dim=0`` that of each column."""
        return torch.stack([self._converted(part.amin(dim)) for part in self.parts]).amin(0)

    def amax(self, *dim: int) -> Tensor:
        """Return the largest value, or with ``dim=0`` that of each column."""
        return torch.stack([self._converted(part.amax(dim)) for part in self.parts]).amax(0)

    def to(self, device: torch.device) -> Tensor | Concat:
        """Return the rows on `device`: as they are if that is their own, else as one tensor."""
        if device == self.device:
            return self
        out = torch.empty(self.shape, dtype=self.dtype, device=device)
        for part, start in zip(self.parts, self._starts):
            out[start : start + len(part)] = part.to(device)
        return out

    def map_parts(self, change: Callable[[Tensor], Tensor]) -> Concat:
        """Return the rows in which each part is ``change(part)``, in the same dtype and place."""
        return Concat([*map(change, self.parts)], self.dtype, self.device, self.from_numpy)

    def _run(self, start: int, stop: int) -> Tensor:
        """Return consecutive rows: a view, if they lie in one part that needs no conversion."""
        if start >= stop:
            return self._converted(self.parts[0][:0])
        first = bisect.bisect_right(self._starts, start) - 1
        last = bisect.bisect_left(self._starts, stop)
        pieces = [
            self._converted(part[max(start - offset, 0) : stop - offset])
            for part, offset in zip(self.parts[first:last], self._starts[first:last])
        ]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)

    def _converted(self, values: Tensor) -> Tensor:
        return values.to(self.dtype).to(self.device)


def not_supported(name: str) -> ValueError:
    """Return the error of a call that needs its argument `name` as one array."""
    return ValueError(
        f"{name} is a torchdp.concat, but this call needs one array. stclu, knn, kmeans and "
        "deduplicate take a concat, except with process_group or metric='precomputed'. Here, "
        "join the parts with np.concatenate or torch.cat."
    )
