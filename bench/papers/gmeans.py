"""Generators and measures for the experiments of Hamerly and Elkan (2003)."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist
from scipy.stats import ortho_group

import torchdp
from torchdp import scores


def synthetic(d: int, k: int, seed: int, n: int = 5000) -> tuple[np.ndarray, np.ndarray]:
    """Section 3: Gaussians in the unit cube, no two closer than 3 sigma, scaled and turned.

    The paper does not say how the scales are drawn. Here each axis gets one from 0 to 1.
    """
    rng = np.random.default_rng(seed)
    centers, y = rng.random((k, d)), np.arange(n) % k
    sigma = pdist(centers).min() / 3 if k > 1 else 1.0
    x = sigma * rng.normal(size=(n, d))
    for cluster in range(k):
        shape = rng.random(d)[:, None] * ortho_group.rvs(d, random_state=rng)
        x[y == cluster] = x[y == cluster] @ shape + centers[cluster]
    return x, y


def relative_distortion(x: np.ndarray, y: np.ndarray, result: Any) -> float:
    """The distortion as a multiple of that of the true clusters."""
    return scores.distortion(x, result.labels) / scores.distortion(x, y)


def power_trials(n: int, trials: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal draws for Figure 3: `trials` samples of `n` rows, labelled by sample."""
    x = np.random.default_rng(seed).normal(size=(trials * n, 2))
    return x, np.repeat(np.arange(trials), n)


def error_rates(x: np.ndarray, y: np.ndarray, device: str) -> dict[str, float]:
    """Figure 3: how often a 5% elliptical Gaussian is split, and two 5 sigma apart are not."""
    samples = np.split(x, y.max() + 1)
    shift = np.outer(np.arange(len(samples[0])) % 2, [5, 0])
    rates = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* stopped at max_clusters=2")
        for name in ("gmeans", "xmeans"):
            method = getattr(torchdp, name)
            for kind, wrong, change in (
                ("I", 2, lambda s: s * [1.05, 1]),
                ("II", 1, shift.__add__),
            ):
                found = [method(change(s), max_clusters=2, device=device) for s in samples]
                rates[f"{name}_type_{kind}"] = float(
                    np.mean([f.n_clusters == wrong for f in found])
                )
    return rates
