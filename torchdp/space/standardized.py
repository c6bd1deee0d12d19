"""A metric between rows whose columns were first scaled to mean 0 and variance 1."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import check_finite, float_dtype, to_host
from torchdp.core.result import Record
from torchdp.core.workspace import even_slices
from torchdp.space.base import check_width

_TILE_VALUES = 2**21


@dataclass(frozen=True, eq=False, kw_only=True)
class Standardized(Record):
    """The metric `base` between rows ``(x - mean) / scale``.

    Rows are scaled as they are read. So a result with this metric holds scaled rows and centroids,
    and takes raw new rows.
    """

    mean: np.ndarray = field(repr=False)  # (d,) float64
    scale: np.ndarray = field(repr=False)  # (d,) float64
    base: Any

    def __post_init__(self) -> None:
        mean, scale = (np.asarray(each, np.float64) for each in (self.mean, self.scale))
        if mean.ndim != 1 or mean.shape != scale.shape or not (scale > 0).all():
            raise ValueError("its columns do not each have a mean and a positive scale")
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "scale", scale)

    @classmethod
    def of(cls, rows: Tensor, base: Any) -> Standardized:
        """Measure the columns of `rows`. One that varies only by rounding is not scaled up."""
        low, high = (to_host(each).astype(np.float64) for each in (rows.amin(0), rows.amax(0)))
        unit = np.maximum(abs(low), abs(high)).clip(
            min=np.finfo(float).tiny
        )  # keeps squares finite
        tiles = _tiles(rows)
        mean = sum((to_host(rows[part]) / unit).sum(0) for part in tiles) / len(rows)
        squares = sum(np.square(to_host(rows[part]) / unit - mean).sum(0) for part in tiles)
        mean, scale = mean * unit, np.sqrt(squares / len(rows)) * unit
        rounding = np.finfo(np.float32 if rows.dtype == torch.float32 else float).eps * abs(mean)
        return cls(mean=mean, scale=np.where(high <= low + 2 * rounding, 1, scale), base=base)

    def scaled(self, rows: Tensor, name: str) -> Tensor:
        """Return a scaled copy of `rows`, on their device."""
        check_width(rows, (0, len(self.mean)), name)
        dtype = torch.float64 if rows.device.type == "cpu" else float_dtype(rows)
        mean = torch.from_numpy(self.mean)
        # In float32 the mean goes in two parts, since it may be far larger than the scale.
        high, low, scale = (
            each.to(dtype).to(rows.device)
            for each in (mean, mean - mean.to(dtype), torch.from_numpy(self.scale))
        )
        out = torch.empty(rows.shape, dtype=float_dtype(rows), device=rows.device)
        for part in _tiles(rows):
            out[part] = (rows[part].to(dtype) - high).sub_(low).div_(scale)
        check_finite(out, f"{name}, once standardized,")
        return out


def _tiles(rows: Tensor) -> list[slice]:
    return even_slices(len(rows), max(1, _TILE_VALUES // rows.shape[1]))
