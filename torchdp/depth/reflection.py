"""The spatial similarity matrix: the depth of x_q in the data joined with their mirror in x_i."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.core.products import FULL_BITS
from torchdp.core.workspace import Workspace, even_slices
from torchdp.depth.centered import squared_distances
from torchdp.depth.unit_vectors import WeightedPoints, inverse_roots, softening, unit_vector_sums

_MIN_WIDTH = 1024  # narrower products fall short of the CPU's rate
_RESIDUAL_ROWS = 64


def reflected_depths(
    work: Workspace, points: Tensor, sample: WeightedPoints, tolerance: float, own: Tensor | None
) -> Tensor:
    """Return S (n, n) of Eq. 7 for `points` (n, d), given the data as a `sample` of m points.

    If the sample is the data themselves, `own` (n,) holds each point's index in it, which is not
    mirrored. For anchors it is None. With ``Y = X - x_i`` and ``C = sample - x_i``::

        R[a, q] = 1 / |Y[q] + C[a]|          from squared distances, by the parallelogram law
        S[i, q] = 1 - |E[q] + sum_a w_a R[a, q] (Y[q] + C[a])| / (2 N - 1)

    Takes n^2 m inverse roots and ``2 n^2 m min(m, d)`` flops: beyond m columns, the sum runs in
    the span of the sample, and the rest of the norm follows from inner products.
    """
    centers, weights, spreads = (each[0] for each in sample)
    n, m = len(points), len(centers)
    out = squared_distances(work, points, points)  # each tile is read before it is overwritten
    to_sample = squared_distances(work, centers, points)
    unit_sums = unit_vector_sums(work, points[None], sample, tolerance)[0]  # the paper's E
    stretch, rest = 2 + softening(work, points), None
    if points.shape[1] > m:
        basis = torch.linalg.qr(centers.T).Q
        inside = work.matmul(points, basis)
        if own is None:
            masses = (
                inverse_roots(to_sample + spreads[:, None], tolerance) * weights[:, None]
            ).sum(0)
            rest = _Residuals(work, points - work.matmul(inside, basis.T), masses)
        points, centers, unit_sums = (
            inside,
            work.matmul(centers, basis),
            work.matmul(unit_sums, basis),
        )
    d = points.shape[1]
    columns, unit_sums = points.T.contiguous(), unit_sums.T.contiguous()
    weighted = torch.cat([centers.T, torch.ones_like(weights)[None]]) * weights
    height, width = _tile_shape(work, n, m, d, points.itemsize)
    # Fresh pages for every tile would cost a CPU a fifth of its time.
    scratch = points.new_empty(m + d + 1, height * min(width, n)).split([m, d + 1])

    for rows in work.track(even_slices(n, height), "similarity"):
        offsets = (2 * to_sample[:, rows] + spreads[:, None])[:, :, None]
        for cols in even_slices(n, width):
            direct = out[rows, cols]
            squares, sums = (
                each.view(-1)[: len(each) * direct.numel()].view(-1, *direct.shape)
                for each in scratch
            )
            torch.add(offsets, direct, alpha=stretch, out=squares)
            inverse = inverse_roots(squares.sub_(to_sample[:, None, cols]), tolerance)
            if own is not None:  # one of the rows at x_i is not mirrored
                own_points, indices = own[rows], torch.arange(inverse.shape[1], device=work.device)
                inverse[own_points, indices] *= 1 - 1 / weights[own_points, None]
            if work.product_bits == FULL_BITS:
                torch.mm(weighted, inverse.flatten(1), out=sums.flatten(1))
            else:
                sums = work.matmul(weighted, inverse.flatten(1)).view_as(sums)
            vectors, masses = sums[:d], sums[d]
            vectors.add_(unit_sums[:, None, cols]).addcmul_(masses, columns[:, None, cols])
            lengths = vectors.addcmul_(masses, columns[:, rows, None], value=-2).square_().sum(0)
            out[rows, cols] = lengths if rest is None else rest.add_to(lengths, masses, rows, cols)
    out.sqrt_().div_(1 - 2 * weights.sum()).add_(1).clamp_(min=0)
    out.diagonal().fill_(1)
    return out


class _Residuals:
    """What the points have outside the span of the anchors."""

    def __init__(self, work: Workspace, residuals: Tensor, masses: Tensor) -> None:
        self.work, self.residuals = work, residuals
        self.norms = residuals.square().sum(1)
        self.masses = masses  # sum_a w_a / |x_q - c_a|
        self._block, self._inner = slice(0, 0), residuals[:0]

    def add_to(self, lengths: Tensor, mirrored: Tensor, rows: slice, cols: slice) -> Tensor:
        """Add ``|(masses + mirrored) r_q - 2 mirrored r_i|^2`` to a tile of squared `lengths`."""
        if rows.stop > self._block.stop:  # tiles are few rows tall, and a product wants more
            self._block = slice(rows.start, max(rows.stop, rows.start + _RESIDUAL_ROWS))
            self._inner = self.work.matmul(self.residuals[self._block], self.residuals.T)
        inner = self._inner[rows.start - self._block.start : rows.stop - self._block.start, cols]
        here, there = 2 * mirrored, self.masses[cols] + mirrored
        outside = here.square() * self.norms[rows, None] + there.square() * self.norms[cols]
        return lengths.add_(outside.sub_(2 * here * there * inner).clamp_(min=0))


def _tile_shape(work: Workspace, n: int, m: int, d: int, size: int) -> tuple[int, int]:
    """Return how many rows i and columns q a tile has."""
    copies = 1 if work.product_bits == FULL_BITS else 4
    per_pair = size * (copies * (m + d) + 12)
    pairs = max(8, work.tile_bytes // per_pair)
    if work.on_cpu:  # stay in the cache, unless that would starve a long product
        pairs = max(pairs // 2, min(_MIN_WIDTH * (d >= 64), work.limit // (4 * per_pair)))
    return max(1, pairs // n), pairs
