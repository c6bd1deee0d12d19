"""The few levels of a hierarchy that are worth refining."""

from __future__ import annotations

import numpy as np

from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.level_scores import LevelScorer, Scored, evenly_between, geometric_grid

_ZOOMS, _ZOOM_LEVELS = 2, 9


def scored_levels(scorer: LevelScorer, most: int, config: Config) -> Scored:
    """Score a grid of levels, and then all levels about the best where its peak is sharp.

    Elsewhere there is no one right level to find, and refinement outweighs a step of the grid.
    """
    grid, n_trees = geometric_grid(2, most, config)[:, None], len(config.edge_powers)
    shared = grid > config.greedy_groups  # by all orders
    counts = np.concatenate([grid, *[grid[~shared][:, None]] * (n_trees - 1)])
    trees = np.arange(n_trees).repeat([len(grid), *[int(np.sum(~shared))] * (n_trees - 1)])[:, None]
    scored = scorer.score(counts, trees, prune=True)
    for _ in range(_ZOOMS):
        (k,), tree, (best,), _ = scored.best()
        known = np.where((scored.trees == tree) | (scored.trees == 0), scored.counts, k)
        low, high = np.where(known < k, known, 1).max(0), np.where(known > k, known, most).min(0)
        finer = np.where(known >= config.grid_step**2 * k, scored.scores, 0).max(0)
        sharp = (finer < (1 - config.sharp_fall) * best) & (high - low > 2) & (best > 0)
        if not sharp.any():
            break
        counts = evenly_between(
            np.where(sharp, low + 1, k), np.where(sharp, high - 1, k), _ZOOM_LEVELS
        )
        scored = scored.joined(scorer.score(counts, tree))
    return scored


def best_apart(scored: Scored, count: int, config: Config) -> Scored:
    """Return each set's `count` best levels: no two alike, and of each further order only two.

    A set that has fewer repeats its best.
    """
    left, places = scored.scores.copy(), list[np.ndarray]()
    while len(places) < count and (not places or left.max() > 0):
        places.append(np.where(left.max(0) > 0, left.argmax(0), scored.scores.argmax(0)))
        k, tree, *_ = scored.at(places[-1][None])
        ratio = np.maximum(scored.counts / k, k / scored.counts)
        enough = (tree > 0) & ((scored.at(np.array(places)).trees == tree).sum(0) > 1)
        left[((ratio < config.candidate_step) | enough) & (scored.trees == tree)] = 0
    return scored.at(np.array(places))
