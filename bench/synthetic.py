"""Large labelled inputs, drawn from a seed."""

from __future__ import annotations

import numpy as np

_TOPIC_DIMENSIONS = 48  # the subspace that all clusters share
_OWN_DIMENSIONS = 24  # the directions in which one cluster spreads
_SPREAD = 1.0  # of a cluster, where the centers lie about 1.4 apart
_NOISE = 0.25  # in all directions
_BLOCK = 4096


def embeddings(
    n: int, d: int = 384, n_clusters: int | None = None, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return float32 unit rows (n, d) with the character of real embeddings, and labels (n,).

    The clusters, by default ``n ** (1 / 3)`` of them, have log-normal sizes and come in families
    of related topics, which overlap. Each spreads along a few directions of its own with a
    decaying spectrum, its rows lie at uneven distances from its center, and all share an offset.
    """
    rng = np.random.default_rng(seed)
    k = n_clusters or max(2, round(n ** (1 / 3)))
    weights = rng.lognormal(0, 0.7, k)
    y = rng.choice(k, n, p=weights / weights.sum())

    def directions(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape, np.float32) / np.float32(shape[-1] ** 0.5)

    topics, offset = directions(_TOPIC_DIMENSIONS, d), 0.5 * directions(d)
    families = directions(-(-k // 4), _TOPIC_DIMENSIONS)
    centers = 0.7 * (families[np.arange(k) // 4] + directions(k, _TOPIC_DIMENSIONS)) @ topics
    spectrum = np.arange(1, _OWN_DIMENSIONS + 1, dtype=np.float32) ** -0.5
    spectrum *= _SPREAD / np.linalg.norm(spectrum)
    x = np.empty((n, d), np.float32)
    for cluster in range(k):
        shared = directions(_OWN_DIMENSIONS, _TOPIC_DIMENSIONS) @ topics
        axes = spectrum[:, None] * (0.8 * shared + 0.6 * directions(_OWN_DIMENSIONS, d))
        members = np.flatnonzero(y == cluster)
        for start in range(0, len(members), _BLOCK):
            rows = members[start : start + _BLOCK]
            block = rng.standard_normal((len(rows), _OWN_DIMENSIONS), np.float32) @ axes
            block += (rng.random((len(rows), d), np.float32) - 0.5) * (_NOISE * (12 / d) ** 0.5)
            block *= rng.lognormal(0, 0.25, (len(rows), 1)).astype(np.float32)
            block += centers[cluster] + offset
            x[rows] = block / np.linalg.norm(block, axis=1, keepdims=True)
    return x, y
