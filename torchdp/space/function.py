"""Distances from the caller's own function of two batches."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdp.core.inputs import as_tensor, float_dtype
from torchdp.core.workspace import Workspace
from torchdp.space.base import Index, Space, check_width, take
from torchdp.space.duplicates import hash_rows
from torchdp.space.points import unit_for
from torchdp.space.precomputed import check_not_negative

_SAMPLE = 16


class FunctionSpace(Space):
    """``function(a, b)`` gets copies of p and q items on the device, and returns (p, q) distances.

    It need not be symmetric. Tiles leave it room for two arrays of shape (p, q, d).
    """

    def __init__(self, items: Tensor, work: Workspace, function: Callable[..., Any]) -> None:
        resident = work.on_cpu or items.device == work.device
        dtype = float_dtype(items) if resident else torch.float32
        super().__init__(work, len(items), len(items), dtype)
        self._function = function
        self._row_items = self._col_items = items
        self.item_bytes = items[0].numel() * (items.itemsize + 2 * dtype.itemsize)
        self.pair_bytes = (2 * items[0].numel() + 3) * dtype.itemsize
        # The first tile sets the scale. Its sides differ, which shows up a transposed answer.
        side = min(_SAMPLE, *work.tile_shape(_SAMPLE, _SAMPLE, self.pair_bytes, self.item_bytes))
        sample = items[:: -(-len(items) // side)]
        self._largest = 0.0
        self._largest = float(self._call(sample[1:] if len(sample) > 1 else sample, sample).amax())
        self.unit = unit_for(self._largest, dtype)

    def with_queries(self, new_rows: Tensor, name: str = "new_x") -> FunctionSpace:
        check_width(new_rows, self._col_items.shape, name)
        view = self._with_rows(len(new_rows))
        view._row_items = new_rows
        return view

    def row_keys(self) -> Tensor:
        return take(hash_rows(self._row_items, self.work), self.stored_rows(slice(None)))

    def distances(self, rows: Index, cols: Index) -> Tensor:
        here = take(self._row_items, self.stored_rows(rows))
        tile = self._call(here, take(self._col_items, self.stored_cols(cols)))
        return self.work.upload(tile * (1 / self.unit), self.dtype).clamp_(min=0)

    def _call(self, here: Tensor, there: Tensor) -> Tensor:
        here, there = (self.work.upload(each, self.dtype).clone() for each in (here, there))
        tile = as_tensor(self._function(here, there), "the metric's output")
        if tile.shape != (len(here), len(there)):
            raise ValueError(
                f"metric returned shape {tuple(tile.shape)} for batches of {len(here)} and "
                f"{len(there)} rows. Return the distances between all pairs, as torch.cdist does."
            )
        ends = torch.stack([tile.amin(), tile.amax()]).cpu()
        if not ends.isfinite().all():
            raise ValueError(
                "metric returned NaN or infinity. Return finite distances; a square root may need "
                "a clamp(min=0) before it."
            )
        smallest, largest = ends.tolist()
        # Among equal items, 1 - cos is all rounding, with nothing larger to compare it with.
        scale = max(largest, self._largest) or 1
        check_not_negative(smallest, scale, tile.dtype, "metric returned")
        return tile.to(float_dtype(tile))
