"""The spatial similarity matrix: the depth of x_q in the data joined with their mirror in x_i."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.depth.cloud import squared_distances
from torchdp.depth.field import Sites, inverse_roots, pull, softening
from torchdp.space.workspace import Workspace, even_slices

_LEAST_WIDTH = 512  # narrower products fall short of the CPU's rate
_RESIDUAL_ROWS = 64


def reflected_depths(
    work: Workspace, points: Tensor, sites: Sites, tolerance: float, own: Tensor | None
) -> Tensor:
    """Return S (n, n) of Eq. 7 for `points` (n, d), given the data as one batch of m `sites`.

    If the sites are the data themselves, `own` (n,) holds each point's site, which is not
    mirrored. If they are anchors it is None. With ``Y = X - x_i`` and ``C = sites - x_i``::

        R[a, q] = 1 / |Y[q] + C[a]|          from squared distances, by the parallelogram law
        S[i, q] = 1 - |E[q] + sum_a w_a R[a, q] (Y[q] + C[a])| / (2 N - 1)

    Takes n^2 m inverse roots and ``2 n^2 m min(m, d)`` flops: beyond m columns, the sum runs in
    the span of the sites, and the rest of the norm follows from inner products.
    """
    centers, weights, spreads = (each[0] for each in sites)
    n, m = len(points), len(centers)
    out = squared_distances(work, points, points)  # each tile is read before it is overwritten
    to_sites = squared_distances(work, centers, points)
    pulls = pull(work, points[None], sites, tolerance)[0]  # the paper's E
    stretch, rest = 2 + softening(work, points), None
    if points.shape[1] > m:
        basis = torch.linalg.qr(centers.T).Q
        inside = work.matmul(points, basis)
        if own is None:
            masses = (inverse_roots(to_sites + spreads[:, None], tolerance) * weights[:, None]).sum(
                0
            )
            rest = _Residuals(work, points - work.matmul(inside, basis.T), masses)
        points, centers, pulls = inside, work.matmul(centers, basis), work.matmul(pulls, basis)
    d, size = points.shape[1], points.itemsize
    columns, pulls = points.T.contiguous(), pulls.T.contiguous()
    lifted = torch.cat([centers.T, torch.ones_like(weights)[None]])
    origins = torch.cat([points, torch.zeros_like(points[:, :1])], 1)[:, :, None]
    height, width = _tile_shape(work, n, m, d, size)
    numbers = torch.arange(m, device=work.device)

    for rows in work.track(even_slices(n, height), "similarity"):
        mirrored = weights if own is None else weights - (numbers == own[rows, None]).to(out.dtype)
        offsets = (lifted - origins[rows]).mul_(mirrored[..., None, :])  # (b, d + 1, m)
        reach = (2 * to_sites[:, rows].T + spreads)[:, :, None]
        for cols in even_slices(n, width):
            squares = torch.add(reach.contiguous(), out[rows, None, cols], alpha=stretch)
            sums = work.matmul(offsets, inverse_roots(squares.sub_(to_sites[:, cols]), tolerance))
            del squares
            vectors = columns[:, cols] - origins[rows, :d]
            vectors.mul_(sums[:, d:]).add_(sums[:, :d]).add_(pulls[:, cols])
            lengths = vectors.square_().sum(1)
            out[rows, cols] = (
                lengths if rest is None else rest.add_to(lengths, sums[:, d], rows, cols)
            )
            del sums, vectors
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
    copies = 1 if work.product_bits == 23 else 4
    per_pair, per_row = size * (copies * m + 3 * d + 12), size * copies * m * (d + 4)
    budget = work.tile_bytes // 2 if work.on_cpu else work.tile_bytes  # five passes: stay in cache
    width = max(8, (budget - per_row) // per_pair)
    if work.on_cpu and d >= 64:
        width = max(width, min(_LEAST_WIDTH, work.limit // (4 * per_pair)))
    return max(1, budget // (per_row + n * per_pair)), width
