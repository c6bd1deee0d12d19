"""The squared distances within each set of a tile, and which of its rows are copies."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.core.inputs import float_dtype
from torchdp.core.workspace import Workspace
from torchdp.graph.sums import sum_by_label
from torchdp.space.duplicates import hash_rows

_EXPONENT = 20  # of a set's largest coordinate: squares have room both above and below
_CLOSE = 2e-4  # a squared distance under this share of the squared norms has too few good digits
_JITTER = 1e-5  # rows this near, as a share of the set's radius, are copies


class Tile(NamedTuple):
    """A tile of B sets of n rows. Only the distinct rows take part in the clustering."""

    points: Tensor  # (B, n, d) float32, centered, in a unit of each set's own
    squares: Tensor  # (B, n, n) the squared distances
    original: Tensor  # (B, n) the distinct row that each row is a copy of, or its own index
    counts: Tensor  # (B, n) how many rows each stands for; 0 at copies and padding
    equals: Tensor  # (B, n) how many of those it equals exactly


def measure(rows: Tensor, real: Tensor, cosine: bool, work: Workspace) -> Tile:
    """Measure `rows` (B, n, d), whose `real` rows come first and whose padding is finite."""
    if rows.dtype != torch.float64:  # which the device may lack, so it is centered where it lies
        rows = rows.to(work.device)
    centered = _centered(_unit_rows(rows) if cosine else rows, real.to(rows.device))
    points, unit = (each.to(work.device) for each in centered)
    del rows, centered
    squares, norms = _squares(points, work)
    own = torch.arange(real.shape[1], device=real.device).expand_as(real)
    middle = real.sum(1, True).sub_(1).clamp_(min=0) // 2  # `nanmedian` is not deterministic
    radius = (
        unit.square() if cosine else norms.where(real, torch.inf).sort().values.gather(1, middle)
    )
    jitter = _JITTER**2 * radius
    anchor = _first_within(squares, torch.maximum(_CLOSE * norms, jitter))
    if work.on_cpu and ((anchor == own) | ~real).all():  # no two rows are close
        return Tile(points, squares, own, real.long(), real.long())

    # Products may round equal rows differently, so a hash decides what is equal.
    keys = hash_rows(points.flatten(0, 1), work).view_as(real)
    ranked, order = keys.sort(dim=1, stable=True)
    equal = order.gather(1, torch.searchsorted(ranked, keys))
    anchor = _follow(anchor)
    near = points - points.gather(1, anchor[:, :, None].expand_as(points))
    together = anchor[:, :, None] == anchor[:, None]
    squares.clamp_(min=norms[:, :, None] * 2.0**-23)
    torch.where(together, _squares(near, work)[0], squares, out=squares)
    original = _follow(_first_within(squares, jitter).gather(1, equal))
    counts, equals = sum_by_label(torch.stack([original, equal]), real, real.shape[1])
    return Tile(points, squares, original, counts, equals)


def _follow(parent: Tensor) -> Tensor:
    """Return the root of each item in the forests `parent` (..., n)."""
    for _ in range((parent.shape[-1] - 1).bit_length()):
        parent = parent.gather(-1, parent)
    return parent


def _unit_rows(rows: Tensor) -> Tensor:
    """Rows of zeros get an axis of their own, which makes them orthogonal to all others."""
    rows = rows.to(float_dtype(rows))
    largest_value = torch.maximum(rows.amax(2, True), -rows.amin(2, True))
    is_zero = largest_value == 0
    rows = torch.cat([rows / largest_value.masked_fill_(is_zero, 1), is_zero], 2)
    return rows.div_(torch.linalg.vector_norm(rows, dim=2, keepdim=True))


def _centered(rows: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """Return float32 rows around a median, times a power of two; and what became of length 1."""
    rows = rows.to(float_dtype(rows))
    last = real.sum(1, keepdim=True) - 1
    ends = torch.stack([0 * last, last // 2, last], 1).expand(-1, -1, rows.shape[2])
    a, b, c = rows.gather(1, ends).split(1, dim=1)
    middle = torch.maximum(a.minimum(b), a.maximum(b).minimum(c))
    points = torch.add(middle / -2, rows, alpha=0.5)  # halves cannot overflow
    largest_value = torch.maximum(points.amax((1, 2), True), -points.amin((1, 2), True))
    largest = 1000 if rows.dtype == torch.float64 else 120
    scale = (_EXPONENT - largest_value.log2_().ceil_()).clamp_(max=largest).exp2_()
    return points.mul_(scale).float(), scale[:, 0].clamp(max=2.0**60).float() / 2


def _squares(points: Tensor, work: Workspace) -> tuple[Tensor, Tensor]:
    """Return the squared distances by product, and the squared norms."""
    squares = work.matmul(points, points.mT)
    norms = squares.diagonal(dim1=1, dim2=2).clone()
    torch.add(norms[:, None], squares, alpha=-2, out=squares).add_(norms[:, :, None])
    return squares.clamp_(min=0), norms


def _first_within(squares: Tensor, bound: Tensor) -> Tensor:
    """Return, for each row, the first row whose squared distance is at most its `bound`."""
    n = squares.shape[1]
    falling = torch.arange(n, 0, -1, dtype=squares.dtype, device=squares.device)
    within = torch.le(squares, bound[:, :, None], out=torch.empty_like(squares))
    return n - within.mul_(falling).amax(2).long()
