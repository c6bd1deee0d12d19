"""Rounded values, whose density lies in how often each distinct row appears.

Spreading a row's copies over the cell of values that round to it gives the density back to the
distances, where every later step reads it. Copies of rows that lie on no lattice count once.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from torchdp.methods.stclu.config import Config

_PROBES = 256  # the rows with most copies, whose neighbors show the lattice
_SLACK = 0.05  # of a step
_MAX_ASPECT = 4  # a step this many times as long as the shortest is a gap
_PRIOR = 0.2  # the influence of independent rows, where there are few light cells


def spread_copies(points: np.ndarray, weights: np.ndarray, config: Config) -> np.ndarray:
    """Return further rows, spread over the cells of the distinct `points`, if those are rounded."""
    if not (weights % weights.min()).any():  # the whole set was repeated
        weights = weights / weights.min()
    repeated, none = np.count_nonzero(weights > 1), points[:0]
    if not repeated:
        return none
    tree, ranks = cKDTree(points), range(2, min(config.max_neighbors + 2, len(points) + 1))
    probes = np.argsort(-weights, kind="stable")[: min(repeated, _PROBES)]
    steps = _steps(points[tree.query(points[probes], ranks)[1]] - points[probes, None])
    if steps is None:
        return none
    cells, ends = points @ np.linalg.pinv(steps), tree.query(points, ranks[: 8 * len(steps)])[1]
    around = weights[ends] * (abs(abs(cells[ends] - cells[:, None]).sum(2) - 1) < _SLACK)
    if (around[probes] > 0).sum(1).mean() < len(steps):
        return none  # most cells are empty, so the distinct rows show the density themselves
    origins = points.repeat(_copies(weights, around, config.max_tested_rows), 0)
    return origins + np.random.default_rng(0).uniform(-0.5, 0.5, (len(origins), len(steps))) @ steps


def _steps(offsets: np.ndarray) -> np.ndarray | None:
    """Return the lattice's steps, if most `offsets` (probes, K, d) are whole multiples of some.

    Each step is the median probe's shortest offset that the earlier steps do not span.
    """
    lengths, steps = np.linalg.norm(offsets, axis=2), offsets[0, :0]
    while True:
        multiples = offsets @ np.linalg.pinv(steps)
        aside = np.linalg.norm(offsets - multiples @ steps, axis=2) > _SLACK * lengths
        others = np.where(aside, lengths, np.inf)
        probe = others.min(1).argsort(kind="stable")[(len(others) - 1) // 2]
        longest = _MAX_ASPECT * np.linalg.norm(steps[0]) if len(steps) else np.inf
        if others[probe].min() >= longest:
            break
        steps = np.vstack([steps, offsets[probe, others[probe].argmin()]])
    whole = np.abs(multiples - multiples.round())[~aside] < _SLACK
    return steps if len(steps) and whole.mean() > 2 / 3 else None


def _copies(weights: np.ndarray, around: np.ndarray, most: int) -> np.ndarray:
    """Return how many further rows each stands for, given the weights of the cells `around` it.

    Independent rows give Poisson counts. Rows that were also copied vary more from cell to cell,
    and count for that much less. A lone spike counts as its heaviest neighbor does.
    """
    tallest = around.max(1).clip(min=1)
    ratios = weights / tallest
    usual = max(np.sort(ratios)[min(len(ratios) - 2, int(0.98 * len(ratios)))], 2)
    weights = np.where(ratios > 4 * usual, tallest, weights).astype(np.float64)
    expected = around.sum(1) / (around > 0).sum(1).max()
    influence = weights / (1 + expected) ** 3  # among heavy cells, a peak would pass for variation
    dispersion = (influence * (weights - expected)).sum() / (influence.sum() + _PRIOR)
    unit = max(dispersion, weights.sum() / (most + len(weights)), 1)
    return (np.rint(weights / unit) - 1).clip(min=0).astype(np.int64)
