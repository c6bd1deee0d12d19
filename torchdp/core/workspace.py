"""The device of one call, its memory budget, and the loops that cut work into tiles."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdp.core import products
from torchdp.core.calls import is_collective, memory_divisor
from torchdp.core.options import check_device, check_flag, check_integer, import_extra

_T = TypeVar("_T")

DEFAULT_MEMORY_LIMIT = 2**30
_DEFAULT_ROW_BYTES = 1536  # a quarter of this holds a list of 32 neighbors
_DEFAULT_CPU_ROW_BYTES = 512
_MAX_DEFAULT_LIMIT = 2**35
MAX_LIST_BYTES = 2**38
_CPU_TILE_BYTES = 2**23  # larger tiles leave the cache and gain nothing
_MAX_TILE_BYTES = 2**32  # fills any card, and keeps under the 2**31 entries that cdist can take
_MIN_TILE_BYTES = 2**14
_MIN_SIDE = 8


class Workspace:
    """Where one call computes, and in how much memory.

    Half of the limit goes to the tile in hand and a quarter to copies kept for speed. The last
    quarter is left for arrays with a few values a row, such as neighbor lists, which no tile size
    can shrink.

    Apple's MPS is refused, unless the call has `basic_ops_only`: no integer scatter, no
    ``embedding_bag`` and no ``linalg``.
    """

    def __init__(
        self,
        rows: Tensor,
        *,
        device: Any = None,
        memory_limit: float | None = None,
        progress: bool = False,
        basic_ops_only: bool = False,
    ) -> None:
        self.device = check_device(device, rows.device)
        if self.device.type == "mps" and not basic_ops_only:
            raise ValueError(
                f"device={str(self.device)!r} is not supported: MPS lacks operations that this "
                "call needs, such as scatter_reduce on int64. Pass device='cpu', or move the "
                "input or result there with .to('cpu')."
            )
        self.on_cpu = self.device.type == "cpu"
        if isinstance(memory_limit, float) and memory_limit.is_integer():  # such as 2e9
            memory_limit = int(memory_limit)
        #: The caller's own limit, if there is one.
        self.asked = None if memory_limit is None else check_integer("memory_limit", memory_limit)
        self.limit = self.asked or _default_limit(rows, self.on_cpu)
        #: The limit, less what running out of memory has taken off it.
        self.usable = usable = self.limit // memory_divisor()
        self._streams = rows.device != self.device
        most = _CPU_TILE_BYTES if self.on_cpu else _MAX_TILE_BYTES
        self.tile_bytes = min(max(usable // 2, _MIN_TILE_BYTES), most)
        self._spare_bytes = usable // 4
        self._tqdm = None
        if check_flag("progress", progress):
            self._tqdm = import_extra("tqdm.auto", "tqdm", "progress=True").tqdm

    def slices(self, n: int, bytes_per_row: int, stage: str | None = None) -> Iterable[slice]:
        """Cut ``range(n)`` into tiles, given all the bytes that the work on one row allocates."""
        return self.track(even_slices(n, self.tile_bytes // max(1, bytes_per_row)), stage)

    def tile_shape(
        self, n_rows: int, n_cols: int, pair_bytes: int, item_bytes: int
    ) -> tuple[int, int]:
        """Size a tile of pairs: square if both sides are long, else as long as the budget allows.

        The tile costs `pair_bytes` an entry, and `item_bytes` for each of its rows and columns.
        """
        root = math.sqrt(item_bytes**2 + pair_bytes * self.tile_bytes)
        side = max(_MIN_SIDE, int((root - item_bytes) / pair_bytes))

        def other(length: int) -> int:
            left = self.tile_bytes - length * item_bytes
            return max(side, left // (max(1, length) * pair_bytes + item_bytes))

        if n_rows < side:
            return max(1, n_rows), other(n_rows)
        return (other(n_cols), max(1, n_cols)) if n_cols < side else (side, side)

    def reserve(self, nbytes: int, *, borrow: bool = False) -> bool:
        """Claim room for a copy that only saves time. False means: do without it.

        With `borrow`, up to half of the tile's room may go to it.
        """
        lacking = max(nbytes - self._spare_bytes, 0)
        if lacking > (self.tile_bytes // 2 if borrow else 0):
            return False
        self._spare_bytes -= nbytes - lacking
        self.tile_bytes -= lacking
        return True

    def can_spare(self, nbytes: int) -> bool:
        """Whether there is room for a copy that saves time, and is freed before the next one."""
        return nbytes <= self._spare_bytes

    def storage_device(self, nbytes: int) -> torch.device:
        """Where to store `nbytes` of per-row lists: on the device, unless the rows are streamed to
        it from elsewhere and the lists would overrun their quarter of the limit.
        """
        if nbytes > MAX_LIST_BYTES:
            raise ValueError(
                f"The neighbor lists need {nbytes:,} bytes, past the limit of {MAX_LIST_BYTES:,}. "
                "Ask for fewer neighbors, or pass the rows in batches as query."
            )
        return torch.device("cpu") if self._streams and nbytes > self.usable // 4 else self.device

    def with_large_tiles(self) -> Workspace:
        """Return this workspace with larger CPU tiles, for work of many small steps a tile."""
        enlarged = copy.copy(self)
        if self.on_cpu and self.tile_bytes == _CPU_TILE_BYTES:
            enlarged.tile_bytes = min(self.usable // 2, 3 * _CPU_TILE_BYTES)
        return enlarged

    def beside(self, device: torch.device) -> Workspace:
        """Return a workspace on `device` for work beside arrays that take much of the budget."""
        other = Workspace(torch.empty(0, device=device), memory_limit=self.limit)
        other._tqdm = self._tqdm
        other.tile_bytes = max(min(other.tile_bytes, other.usable // 4), _MIN_TILE_BYTES)
        return other

    def passes(self, nbytes: int) -> int:
        """Return in how many passes to do work that holds `nbytes`, and that no cache speeds up."""
        # A CPU sorts in place, in half of what a device needs.
        room = max(2 * self.usable // 3, _CPU_TILE_BYTES) if self.on_cpu else self.tile_bytes
        return max(1, -(-nbytes // room))

    def require(self, nbytes: int, what: str, way_out: str) -> None:
        """Refuse a job that must hold `nbytes` at once beyond the limit; else make room for it."""
        if nbytes > self.limit:
            raise ValueError(
                f"{what} needs {nbytes:,} bytes, more than memory_limit={self.limit:,}. "
                f"Raise memory_limit, or {way_out}."
            )
        left = self.limit - nbytes
        self.tile_bytes = max(min(self.tile_bytes, left // 2), _MIN_TILE_BYTES)
        self._spare_bytes = min(self._spare_bytes, left // 4)

    def track(self, steps: Sequence[_T], stage: str | None) -> Iterable[_T]:
        """Iterate over `steps`, with a bar named `stage` if the caller asked for progress."""
        if self._tqdm is None or stage is None:
            return steps
        return self._tqdm(steps, desc=stage, leave=False)

    def upload(self, values: np.ndarray | Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Put a host array on the device. The cast comes first: the device may lack float64."""
        if not isinstance(values, Tensor):
            values = torch.from_numpy(np.require(values, requirements=["C", "W"]))
        return values.to(dtype or values.dtype).to(self.device)

    @cached_property
    def product_bits(self) -> int:
        return products.product_bits(self.device)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        """``a @ b`` to float32's accuracy. Under TF32 it holds two more copies of each factor."""
        return products.matmul(a, b, self.product_bits)


def _default_limit(rows: Tensor, on_cpu: bool) -> int:
    """Return a limit under which the graph of the `rows` stays on the device.

    A CPU has the graph at hand under any limit, but sorts its edges in passes, which should be few.
    Ranks differ in their rows, but must cut their work alike, and cannot start again with less.
    """
    if is_collective():
        return DEFAULT_MEMORY_LIMIT
    wanted = rows.shape[0] * (_DEFAULT_CPU_ROW_BYTES if on_cpu else _DEFAULT_ROW_BYTES)
    return min(max(wanted, DEFAULT_MEMORY_LIMIT), _MAX_DEFAULT_LIMIT)


def even_slices(n: int, most: int, step: int = 1) -> list[slice]:
    """Cut ``range(n)`` into the fewest runs of at most `most`, alike in length.

    Each run starts at a multiple of `step`.
    """
    steps = -(-n // step)
    count = -(-steps // max(1, most // step))
    return [
        slice(steps * i // count * step, min(steps * (i + 1) // count * step, n))
        for i in range(count)
    ]


def round_slices(n: int, most: int) -> list[slice]:
    """As `even_slices`, but long runs save the last have lengths that suit `products.matmul`."""
    return even_slices(n, most, products.ROUND_SIDE if n > most >= 8 * products.ROUND_SIDE else 1)
