"""The min strategy's initial clusters: the rows that clearly belong to one group (Alg. 5)."""

from __future__ import annotations

import numpy as np

from torchdp.methods.dlcc.fit_set import FitSet
from torchdp.methods.dlcc.local_centers import LocalCenters


def pooled_labels(
    fit_set: FitSet, candidates: LocalCenters, centers: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Return each row's group, or -1. A group with no confident row is dropped, and all redone."""
    similarity = fit_set.to_centers(candidates.rows[centers])
    while len(present := np.unique(groups)) > 1:
        codes = np.searchsorted(present, groups)
        to_groups = np.stack([similarity[:, groups == group].max(1) for group in present], 1)
        pools, scores, confident = _pools(to_groups, candidates.unique_neighbors(centers, codes))
        counts = np.bincount(pools[confident], minlength=len(present))
        if counts.all():
            thresholds = [
                _pool_threshold(
                    scores[(pools == k) & confident],
                    scores[(pools == k) & ~confident],
                    candidates.size,
                )
                for k in range(len(present))
            ]
            return np.where(confident | (scores > np.array(thresholds)[pools]), present[pools], -1)
        kept = codes != np.flatnonzero(counts == 0)[-1]
        centers, groups, similarity = centers[kept], groups[kept], similarity[:, kept]
    return np.full(fit_set.n, present[0])


def _pools(
    to_groups: np.ndarray, only_group: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's group, its score there (Eq. 16), and whether it is confident (pool A)."""
    n, n_groups = to_groups.shape
    nearest = to_groups.argmax(1)
    second, best = np.partition(to_groups, n_groups - 2, axis=1)[:, -2:].T
    scale = np.maximum(best, np.finfo(np.float64).tiny)
    confident = only_group >= 0
    pools = np.where(confident, only_group, nearest)
    scores = (to_groups[np.arange(n), pools] - np.where(pools == nearest, second, best)) / scale
    counts = np.bincount(pools[~confident], minlength=n_groups)
    sums = np.bincount(pools[~confident], scores[~confident], n_groups)
    means = np.where(counts > 0, sums / np.maximum(counts, 1), -np.inf)
    confident &= scores >= means[pools]
    misplaced = ~confident & (scores < 0)
    return (
        np.where(misplaced, nearest, pools),
        np.where(misplaced, (best - second) / scale, scores),
        confident,
    )


def _pool_threshold(confident: np.ndarray, uncertain: np.ndarray, size: int) -> float:
    """Return the score above which an uncertain row (pool B) joins the cluster."""
    lower = np.sort(confident)[::-1][max(0, len(confident) // 2 - 1) :]
    before_drop = lower[np.diff(lower).argmin() if len(lower) > 1 else 0]
    missing = size / 2 - len(confident)
    if missing <= 0:
        return float(min(before_drop, 1))
    if missing >= len(uncertain):
        return float(min(before_drop, 0))
    return float(
        min(before_drop, np.quantile(uncertain, 1 - missing / len(uncertain), method="hazen"))
    )
