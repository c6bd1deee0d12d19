"""The graph route: from neighbor lists to a hierarchy, its best level and its other levels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchdp.inputs import Array
from torchdp.neighbors.graph import Graph, local_dimension
from torchdp.peaks.decision import Peaks
from torchdp.peaks.forest import follow_parents, roots
from torchdp.peaks.geometry import Geometry, stand_ins
from torchdp.peaks.hierarchy import Hierarchy, climb, join_parts, level, renumbered
from torchdp.peaks.levels import Level, Scores
from torchdp.peaks.linkage import merge_by_means
from torchdp.peaks.polish import polish_by_means, polish_by_ties
from torchdp.peaks.separation import join_clouds, split_far_groups
from torchdp.peaks.valleys import Valleys, merge_across_valleys
from torchdp.result import Record
from torchdp.space.base import Space
from torchdp.space.landmarks import spectrum

_FLAT_AXES = 3
_FLAT_SHARE = 0.998
_FLAT_DIMENSION = 3.6
_AGREEMENT = 0.75
_FEW_VALUES = 16
_OFTEN = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Landscape(Record):
    """All that the graph route needs to decide again, for the distinct rows."""

    hierarchy: Hierarchy
    stand_in: Array  # (m,) see `stand_ins`
    shapes: bool  # whether clusters may have any shape, so that means say nothing about them
    best: Array  # (m,) the automatic answer
    selection: str  # what chose it: "outward" or "graph"
    levels: tuple[Level, ...]
    scored: Array  # (L,) the levels that were scored
    scores: Array  # (L,)

    def labels(
        self, k: int, peaks: Peaks, graph: Graph, geometry: Callable[[], Geometry]
    ) -> np.ndarray:
        """Return `k` polished clusters."""
        if k == self.best.max() + 1:
            return self.best
        labels = self.hierarchy.labels(k, peaks.gamma)
        if k == 1 or k > self.hierarchy.n_basins:
            return labels
        if not self.shapes:
            labels = polish_by_means(labels, graph, geometry())
        return polish_by_ties(labels, graph)

    def best_within(self, low: int, high: int) -> int:
        """Return the automatic number of clusters, or the nearest or best one in the bounds."""
        k = int(self.best.max()) + 1
        inside = (self.scored >= low) & (self.scored <= high)
        if low <= k <= high or k == 1 or self.shapes or not inside.any():
            return min(max(k, low), high)
        return int(self.scored[inside][self.scores[inside].argmax()])


def is_flat(space: Space) -> bool:
    """Whether the rows span at most three dimensions, however many columns they have."""
    variances = spectrum(space)
    return bool(variances[:_FLAT_AXES].sum() >= _FLAT_SHARE * variances.sum())


def survey(
    space: Space,
    graph: Graph,
    distances: np.ndarray,
    peaks: Peaks,
    flat: bool,
    centers: np.ndarray | None,
) -> tuple[Landscape, Geometry]:
    """Build the hierarchy and choose its level. `centers` are those of the outward test, if any."""
    ranks, stand_in = peaks.ranks, stand_ins(graph, distances)
    uphill = climb(graph, ranks)
    basins = renumbered(roots(uphill))
    ties, geometry = graph.between(basins), Geometry(space, stand_in, ranks)
    groups = geometry.moments(basins)
    n_basins = len(groups.sizes)
    dimension = local_dimension(distances)
    shapes = flat and dimension <= _FLAT_DIMENSION

    if shapes:
        valleys = merge_across_valleys(graph, distances, basins)
        merges = join_parts(valleys.merges, basins, peaks)
    else:
        merges = merge_by_means(ties, basins, groups, geometry, peaks)
    scores = Scores(merges, ties, basins, groups, geometry)

    if shapes:
        k = n_basins - valleys.n_level
        scores.best(2, 4 * k)
        scores.add([k])
        confirmed = _confirmed(centers, valleys, basins)
        if confirmed is None:
            best = polish_by_ties(level(merges[: valleys.n_level], n_basins)[basins], graph)
        else:
            best = follow_parents(peaks.parent, confirmed)
    else:
        k, confirmed = scores.best(2, n_basins), None
        best = split_far_groups(level(merges[: n_basins - k], n_basins), basins, ties, geometry)
        compact = polish_by_means(best, graph, geometry)
        best = join_clouds(polish_by_ties(compact, graph), compact, graph, geometry, dimension)
    if best.max() == 0 and len(best) <= _FEW_VALUES and peaks.counts.min() >= _OFTEN:
        best = np.arange(len(best))  # a few values, each repeated, are so many clusters

    found = int(best.max()) + 1
    chosen = Level(n_clusters=found, score=scores.found.get(k, 0.0) if found > 1 else 0.0)
    scored = np.array(sorted(scores.found), np.int64)
    landscape = Landscape(
        hierarchy=Hierarchy(uphill=uphill, merges=merges),
        stand_in=stand_in,
        shapes=shapes,
        best=best,
        selection="graph" if confirmed is None else "outward",
        levels=scores.levels(chosen) if found > 1 else (chosen,),
        scored=scored,
        scores=np.array([scores.found[each] for each in scored], np.float64),
    )
    return landscape, geometry


def _confirmed(
    centers: np.ndarray | None, valleys: Valleys, basins: np.ndarray
) -> np.ndarray | None:
    """Return the outward test's centers if valleys part most of them, one to an open region.

    The test pools its evidence over all peaks, so it finds overlapping blobs whose valleys are too
    shallow to pass one by one. But it also takes the ripples along a curve for peaks.
    """
    if centers is None or len(centers) < 2:
        return None
    n_basins = basins.max() + 1
    if not _AGREEMENT * len(centers) <= n_basins - valleys.n_level <= len(centers):
        return None
    region = level(valleys.merges[: valleys.n_open], n_basins)[basins[centers]]
    return centers[np.sort(np.unique(region, return_index=True)[1])]
