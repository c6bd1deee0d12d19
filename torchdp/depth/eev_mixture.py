"""The EEV Gaussian mixture: components that differ in location and orientation only."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace

_RESTARTS = 32
_START_SAMPLE = 1000
_START_STEPS = 12
_MAX_STEPS = 200
_CHECK_EVERY = 5
_SETTLED = 1e-6  # the change in log-likelihood, a row and a step, at which EM stops
_NEAR_EQUAL_BIC = 10.0  # a smaller gap is short of "very strong" on Kass and Raftery's scale
_MIN_EIGENVALUE = {torch.float32: 1e-6, torch.float64: 1e-10}  # as a share of the largest


class Mixture(NamedTuple):
    """A fitted mixture of G components in d columns."""

    means: Tensor  # (G, d)
    whiteners: Tensor  # (G, d, d)
    log_weights: Tensor  # (G,)
    eigenvalues: Tensor  # (G, d), the same for all components


def fit_mixture(
    work: Workspace, points: Tensor, counts: Sequence[int], rng: np.random.Generator
) -> Mixture | None:
    """Fit a mixture to `points` (n, d) for each of the ascending `counts`, all in one batch.

    Return the one of fewest components among those of near-equal best BIC, or None if all are
    singular. Each step takes O(n d^2) for every component.
    """
    n, d = points.shape
    batch = _Batch(work, points, counts)
    responsibilities = batch.kmeans_start(rng)
    last = np.full(len(counts), -np.inf)
    for step in range(_MAX_STEPS):
        # The first step leaves each component its own eigenvalues, as the authors' start does.
        model, regular = batch.maximize(responsibilities, pooled=step > 0)
        responsibilities, totals = batch.expect(model)
        if step % _CHECK_EVERY == _CHECK_EVERY - 1:
            likelihood = np.where(to_host(regular), to_host(totals).astype(np.float64), -np.inf)
            alive = np.isfinite(likelihood)
            if (abs(likelihood[alive] - last[alive]) < _SETTLED * _CHECK_EVERY * n).all():
                break
            last = likelihood
    if not alive.any():
        return None
    sizes = np.array(counts)
    bic = 2 * likelihood - (sizes - 1 + sizes * d + d + sizes * d * (d - 1) / 2) * math.log(n)
    pick = int(np.argmax(bic >= bic.max() - _NEAR_EQUAL_BIC))
    own = slice(sum(counts[:pick]), sum(counts[: pick + 1]))
    return Mixture(*(each[own] for each in model))


class _Batch:
    """The components of all candidate mixtures along one axis, of length C."""

    def __init__(self, work: Workspace, points: Tensor, counts: Sequence[int]) -> None:
        self.work, self.points, self.counts = work, points, counts
        self.used = np.arange(max(counts)) < np.array(counts)[:, None]  # (models, most)
        self.model_of = work.upload(np.nonzero(self.used)[0])
        self.slots = work.upload(np.flatnonzero(self.used))
        self.row_bytes = 4 * sum(counts) * (points.shape[1] + 4) * points.itemsize

    def by_model(self, values: Tensor, fill: float) -> Tensor:
        """Spread `values` (C, m) into (models, most, m)."""
        grid = values.new_full((self.used.size, values.shape[1]), fill)
        grid[self.slots] = values
        return grid.view(*self.used.shape, -1)

    def kmeans_start(self, rng: np.random.Generator) -> Tensor:
        """Return memberships (C, n) from the best of many k-means runs on a sample, per model."""
        work, (models, most) = self.work, self.used.shape
        sample = self.points[work.upload(rng.permutation(len(self.points))[:_START_SAMPLE])]
        starts = rng.random((_RESTARTS, len(sample))).argsort(1)[:, :most]
        centers = sample[work.upload(np.tile(starts, (models, 1)))]
        penalties = work.upload(np.where(self.used, 0, np.inf), sample.dtype)
        unused = penalties.repeat_interleave(_RESTARTS, 0)
        costs = torch.empty_like(unused[:, 0])
        for runs in work.slices(len(centers), 32 * most * (len(sample) + sample.shape[1])):
            for _ in range(_START_STEPS):
                members, costs[runs] = self._assign(sample, centers[runs], unused[runs])
                sums = work.matmul(members.flatten(0, 1), sample).view_as(centers[runs])
                centers[runs] = sums / members.sum(2, keepdim=True).clamp(min=1)
        best = costs.view(models, _RESTARTS).argmin(1)
        centers = centers.unflatten(0, (models, -1))[torch.arange(models, device=work.device), best]
        return self._assign(self.points, centers, penalties)[0].flatten(0, 1)[self.slots]

    def _assign(self, points: Tensor, centers: Tensor, unused: Tensor) -> tuple[Tensor, Tensor]:
        products = self.work.matmul(centers.flatten(0, 1), points.T).unflatten(0, unused.shape)
        scores, nearest = (
            products.mul_(-2).add_((centers.square().sum(2) + unused)[:, :, None]).min(1)
        )
        numbers = torch.arange(centers.shape[1], device=points.device)[:, None]
        return (nearest[:, None] == numbers).to(points.dtype), scores.sum(1)

    def maximize(self, responsibilities: Tensor, pooled: bool) -> tuple[Mixture, Tensor]:
        """The M step. Also return which models are regular."""
        work, (n, d) = self.work, self.points.shape
        masses = responsibilities.sum(1, keepdim=True).clamp(min=1e-8)
        means = work.matmul(responsibilities, self.points) / masses
        scatter = means.new_zeros(len(means), d, d)
        for part in work.slices(n, self.row_bytes):
            gaps = (self.points[part] - means[:, None]).mul_(responsibilities[:, part, None].sqrt())
            scatter += work.matmul(gaps.mT, gaps)
        values, axes = torch.linalg.eigh(scatter)
        shared = self.by_model(values, 0).sum(1) / n
        least = shared[:, -1:] * _MIN_EIGENVALUE[shared.dtype] + torch.finfo(shared.dtype).tiny
        regular = shared[:, 0] > least[:, 0]
        values = torch.maximum(
            shared[self.model_of] if pooled else values / masses, least[self.model_of]
        )
        return Mixture(
            means, axes * values.rsqrt()[:, None], (masses[:, 0] / n).log(), values
        ), regular

    def expect(self, model: Mixture) -> tuple[Tensor, Tensor]:
        """The E step: memberships (C, n), and each model's log-likelihood up to a constant."""
        offsets = model.log_weights - model.eigenvalues.log().sum(1) / 2
        responsibilities = offsets.new_empty(len(offsets), len(self.points))
        totals = offsets.new_zeros(len(self.counts))
        for part in self.work.slices(len(self.points), self.row_bytes):
            white = self.work.matmul(self.points[part] - model.means[:, None], model.whiteners)
            logs = offsets[:, None] - white.square_().sum(2) / 2
            evidence = self.by_model(logs, -torch.inf).logsumexp(1)
            logs.sub_(evidence[self.model_of]).clamp_(min=-60)  # no denormals
            responsibilities[:, part] = logs.exp_()
            totals += evidence.sum(1)
        return responsibilities, totals
