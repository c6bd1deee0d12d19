"""Overlapping blobs in few dimensions, which no valley parts: a Gaussian mixture, on the host."""

from __future__ import annotations

from collections.abc import Iterator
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
    best = fit = single = _em(x, np.ones((1, n)), 1)

    def gain(fit: _Fit) -> float:
        return fit.likelihood - single.likelihood - cost * (len(fit.responsibilities) - 1)

    most = min(config.mixture_components, n // _MIN_ROWS)
    while len(fit.responsibilities) < min(most, len(best.responsibilities) + 2):
        trials = [_em(x, responsibilities, _TRIAL_STEPS) for responsibilities in _splits(x, fit)]
        fit = _em(x, max(trials, key=lambda trial: trial.likelihood).responsibilities, _STEPS)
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


def _splits(x: np.ndarray, fit: _Fit) -> Iterator[np.ndarray]:
    """Halve each component across each of its axes."""
    for at, (mean, whitener) in enumerate(zip(*fit.mixture[1:])):
        for side in ((x - mean) @ whitener > 0).T:
            responsibilities = np.vstack([fit.responsibilities, fit.responsibilities[at] * side])
            responsibilities[at] *= ~side
            yield responsibilities


def _em(x: np.ndarray, responsibilities: np.ndarray, steps: int) -> _Fit:
    d = x.shape[1]
    for _ in range(steps):
        sizes = responsibilities.sum(1) + 1e-9
        means = responsibilities @ x / sizes[:, None]
        gaps = x - means[:, None]
        scatter = (gaps * responsibilities[:, :, None]).transpose(0, 2, 1) @ gaps
        # A little of the pooled scatter keeps a component from collapsing onto a few rows.
        prior = scatter.sum(0) / len(x) + _RIDGE * np.eye(d)
        variances, axes = np.linalg.eigh((scatter + prior) / (sizes + 1)[:, None, None])
        mixture = Mixture(np.log(sizes / len(x)), means, axes / np.sqrt(variances)[:, None])
        logs = mixture.log_densities(x)
        top = logs.max(0)
        responsibilities = np.exp(logs - top)
        totals = responsibilities.sum(0)
        responsibilities /= totals
    return _Fit(float(np.mean(top + np.log(totals))), mixture, responsibilities)
