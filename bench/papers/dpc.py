"""Generators and measures for the experiments of Rodriguez and Laio (2014)."""

from __future__ import annotations

from typing import Any

import numpy as np

import torchdp
from torchdp import scores


def uniform(n: int, d: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows without clusters, in the unit cube."""
    return np.random.default_rng(seed).random((n, d), np.float32), np.zeros(n, np.int64)


def five_peaks(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Our stand-in for Fig. 2A, whose formula the paper does not give.

    Five bent and stretched peaks of unequal height, over a uniform background labelled -1.
    """
    rng = np.random.default_rng(seed)
    labels = rng.choice(6, n, p=[0.1, 0.3, 0.2, 0.15, 0.15, 0.1]) - 1
    centers = np.array([[0.25, 0.25], [0.7, 0.2], [0.5, 0.55], [0.2, 0.75], [0.8, 0.75]])
    spreads = np.array([[0.04, 0.04], [0.09, 0.03], [0.07, 0.03], [0.04, 0.07], [0.06, 0.06]])
    offsets = rng.normal(size=(n, 2)) * spreads[labels]
    offsets[:, 1] += np.array([0, 4, -5, 0, 0])[labels] * offsets[:, 0] ** 2
    x = np.where(labels[:, None] < 0, rng.random((n, 2)), centers[labels] + offsets)
    return x.astype(np.float32), labels


def reduced_sample(x: np.ndarray, size: int, device: str) -> dict[str, float]:
    """Fig. 2F: among rows that both assign, the fraction on which a sample and all disagree."""
    whole, part = (
        torchdp.dpc(rows, n_clusters=5, halo=True, device=device).labels[:size]
        for rows in (x, x[:size])
    )
    both = (whole >= 0) & (part >= 0)
    return {"moved": scores.clustering_error(whole[both], part[both])}


def tail_index(x: np.ndarray, y: np.ndarray, result: Any) -> float:
    """The exponent of the power law that the outward test fits to gamma."""
    return result.test.tail_index


def covered(x: np.ndarray, y: np.ndarray, result: Any) -> int:
    """The classes that hold a center."""
    return len(set(y[result.center_indices]))


def recognized(x: np.ndarray, y: np.ndarray, result: Any) -> int:
    """The classes that have exactly one cluster, and have it to themselves."""
    assigned = result.labels >= 0
    classes, clusters = np.unique([y[assigned], result.labels[assigned]], axis=1)
    return int(
        np.sum((np.bincount(classes)[classes] == 1) & (np.bincount(clusters)[clusters] == 1))
    )


def impure(x: np.ndarray, y: np.ndarray, result: Any) -> int:
    """The clusters that hold more than one class."""
    return sum(len(set(y[result.labels == each])) > 1 for each in range(result.n_clusters))
