"""Rows in float16 for tensor cores, whose product is a lower bound on the squared distance.

A row x is scaled, rounded to h and augmented (*lifted*) to ``[h, n_high, n_low, c, c]``, with
n = |x|^2 in two parts. A query is lifted to ``[-h, c, c, n_high, n_low]``. Their product is
``c (|x|^2 + |y|^2) - h.g``, and c falls short of 1/2 by all that rounding can add, so the product
never exceeds half the squared distance. The width is a multiple of 8, as cuBLAS's fastest kernels
need.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

#: Scaled rows beyond this length are clipped to it, which increases no distance.
RADIUS = 128.0
#: The score of a row that only pads a tile. Real scores reach 2 RADIUS^2.
PADDING = 60_000.0
#: A score, once stored in float16, is within this share of its value.
OUTPUT_ERROR = 2.0**-10

#: cuBLAS's fastest kernels need sides that are multiples of this.
STEP = 8

_TYPICAL_LENGTH = 4.0  # leaves a factor of 32 to RADIUS, and 500 to where squares lose digits
_MIN_COLUMNS, _MAX_COLUMNS = 32, 2**16
# cuBLAS may add partial sums in 16 bits where it splits the inner dimension, which it does for an
# output too small to fill the card. The switch for that is global, so such shapes stay in float32.
_MIN_SIDE, _MIN_PAIRS = 128, 2**21


def has_tensor_cores(device: torch.device) -> bool:
    """Whether float16 products on `device` are fast, keep small values and add in float32."""
    if device.type in ("cpu", "mps") or torch.version.hip:
        return False
    if getattr(torch.backends.cuda.matmul, "allow_fp16_accumulation", False):
        return False
    return device.type != "cuda" or torch.cuda.get_device_capability(device)[0] >= 7


def suits(n_rows: int, n_cols: int, d: int) -> bool:
    """Whether a tile of this shape is worth taking in float16, and safe to."""
    large = min(n_rows, n_cols) >= _MIN_SIDE and n_rows * n_cols >= _MIN_PAIRS
    return large and _MIN_COLUMNS <= d <= _MAX_COLUMNS


def scale_for(typical_length: float) -> float:
    """Return the power of two by which rows of about this length are scaled."""
    return math.ldexp(_TYPICAL_LENGTH, max(-100, min(-math.frexp(typical_length)[1], 100)))


def width(d: int) -> int:
    """Return the columns of a lifted row."""
    return -(-(d + 4) // 8) * 8


def error(d: int) -> float:
    """Bound the error of a squared distance, as a share of the two rows' squared norms.

    The terms are the rounding of both factors, that of values too small for all their digits, and
    that of the sums, which tensor cores truncate, so that it grows as d.
    """
    return math.ceil((2.0**-10 + 2.0**-13 + (d + 16) * 2.0**-22) * 2**11) / 2**11


def underflow(d: int) -> float:
    """Bound what a score is off by beyond `error`, in absolute terms."""
    return 2.0**-23 + d * 2.0**-37


def lift(
    rows: Tensor,
    scale: float,
    zero_norm: Tensor | None = None,
    *,
    query: bool = False,
    step: int = 1,
) -> Tensor:
    """Lift centered float32 `rows` (m, d), and pad them to a multiple of `step` rows.

    A row with 1 in `zero_norm` counts as a unit vector orthogonal to all others.
    """
    m, d = rows.shape
    out = rows.new_zeros((-(-m // step) * step, width(d)), dtype=torch.float16)
    norms, factors = (d + 2, d) if query else (d, d + 2)
    lengths = torch.linalg.vector_norm(rows, dim=1)
    if zero_norm is not None:
        lengths = torch.hypot(lengths, zero_norm)
    divisors = lengths.clamp(min=RADIUS / scale).div_(-RADIUS if query else RADIUS)
    torch.div(rows, divisors[:, None], out=out[:m, :d])
    squares = lengths.div_(divisors).square_()
    out[:m, norms] = squares
    torch.sub(squares, out[:m, norms], out=out[:m, norms + 1])
    out[:m, factors : factors + 2].fill_((1 - error(d)) / 2)
    if m < len(out):
        out[m:, norms : norms + 2].fill_(PADDING)
    return out


def as_queries(lifted: Tensor, d: int) -> Tensor:
    """Turn `lifted` rows into queries."""
    queries = lifted.neg()
    queries[:, d : d + 4] = lifted[:, d : d + 4].flip(1)
    return queries


def padded(lifted: Tensor, d: int, step: int) -> Tensor:
    """Pad `lifted` rows to a multiple of `step`."""
    if not len(lifted) % step:
        return lifted
    out = torch.nn.functional.pad(lifted, (0, 0, 0, -len(lifted) % step))
    out[len(lifted) :, d : d + 2].fill_(PADDING)
    return out


def lower_bound(scores: Tensor, d: int, scale: float) -> Tensor:
    """Return a distance that no pair with one of these `scores`, or a larger one, falls below."""
    halves = (scores - underflow(d) / (1 - OUTPUT_ERROR)).clamp_(min=0)
    return halves.sqrt_().mul_(math.sqrt(2 - 2 * OUTPUT_ERROR) / scale)
