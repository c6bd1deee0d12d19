"""The caller's rows as a kernel reads them, and what of their layout decides its build."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.kernels.dispatch import is_aligned


class Layout(NamedTuple):
    dtype: torch.dtype
    aligned_start: bool
    aligned_stride: bool  # rows lie a multiple of 16 values apart
    has_factors: bool


class Source(NamedTuple):
    """Row i is ``raw[i] * factors[i]``, or without `factors`, ``raw[i] * factor``."""

    raw: Tensor  # (n, d) floating point of up to 32 bits, with adjacent columns
    factors: Tensor | None
    factor: float

    @classmethod
    def halving(cls, rows: Tensor, layout: Layout) -> Source:
        """Return a copy of `rows` in this `layout`, which reads as ``rows / 2``."""
        n, d = rows.shape
        stride, start = d // 16 * 16 + 17 - layout.aligned_stride, int(not layout.aligned_start)
        raw = rows.new_zeros(n, stride, dtype=layout.dtype)[:, start : start + d].copy_(rows)
        return (
            cls(raw, rows.new_full((n,), 0.5), 1.0) if layout.has_factors else cls(raw, None, 0.5)
        )

    @property
    def layout(self) -> Layout:
        raw = self.raw
        return Layout(raw.dtype, is_aligned(raw), not raw.stride(0) % 16, self.factors is not None)
