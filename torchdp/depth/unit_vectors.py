"""The sum of unit vectors from a sample to a point, F(z), on which spatial depth rests."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.core.products import FULL_BITS, product_error
from torchdp.core.workspace import Workspace, even_slices

#: Below this share of a point's squared norm, a squared distance by product is not trusted.
_CLOSE = {torch.float32: 1e-3, torch.float64: 1e-4}
_FIXED_POINT = 2.0**40
_WEISZFELD_STEPS = 3


class WeightedPoints(NamedTuple):
    """Batches of weighted points. One with a spread stands for a cluster of points around it."""

    points: Tensor  # (b, n, d)
    weights: Tensor  # (b, n)
    spreads: Tensor  # (b, n), each cluster's mean squared radius

    @classmethod
    def plain(cls, points: Tensor, weights: Tensor | None = None) -> WeightedPoints:
        spreads = torch.zeros_like(points[:, :, 0])
        return cls(points, spreads + (1 if weights is None else weights), spreads)


def unit_vector_sums(
    work: Workspace, points: Tensor, sample: WeightedPoints, tolerance: float
) -> Tensor:
    """Return ``sum_a w_a (z - c_a) / sqrt(|z - c_a|^2 + v_a)`` (b, m, d) for `points` (b, m, d).

    Two matrix products a tile, 4 b m n d flops in all. The few pairs so close that the products
    cancel are redone from differences, and those within `tolerance` add nothing.
    """
    batch, m, d = points.shape
    out = torch.zeros_like(points)
    # On a CPU the pairs alone should fill the cache; wide rows must not make the products small.
    item_bytes = 16 * batch * (d + 2)
    pair_bytes, counted = (16, 0) if work.on_cpu else (40, item_bytes)
    shape = work.tile_shape(m, sample.points.shape[1], pair_bytes * batch, counted)
    height, width = (min(side, max(8, work.limit // (4 * item_bytes))) for side in shape)
    norms = points.square().sum(2, keepdim=True)
    probes = torch.cat([points * -2, norms, torch.ones_like(norms)], 2)
    limits = norms * _CLOSE[points.dtype] + tolerance
    for cols in even_slices(sample.points.shape[1], width):
        some = WeightedPoints(*(each[:, cols] for each in sample))
        lifted = _lift(some.points, some.spreads)
        weighted = (lifted[:, :, :-1] * some.weights[:, :, None]).contiguous()
        for rows in even_slices(m, height):
            squares = work.matmul(probes[:, rows], lifted.mT)
            near = _close_pairs(work, points[:, rows], some, squares, limits[:, rows], tolerance)
            sums = work.matmul(squares.rsqrt_(), weighted)
            out[:, rows].addcmul_(sums[:, :, -1:], points[:, rows]).sub_(sums[:, :, :-1])
            if near is not None:
                out[:, rows] += near
    return out


def member_depths(work: Workspace, members: Tensor, tolerance: float, most: int) -> Tensor:
    """Return the spatial depth (b, s) of each point within its own set, of `members` (b, s, d).

    `members` is overwritten. Of more than `most` points, only the first and those nearest the
    set's spatial median are measured, which takes O(s most d); the others get -1.
    """
    batch, size, d = members.shape
    local = members.sub_(members[:, :1].clone())
    norms = torch.linalg.vector_norm(local, dim=2, keepdim=True).square_()
    asked, lengths, indices = local, norms, None
    if size > most:
        indices = _central(work, local, norms, tolerance, most)
        asked = local.gather(1, indices[:, :, None].expand(-1, -1, d))
        lengths = norms.gather(1, indices[:, :, None])
    ones = torch.ones_like(lengths)
    lifted = torch.cat([local, torch.ones_like(norms), norms], 2)
    probes = torch.cat([asked * -2, lengths * (1 + softening(work, local)), ones], 2)
    for part in work.slices(asked.shape[1], 2 * batch * size * members.itemsize):
        inverse = inverse_roots(work.matmul(lifted, probes[:, part].mT), tolerance)
        if indices is None:
            inverse[:, part].diagonal(dim1=1, dim2=2).zero_()
        else:
            inverse.scatter_(1, indices[:, None, part], 0.0)
        sums = work.matmul(lifted.mT, inverse)
        vectors = sums[:, :d].addcmul_(sums[:, d : d + 1], asked[:, part].mT, value=-1)
        ones[:, part, 0] -= vectors.square_().sum(1).sqrt_() / size
    depths = ones[:, :, 0]
    return (
        depths
        if indices is None
        else depths.new_full((batch, size), -1).scatter_(1, indices, depths)
    )


def _central(work: Workspace, local: Tensor, norms: Tensor, tolerance: float, most: int) -> Tensor:
    """Return the indices (b, most) of each set's first point and its most central ones."""
    weights = torch.ones_like(norms.mT)
    for _ in range(_WEISZFELD_STEPS):
        median = work.matmul(weights / weights.sum(2, keepdim=True), local)
        squares = work.matmul(median * -2, local.mT).add_(norms.mT)
        squares += median.square().sum(2, keepdim=True)
        weights = squares.clamp(min=tolerance).rsqrt_()
    squares[:, :, 0] = -torch.inf
    return squares[:, 0].topk(most, largest=False).indices


def softening(work: Workspace, points: Tensor) -> float:
    """The share of a squared norm to add to a squared distance, lest rounding shorten it.

    Without it, two points that all but coincide could yield a "unit" vector of any length.
    """
    if points.dtype == torch.float64:
        return 2.0**-29 * product_error(points.shape[-1], FULL_BITS)
    return product_error(points.shape[-1], work.product_bits)


def inverse_roots(squares: Tensor, tolerance: float) -> Tensor:
    """Overwrite `squares` with their inverse roots, or 0 where they are within `tolerance`."""
    return torch.threshold_(squares, tolerance, torch.inf).rsqrt_()


def _lift(points: Tensor, spreads: Tensor | float) -> Tensor:
    """Append the columns 1 and ``|c|^2 + v``."""
    norms = (points.square().sum(2) + spreads)[:, :, None]
    return torch.cat([points, torch.ones_like(norms), norms], 2)


def _close_pairs(
    work: Workspace,
    points: Tensor,
    sample: WeightedPoints,
    squares: Tensor,
    limits: Tensor,
    tolerance: float,
) -> Tensor | None:
    """Strike the pairs within `limits` from `squares`, and return their share of the sums."""
    batch, m, d = points.shape
    squares, limits = squares.view(batch * m, -1), limits.reshape(-1, 1)
    suspects = (squares.amin(1, keepdim=True) <= limits).nonzero()[:, 0]
    if not len(suspects):
        return None
    rows, cols = (squares[suspects] <= limits[suspects]).nonzero().unbind(1)
    rows = suspects[rows]
    squares[rows, cols] = squares.new_full((), torch.inf)
    # Integer sums do not depend on the order in which the device adds.
    sums = torch.zeros(batch * m, d, dtype=torch.int64, device=points.device)
    for part in work.slices(len(rows), 96 * (d + 2)):
        at, to = rows[part], cols[part]
        sets = at // m
        gaps = points[sets, at % m] - sample.points[sets, to]
        inverse = inverse_roots(gaps.square().sum(1) + sample.spreads[sets, to], tolerance)
        gaps *= (inverse * sample.weights[sets, to])[:, None] * _FIXED_POINT
        sums.index_add_(0, at, gaps.round_().long())
    return (sums.to(points.dtype) / _FIXED_POINT).view(batch, m, d)
