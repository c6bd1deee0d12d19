"""Covariances of many sets at once: the sample covariance, and a robust one."""

from __future__ import annotations

from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from torchdp.core.workspace import Workspace

#: A column is redundant if the earlier ones leave less than this share of its variance.
_MIN_PIVOT = {torch.float32: 1e-5, torch.float64: 1e-10}
_CONCENTRATION_STEPS = 10
_REWEIGHTINGS = 2
_KEPT_SHARE = 0.975


class Shapes(NamedTuple):
    """A mean and a covariance C for each of b sets."""

    means: Tensor  # (b, 1, d)
    whiteners: Tensor  # (b, d, d): W, with W W' the inverse of C
    regular: Tensor  # (b,) bool; where it is false, C is singular and W is the identity

    def squares(self, work: Workspace, points: Tensor) -> Tensor:
        """Return the squared Mahalanobis distances (b, m) of `points`, (b, m, d) or (m, d)."""
        return work.matmul(points - self.means, self.whiteners).square_().sum(2)


def whiten(means: Tensor, covariances: Tensor) -> Shapes:
    """Factor `covariances` (b, d, d). Which count as singular does not depend on column scales."""
    factors, failed = torch.linalg.cholesky_ex(covariances)
    pivots = factors.diagonal(dim1=1, dim2=2).square()
    noise = (32 * torch.finfo(means.dtype).eps * means[:, 0]).square()  # a constant's "variance"
    least = covariances.diagonal(dim1=1, dim2=2) * _MIN_PIVOT[means.dtype] + noise
    regular = (failed == 0) & (pivots > least).all(1)
    identity = torch.eye(means.shape[2], dtype=means.dtype, device=means.device)
    factors = torch.where(regular[:, None, None], factors, identity)
    inverses = torch.linalg.solve_triangular(factors, identity.expand_as(factors), upper=False)
    return Shapes(means, inverses.mT, regular)


def sample_shapes(work: Workspace, points: Tensor, kept: Tensor) -> Shapes:
    """Return the mean and sample covariance of the `kept` (b, n) of `points` (b, n, d)."""
    weights = kept.to(points.dtype)[:, :, None]
    counts = weights.sum(1, keepdim=True)
    means = work.matmul(weights.mT, points) / counts.clamp(min=1)
    gaps = (points - means).mul_(weights)
    shapes = whiten(means, work.matmul(gaps.mT, gaps) / (counts - 1).clamp(min=1))
    return shapes._replace(regular=shapes.regular & (counts[:, 0, 0] > points.shape[2]))


def robust_shapes(
    work: Workspace, points: Tensor, share: float, real: Tensor | None = None
) -> Shapes:
    """Return the plain mean and the RFCH covariance of each set in `points` (b, n, d).

    This deterministic estimator (Olive and Hawkins 2010) is what the authors' code calls where
    the paper says MCD. It concentrates on about `share` of the points from two starts, picks one
    outcome, and reweights twice. `real` (b, n) is false for padding. A set is not regular if it
    has fewer than 2 d points, or if any step meets a singular covariance.
    """
    d = points.shape[2]
    ranks = _Ranks(points, real)
    whole = sample_shapes(work, points, ranks.real)
    regular = whole.regular & (ranks.counts >= 2 * d)
    if not regular.any():
        return whole._replace(regular=regular)
    half = (ranks.counts + d + 1) // 2
    keep = 2 * half - ranks.counts + (2 * share * (ranks.counts - half)).long()

    def concentrate(shapes: Shapes) -> Shapes:
        for _ in range(_CONCENTRATION_STEPS):
            regular.logical_and_(shapes.regular)
            squares = shapes.squares(work, points)
            shapes = sample_shapes(work, points, ranks.within(squares, ranks.kth(squares, keep)))
        return shapes

    middle = ranks.median(points)
    from_middle = (points - middle).square().sum(2)
    radius = ranks.median(from_middle)
    first = concentrate(whole)
    second = concentrate(sample_shapes(work, points, ranks.within(from_middle, radius)))
    regular &= first.regular & second.regular
    in_ball = (first.means - middle).square().sum(2) < radius
    better = (in_ball[:, 0] & (_log_inverse_volume(first) > _log_inverse_volume(second)))[
        :, None, None
    ]
    shapes = Shapes(
        torch.where(better, first.means, second.means),
        torch.where(better, first.whiteners, second.whiteners),
        regular,
    )
    typical, cutoff = float(chdtri(d, 0.5)), float(chdtri(d, 1 - _KEPT_SHARE))
    for step in range(_REWEIGHTINGS + 1):
        squares = shapes.squares(work, points)
        inflation = ranks.median(squares) / typical
        regular &= shapes.regular & (inflation[:, 0] > 0)
        if step < _REWEIGHTINGS:
            shapes = sample_shapes(work, points, ranks.within(squares, cutoff * inflation))
    inflation.masked_fill_(~regular[:, None], 1)
    return Shapes(whole.means, shapes.whiteners * inflation.rsqrt()[:, :, None], regular)


def _log_inverse_volume(shapes: Shapes) -> Tensor:
    return shapes.whiteners.diagonal(dim1=1, dim2=2).log().sum(1)


class _Ranks:
    """Order statistics along axis 1, over the real entries of padded sets."""

    def __init__(self, points: Tensor, real: Tensor | None) -> None:
        self.padded = real is not None
        self.real = torch.ones_like(points[:, :, 0], dtype=torch.bool) if real is None else real
        self.counts = self.real.sum(1)

    def kth(self, values: Tensor, k: Tensor) -> Tensor:
        """Return each set's `k`-th (b,) smallest value, counting from 1, with axis 1 kept."""
        k = k.clamp(1, values.shape[1])
        if not self.padded and values.device.type == "cpu":  # one k for all, and no sort
            return values.kthvalue(int(k[0]), dim=1, keepdim=True).values
        tail = (1,) * (values.ndim - 2)
        values = values.masked_fill(~self.real.view(*self.real.shape, *tail), torch.inf)
        indices = (k - 1).view(-1, 1, *tail).expand(-1, 1, *values.shape[2:])
        return values.sort(dim=1).values.gather(1, indices)

    def median(self, values: Tensor) -> Tensor:
        return (
            self.kth(values, (self.counts + 1) // 2) + self.kth(values, self.counts // 2 + 1)
        ) / 2

    def within(self, values: Tensor, limit: Tensor) -> Tensor:
        return (values <= limit) & self.real
