"""Picking the subset size, strategy and threshold that the caller left open."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchdp.methods.dlcc.labelling import Grouping
from torchdp.methods.dlcc.max_strategy import Hierarchy
from torchdp.methods.dlcc.scoring import GRAPH_NEIGHBORS, Judge
from torchdp.methods.dlcc.subsets import LocalCenters, Stage

_MIN_SIZE = 5
_STEP = 1.25**0.5  # between subset sizes; the min strategy is too erratic for a wider one
_REACH = 2
_MAX_GROUPS = 40  # unless more are asked for, the min strategy is not tried below n / this
_TINY_GROUP = 3  # subsets' worth of rows
_STRAY_STEP = 4  # the least factor between the smallest cluster and the largest stray group
_MAX_LEVELS = 10  # thresholds tried at one subset size


@dataclass(frozen=True)
class Wanted:
    """The caller's settings; None leaves one open."""

    strategy: str | None
    n_clusters: int | None
    threshold: float | None


def pick_grouping(stage: Stage, size: int, wanted: Wanted, *, rescore: bool) -> Grouping:
    """Return the best grouping at one subset size."""
    subsets = stage.subsets(size, rescore=rescore)
    candidates = list(_groupings(stage, stage.local_centers(subsets), wanted, lone=True))
    if len(candidates) == 1:
        return candidates[0]
    judge = Judge(stage, subsets)
    return min(candidates, key=lambda each: _rank(judge, each, wanted))


def pick_size(stage: Stage, wanted: Wanted) -> Grouping:
    """Return the best grouping over subset sizes from 5 to half the rows.

    Sizes are tried in ascending order, up to `_REACH` times the mean cluster size of the best
    grouping so far.
    """
    n, asked = stage.n, wanted.n_clusters or 1
    least, most = min(_MIN_SIZE, max(2, n // asked), n), min(n, max(_MIN_SIZE, n // 2))
    subsets = stage.subsets(min(n, max(most, GRAPH_NEIGHBORS + 1)))
    judge = Judge(stage, subsets)
    least_for_min = min(most, n // max(_MAX_GROUPS, 4 * asked))
    steps = np.arange(int(np.log(most / least) / np.log(_STEP)) + 2)
    best: tuple[tuple[int, float], Grouping] | None = None
    for size in np.unique((most / _STEP**steps).round().clip(min=least)).astype(int).tolist():
        if best and size > _REACH * n / best[1].n_clusters and not best[0][0]:
            break
        small = size < least_for_min
        if small and wanted.strategy == "min":
            continue
        allowed = Wanted("max", wanted.n_clusters, wanted.threshold) if small else wanted
        for grouping in _groupings(stage, stage.local_centers(subsets[:, :size]), allowed):
            rank = _rank(judge, grouping, wanted)
            if best is None or rank < best[0]:
                best = rank, grouping
    assert best is not None
    return best[1]


def _groupings(
    stage: Stage, found: LocalCenters, wanted: Wanted, *, lone: bool = False
) -> Iterator[Grouping]:
    """Yield the groupings that `wanted` allows.

    The paper tries only thresholds that leave no center alone. With many rows, stray centers break
    off long before the clusters part, so `lone` lifts that bound and also tries without the strays.
    """
    if wanted.strategy != "max":
        yield Grouping.by_min(stage, found, wanted.n_clusters)
    if wanted.strategy == "min":
        return
    hierarchy = Hierarchy(found)
    if wanted.threshold is not None:
        levels = [wanted.threshold]
    elif wanted.n_clusters is not None:
        later = hierarchy.thresholds[
            hierarchy.thresholds >= hierarchy.threshold_for(wanted.n_clusters)
        ]
        levels = later[: _MAX_LEVELS if stage.table is None else 1].tolist()
    else:
        bound = np.inf if lone else hierarchy.lone_threshold()
        levels = hierarchy.thresholds[hierarchy.thresholds < bound][:_MAX_LEVELS].tolist() or [0.0]
    for level in levels:
        grouping = Grouping.by_max(hierarchy, level, wanted.n_clusters)
        yield grouping
        is_open = lone and wanted.threshold is None and wanted.n_clusters is None
        if is_open and (count := _count_above_strays(grouping, hierarchy.counts[0])):
            yield Grouping.by_max(hierarchy, level, count)


def _count_above_strays(grouping: Grouping, separate: int) -> int:
    """Return how many groups, two or more, stand far above a rest of strays; else 0.

    The `separate` groups, which no overlap joins at any threshold, are strays only if tiny.
    """
    reached = grouping.found.rows_reached(grouping.centers, grouping.groups)
    reached, kept = np.sort(reached)[::-1], np.arange(2, len(reached))
    may_stray = (kept >= separate) | (reached[kept] <= _TINY_GROUP * grouping.found.size)
    steps = may_stray * reached[kept - 1] / reached[kept]
    return int(kept[steps.argmax()]) if len(steps) and steps.max() >= _STRAY_STEP else 0


def _rank(judge: Judge, grouping: Grouping, wanted: Wanted) -> tuple[int, float]:
    """Order by the clusters that are missing, then by cost."""
    missing = (wanted.n_clusters or grouping.n_clusters) - grouping.n_clusters
    return missing, judge.cost(grouping.initial)
