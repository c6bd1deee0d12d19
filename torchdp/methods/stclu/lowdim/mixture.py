"""Overlapping blobs in few dimensions, which no valley parts: a Gaussian mixture, on the host."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from torchdp.methods.stclu.config import Config

_SAMPLE = 1500
_MIN_ROWS = 20
_TRIAL_STEPS = 6
_STEPS = 40
_RIDGE = 1e-3


class Mixture(NamedTuple):
    log_weights: np.ndarray  # (k,)
    means: np.ndarray  # (k, d)
    whiteners: np.ndarray  # (k, d, d)

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        """Return (k, n): each component's weighted log density, up to a constant."""
        white = (x - self.means[:, None]) @ self.whiteners
        offsets = self.log_weights + np.linalg.slogdet(self.whiteners)[1]
        return offsets[:, None] - np.einsum("knd,knd->kn", white, white) / 2


class _Fit(NamedTuple):
    likelihood: float  # the mean of the rows' log densities
    mixture: Mixture
    responsibilities: np.ndarray  # (k, n)


def mixture_labels(coordinates: np.ndarray, by_density: np.ndarray, config: Config) -> np.ndarray:
    """Return each row's component, or all zeros if the rows are better seen as one cloud.

    Components are added while the BIC on an even sample improves. Gaussians can tile any cloud, so
    the mixture counts only if it has two summits of like height, and gains more than tiling does.
    """
    if len(by_density) < 2 * _MIN_ROWS:
        return np.zeros(len(coordinates), np.int64)
    sample = by_density[
        np.linspace(0, len(by_density) - 1, min(_SAMPLE, len(by_density)), dtype=int)
    ]
    coordinates = coordinates - np.median(coordinates[sample], axis=0)
    coordinates /= np.maximum(coordinates[sample].std(0), 1e-300)
    x = coordinates[sample]
    n, d = x.shape
    cost = (1 + d + d * (d + 1) / 2) * np.log(n) / (2 * n)
    powers = np.vstack([np.ones(n), x.T, (x.T[:, None] * x.T).reshape(d * d, n)])
    best = fit = single = _em(powers, d, np.ones((1, 1, n)), 1)

    def gain(fit: _Fit) -> float:
        return fit.likelihood - single.likelihood - cost * (len(fit.responsibilities) - 1)

    most = min(config.mixture_components, n // _MIN_ROWS)
    while len(fit.responsibilities) < min(most, len(best.responsibilities) + 2):
        trial = _em(powers, d, _splits(x, fit), _TRIAL_STEPS)
        fit = _em(powers, d, trial.responsibilities[None], _STEPS)
        best = max(best, fit, key=gain)
    tiling = config.mixture_gain * (len(best.responsibilities) - 1)
    if gain(best) <= tiling or _second_summit(best.mixture, config) < config.second_summit:
        return np.zeros(len(coordinates), np.int64)
    return best.mixture.log_densities(coordinates).argmax(0)


def _second_summit(mixture: Mixture, config: Config) -> float:
    """Return the density at the second summit over that at the first; 0 if no dip parts two."""
    first, second = np.triu_indices(len(mixture.means), 1)
    along = np.linspace(0, 1, 33)[:, None, None]
    path = (1 - along) * mixture.means[first] + along * mixture.means[second]
    heights = logsumexp(mixture.log_densities(path.reshape(-1, path.shape[2])), axis=0)
    heights = heights.reshape(path.shape[:2])
    level = np.zeros((len(mixture.means),) * 2, bool)
    level[first, second] = (
        np.minimum(heights[0], heights[-1]) - heights.min(0) <= config.mixture_dip
    )
    summit = connected_components(level, directed=False)[1]
    tops = np.zeros(len(summit))
    np.maximum.at(tops, summit, np.exp(logsumexp(mixture.log_densities(mixture.means), axis=0)))
    return float(np.sort(tops)[-2] / tops.max())


def _splits(x: np.ndarray, fit: _Fit) -> np.ndarray:
    """Halve each component across each of its axes. Returns responsibilities (k d, k + 1, n)."""
    (k, n), (_, means, whiteners) = fit.responsibilities.shape, fit.mixture
    sides = ((x - means[:, None]) @ whiteners > 0).swapaxes(1, 2).reshape(-1, n)
    halved, trials = np.arange(k).repeat(x.shape[1]), np.empty((len(sides), k + 1, n))
    trials[:, :k], trials[:, k] = fit.responsibilities, fit.responsibilities[halved] * sides
    trials[np.arange(len(sides)), halved] *= ~sides
    return trials


def _em(powers: np.ndarray, d: int, responsibilities: np.ndarray, steps: int) -> _Fit:
    """Take `steps` from several `responsibilities` (t, k, n) side by side, and return the best fit.

    `powers` (1 + d + d^2, n) holds 1, the coordinates and their products. A component's moments and
    its log density are both linear in those, so each half of a step is one matrix product.
    """
    (t, k, n), ridge = responsibilities.shape, _RIDGE * np.eye(d)
    terms = np.empty((t, k, len(powers)))
    for _ in range(steps):
        sums = responsibilities @ powers.T
        sizes, firsts = sums[..., :1, None] + 1e-9, sums[..., 1 : d + 1, None]
        means = firsts / sizes
        scatter = sums[..., d + 1 :].reshape(t, k, d, d) - firsts * means.swapaxes(2, 3)
        # A little of the pooled scatter keeps a component from collapsing onto a few rows.
        prior = scatter.sum(1, keepdims=True) / n + ridge
        variances, axes = np.linalg.eigh((scatter + prior) / (sizes + 1))
        whiteners, weights = axes / np.sqrt(variances)[:, :, None], sizes[..., 0, 0] / n
        precisions = whiteners @ whiteners.swapaxes(2, 3)
        slopes = precisions @ means
        terms[..., 0] = np.log(weights**2 / variances.prod(2)) - (slopes * means).sum((2, 3))
        terms[..., 1 : d + 1], terms[..., d + 1 :] = (
            2 * slopes[..., 0],
            -precisions.reshape(t, k, -1),
        )
        logs = terms / 2 @ powers
        top = logs.max(1, keepdims=True)
        responsibilities = np.exp(np.subtract(logs, top, out=logs), out=logs)
        totals = responsibilities.sum(1, keepdims=True)
        responsibilities /= totals
    likelihoods = (top + np.log(totals)).mean((1, 2))
    at = likelihoods.argmax()
    mixture = Mixture(np.log(weights[at]), means[at, :, :, 0], whiteners[at])
    return _Fit(float(likelihoods[at]), mixture, responsibilities[at])
