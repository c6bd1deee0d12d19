"""The min strategy's initial clusters: the rows whose group is beyond doubt (Alg. 5)."""

from __future__ import annotations

import numpy as np

from torchdp.methods.dlcc.subsets import LocalCenters, Stage


def pooled_labels(
    stage: Stage, found: LocalCenters, centers: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Return each row's group, or -1. A group left with no sure row is dropped, and all redone."""
    similarity = stage.to_centers(found.rows[centers])
    while len(present := np.unique(groups)) > 1:
        places = np.searchsorted(present, groups)
        closeness = np.stack([similarity[:, groups == group].max(1) for group in present], 1)
        pools, scores, sure = _pools(closeness, found.unique_neighbors(centers, places))
        counts = np.bincount(pools[sure], minlength=len(present))
        if counts.all():
            bars = [
                _bar(scores[(pools == k) & sure], scores[(pools == k) & ~sure], found.size)
                for k in range(len(present))
            ]
            return np.where(sure | (scores > np.array(bars)[pools]), present[pools], -1)
        kept = places != np.flatnonzero(counts == 0)[-1]
        centers, groups, similarity = centers[kept], groups[kept], similarity[:, kept]
    return np.full(stage.n, present[0])


def _pools(closeness: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's group, its score there (Eq. 16), and whether it is in pool A."""
    n, n_groups = closeness.shape
    nearest = closeness.argmax(1)
    second, best = np.partition(closeness, n_groups - 2, axis=1)[:, -2:].T
    scale = np.maximum(best, np.finfo(np.float64).tiny)
    sure = owners >= 0
    pools = np.where(sure, owners, nearest)
    scores = (closeness[np.arange(n), pools] - np.where(pools == nearest, second, best)) / scale
    counts = np.bincount(pools[~sure], minlength=n_groups)
    sums = np.bincount(pools[~sure], scores[~sure], n_groups)
    means = np.where(counts > 0, sums / np.maximum(counts, 1), -np.inf)
    sure &= scores >= means[pools]
    misplaced = ~sure & (scores < 0)
    return (
        np.where(misplaced, nearest, pools),
        np.where(misplaced, (best - second) / scale, scores),
        sure,
    )


def _bar(sure: np.ndarray, doubtful: np.ndarray, size: int) -> float:
    """Return the score above which a row of pool B joins the cluster."""
    lower = np.sort(sure)[::-1][max(0, len(sure) // 2 - 1) :]
    before_drop = lower[np.diff(lower).argmin() if len(lower) > 1 else 0]
    missing = size / 2 - len(sure)
    if missing <= 0:
        return float(min(before_drop, 1))
    if missing >= len(doubtful):
        return float(min(before_drop, 0))
    return float(
        min(before_drop, np.quantile(doubtful, 1 - missing / len(doubtful), method="hazen"))
    )
