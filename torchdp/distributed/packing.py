"""Several tables as one, and whole numbers in few bytes, so that less travels in fewer messages."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdp.space.base import joined

_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def row_bytes(table: Tensor) -> int:
    return math.prod(table.shape[1:]) * table.itemsize


def bytes_needed(values: Tensor) -> int:
    """Return in how many bytes each of the `values` can travel. Only int64 is narrowed."""
    if values.dtype != torch.int64:
        return values.itemsize
    low, high = torch.stack(values.aminmax()).tolist() if values.numel() else (0, 0)
    return next(size for size in _INTEGERS if max(high, ~low) < 2 ** (8 * size - 1))


def narrowed(values: Tensor, size: int) -> Tensor:
    """Return `values` in `size` bytes each: the most `bytes_needed` on any rank."""
    return values.to(_INTEGERS[size]) if values.dtype == torch.int64 else values


def as_bytes(values: Tensor) -> Tensor:
    """View a contiguous tensor as bytes, which every backend can send."""
    if not values.numel():
        return values.new_empty(0, dtype=torch.uint8)
    return values.as_strided((values.numel(),), (1,)).view(torch.uint8)


def packed(tables: Sequence[Tensor], device: torch.device) -> Tensor:
    """Return, on `device`, the bytes of each row of the `tables` side by side."""
    parts = [
        as_bytes(each.to(device).contiguous()).view(len(each), row_bytes(each)) for each in tables
    ]
    return joined(parts, 1)


def unpacked(rows: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Undo `packed` for any number of `rows`, into tables that are `like` those."""
    if len(like) == 1 and rows.numel():
        (one,) = like
        return [rows.view(-1).view(one.dtype).view(-1, *one.shape[1:]).to(one.device)]
    tables = [each.new_empty((len(rows), *each.shape[1:])) for each in like]
    for table, part in zip(tables, rows.split([row_bytes(each) for each in like], 1)):
        as_bytes(table).view(part.shape).copy_(part)
    return tables
