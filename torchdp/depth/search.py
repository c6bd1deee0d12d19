"""Picking the settings that the caller left open."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchdp.depth.labelling import Grouping, vote
from torchdp.depth.linkage import Linkage
from torchdp.depth.max_strategy import Hierarchy
from torchdp.depth.subsets import LocalCenters, Stage

SEARCH_ROWS = 1000


@dataclass(frozen=True)
class Wanted:
    """The caller's settings; None leaves one open."""

    strategy: str | None
    n_clusters: int | None
    threshold: float | None


def groupings(stage: Stage, found: LocalCenters, wanted: Wanted) -> Iterator[Grouping]:
    """Yield the groupings of one set of local centers that `wanted` allows."""
    if wanted.strategy != "max":
        yield Grouping.by_min(stage, found, wanted.n_clusters)
    if wanted.strategy != "min":
        hierarchy = Hierarchy(found)
        if wanted.threshold is not None:
            levels = [wanted.threshold]
        elif wanted.n_clusters is not None:
            levels = [hierarchy.threshold_for(wanted.n_clusters)]
        else:
            levels = hierarchy.thresholds[
                hierarchy.thresholds < hierarchy.lone_threshold()
            ].tolist()
        for level in levels or [0.0]:
            yield Grouping.by_max(hierarchy, level, wanted.n_clusters)


def pick_grouping(
    stage: Stage, found: LocalCenters, wanted: Wanted, rng: np.random.Generator
) -> Grouping:
    """Return the best grouping at one subset size."""
    return _best(stage, list(groupings(stage, found, wanted)))


def pick_size(stage: Stage, wanted: Wanted, rng: np.random.Generator) -> Grouping:
    """Return the best grouping over a range of subset sizes."""
    sizes = np.unique(np.geomspace(min(10, stage.n), max(1, stage.n // 3), 10).astype(int))
    subsets = stage.subsets(sizes[-1])
    found = [stage.local_centers(subsets[:, :size]) for size in sizes]
    return _best(stage, [each for one in found for each in groupings(stage, one, wanted)])


def _best(stage: Stage, candidates: list[Grouping]) -> Grouping:
    if len(candidates) == 1 or stage.table is None:
        return candidates[-1]
    linkage = Linkage(stage.work, stage.table)
    return max(candidates, key=lambda each: linkage.dc(vote(stage, each.initial, 5)))
