"""Picking the subset size, strategy and threshold that the caller did not give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchdp.methods.dlcc.fit_set import FitSet
from torchdp.methods.dlcc.labelling import Grouping
from torchdp.methods.dlcc.local_centers import LocalCenters
from torchdp.methods.dlcc.max_strategy import Hierarchy
from torchdp.methods.dlcc.scoring import GRAPH_NEIGHBORS, Scorer

_MIN_SIZE = 5
_SIZE_STEP = 1.25**0.5  # between subset sizes; the min strategy is too erratic for a wider one
_MAX_SIZE_RATIO = 2  # the largest subset size tried, over the mean cluster size
_MAX_GROUPS = 40  # unless more are asked for, the min strategy is not tried below n / this
_TINY_GROUP = 3  # subsets' worth of rows
_OUTLIER_RATIO = 4  # the least size ratio of the smallest cluster to the largest outlier group
_MAX_THRESHOLDS = 10  # thresholds tried at one subset size


@dataclass(frozen=True)
class Constraints:
    """The settings that the caller has fixed; those that are None are searched for."""

    strategy: str | None
    n_clusters: int | None
    threshold: float | None


def pick_grouping(
    fit_set: FitSet, size: int, constraints: Constraints, *, rescore: bool
) -> Grouping:
    """Return the best grouping at one subset size."""
    subsets = fit_set.subsets(size, rescore=rescore)
    candidates = fit_set.local_centers(subsets)
    groupings = list(_groupings(fit_set, candidates, constraints, allow_isolated=True))
    if len(groupings) == 1:
        return groupings[0]
    scorer = Scorer(fit_set, subsets)
    return min(groupings, key=lambda each: _rank(scorer, each, constraints))


def pick_size(fit_set: FitSet, constraints: Constraints) -> Grouping:
    """Return the best grouping over subset sizes from 5 to half the rows.

    Sizes are tried in ascending order, up to `_MAX_SIZE_RATIO` times the mean cluster size of the
    best grouping so far.
    """
    n, n_clusters = fit_set.n, constraints.n_clusters or 1
    min_size, max_size = min(_MIN_SIZE, max(2, n // n_clusters), n), min(n, max(_MIN_SIZE, n // 2))
    subsets = fit_set.subsets(min(n, max(max_size, GRAPH_NEIGHBORS + 1)))
    scorer = Scorer(fit_set, subsets)
    min_strategy_floor = min(max_size, n // max(_MAX_GROUPS, 4 * n_clusters))
    steps = np.arange(int(np.log(max_size / min_size) / np.log(_SIZE_STEP)) + 2)
    sizes = np.unique((max_size / _SIZE_STEP**steps).round().clip(min=min_size))
    best: tuple[tuple[int, float], Grouping] | None = None
    for size in sizes.astype(int).tolist():
        if best and size > _MAX_SIZE_RATIO * n / best[1].n_clusters and not best[0][0]:
            break
        small = size < min_strategy_floor
        if small and constraints.strategy == "min":
            continue
        allowed = replace(constraints, strategy="max") if small else constraints
        for grouping in _groupings(fit_set, fit_set.local_centers(subsets[:, :size]), allowed):
            rank = _rank(scorer, grouping, constraints)
            if best is None or rank < best[0]:
                best = rank, grouping
    assert best is not None
    return best[1]


def _groupings(
    fit_set: FitSet,
    candidates: LocalCenters,
    constraints: Constraints,
    *,
    allow_isolated: bool = False,
) -> Iterator[Grouping]:
    """Yield the groupings that `constraints` allows.

    The paper tries only thresholds that isolate no center. With many rows, outlying centers break
    off long before the clusters separate. So `allow_isolated` lifts that bound, and also tries each
    threshold without the small groups.
    """
    if constraints.strategy != "max":
        yield Grouping.by_min(fit_set, candidates, constraints.n_clusters)
    if constraints.strategy == "min":
        return
    hierarchy = Hierarchy(candidates)
    if constraints.threshold is not None:
        thresholds = [constraints.threshold]
    elif constraints.n_clusters is not None:
        lowest = hierarchy.threshold_for(constraints.n_clusters)
        later = hierarchy.thresholds[hierarchy.thresholds >= lowest]
        thresholds = later[: _MAX_THRESHOLDS if fit_set.matrix is None else 1].tolist()
    else:
        bound = np.inf if allow_isolated else hierarchy.isolation_threshold()
        below = hierarchy.thresholds[hierarchy.thresholds < bound]
        thresholds = below[:_MAX_THRESHOLDS].tolist() or [0.0]
    is_free = allow_isolated and constraints.threshold is None and constraints.n_clusters is None
    for threshold in thresholds:
        grouping = Grouping.by_max(hierarchy, threshold, constraints.n_clusters)
        yield grouping
        if is_free and (count := _count_main_groups(grouping, hierarchy.counts[0])):
            yield Grouping.by_max(hierarchy, threshold, count)


def _count_main_groups(grouping: Grouping, separate: int) -> int:
    """Return how many groups, two or more, are far larger than all the rest; else 0.

    The `separate` groups, which no overlap joins at any threshold, are outliers only if tiny.
    """
    covered = grouping.candidates.rows_covered(grouping.centers, grouping.groups)
    covered, kept = np.sort(covered)[::-1], np.arange(2, len(covered))
    may_be_outlier = (kept >= separate) | (covered[kept] <= _TINY_GROUP * grouping.candidates.size)
    ratios = may_be_outlier * covered[kept - 1] / covered[kept]
    return int(kept[ratios.argmax()]) if len(ratios) and ratios.max() >= _OUTLIER_RATIO else 0


def _rank(scorer: Scorer, grouping: Grouping, constraints: Constraints) -> tuple[int, float]:
    """Order by the clusters that are missing, then by cost."""
    missing = (constraints.n_clusters or grouping.n_clusters) - grouping.n_clusters
    return missing, scorer.cost(grouping.initial)
