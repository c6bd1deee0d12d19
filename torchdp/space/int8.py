"""Rows in 8-bit integers for a CPU, whose product gives a lower bound on the squared distance.

With x = a + e and y = b + f, where a and b are the rounded rows, ``x.y - a.b = e.y + a.f``. Twice
that is at most ``|e|^2 / s + s |y|^2 + t |a|^2 + |f|^2 / t`` for any s and t. The errors are
measured, and each side takes its own terms off its squared norm.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.core.products import ROUND_SIDE, has_int8_products

#: Columns from which the products outweigh all else, and up to which their sums keep their digits.
MIN_COLUMNS, MAX_COLUMNS = 128, 8192

_ROW_LEVELS, _ZERO = 127, 128
_COLUMN_LEVELS = 63  # without VNNI, two products are added in 16 bits
_ROW_ERROR, _COLUMN_ERROR = 0.01, 0.015  # s and t: the usual errors, at which the bound is tightest
_ROUNDING = 2.0**-9  # of the squared norms, for all that float32 rounds


class Rows(NamedTuple):
    """The left side of a product. All its rows share one step."""

    values: Tensor  # (m, d) uint8
    step: float
    terms: Tensor  # (m,)

    @classmethod
    def of(cls, rows: Tensor) -> Rows:
        """Round centered float32 `rows`. The few values that are far above the rest are clipped."""
        peaks = rows.abs().amax(1)
        step = float(peaks.kthvalue(len(rows) - len(rows) // 8).values) / _ROW_LEVELS
        step = max(step, 2.0**-40)
        levels = (rows / step).round_().clamp_(-_ROW_LEVELS, _ROW_LEVELS)
        terms = _squares(rows) * (1 - _ROUNDING) - _COLUMN_ERROR * _squares(levels) * step**2
        terms -= _squares(torch.sub(rows, levels, alpha=step)) / _ROW_ERROR
        terms -= (2.0**-11 * rows.shape[1] * step) ** 2  # in case `_ZERO` is taken off in float32
        return cls(levels.add_(_ZERO).to(torch.uint8), step, terms)


class Columns(NamedTuple):
    """The right side, with a step for each column. It is padded to a length that oneDNN reuses."""

    packed: Tensor
    factors: Tensor  # twice the steps; the values are negated
    terms: Tensor
    length: int

    @classmethod
    def of(cls, rows: Tensor) -> Columns:
        length, rows = len(rows), torch.nn.functional.pad(rows, (0, 0, 0, -len(rows) % ROUND_SIDE))
        steps = rows.abs().amax(1, keepdim=True).div_(_COLUMN_LEVELS).clamp_(min=2.0**-40)
        levels = (rows / steps).round_()
        terms = _squares(rows) * (1 - _ROUNDING - _ROW_ERROR)
        terms -= _squares(rows.addcmul_(levels, steps, value=-1)) / _COLUMN_ERROR
        packed = torch.ops.onednn.qlinear_prepack(levels.neg_().to(torch.int8), None)
        return cls(packed, steps[:, 0] * 2, terms, length)


def lower_bounds(rows: Rows, cols: Columns) -> Tensor:
    """Return a tile that nowhere exceeds the squared distances."""
    zeros = torch.zeros(len(cols.terms), dtype=torch.int64)
    tile = torch.ops.onednn.qlinear_pointwise(
        *(rows.values, rows.step, _ZERO),
        *(cols.packed, cols.factors, zeros, cols.terms),
        *(1.0, 0, torch.float32, "none", [], ""),
    )
    return tile.add_(rows.terms[:, None])[:, : cols.length]


def paired_products(left: Tensor, right: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """Return the float32 product of each ``left[rows]`` with its ``right[cols]``, with no copy.

    That is the gradient of a weighted `embedding_bag`, for which torch has a kernel.
    """
    products = torch.ops.aten._embedding_bag_per_sample_weights_backward
    return products(left, right, cols, rows[:1], rows, 0) if len(rows) else left.new_empty(0)


def available() -> bool:
    """Whether this processor and this torch take the products quickly, and get them right."""
    return has_int8_products() and _passes_check()


@functools.cache
def _passes_check() -> bool:
    """Try the largest values that there can be. The operators are not among torch's stable ones."""
    signs = torch.ones(ROUND_SIDE, MIN_COLUMNS, dtype=torch.float32).tril_(8).mul_(2).sub_(1)
    try:
        found = lower_bounds(Rows.of(signs), Columns.of(signs))
        paired = paired_products(signs, signs, torch.arange(2), torch.arange(2) + 3)
    except (AttributeError, RuntimeError, TypeError):
        return False
    slack = MIN_COLUMNS * (_ROW_ERROR + _COLUMN_ERROR + 2 * _ROUNDING)
    squares = (signs[:, None] - signs).square().sum(2)
    right = torch.equal(paired, (signs[:2] * signs[3:5]).sum(1))
    return right and torch.allclose(found + slack, squares, rtol=0, atol=1e-2)


def _squares(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1).square_()
