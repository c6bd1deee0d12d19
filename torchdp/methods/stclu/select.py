"""The graph route: from neighbor lists to a hierarchy, its best level and its other levels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchdp.core.inputs import Array
from torchdp.core.result import Record
from torchdp.graph.knn_graph import Graph, local_dimension
from torchdp.methods.stclu.hierarchy import Hierarchy, climb, join_parts, renumbered
from torchdp.methods.stclu.highdim.linkage import merge_by_means
from torchdp.methods.stclu.highdim.separation import join_clouds, split_far_groups
from torchdp.methods.stclu.lowdim.line import join_along_line
from torchdp.methods.stclu.lowdim.mixture import mixture_labels
from torchdp.methods.stclu.lowdim.valleys import merge_across_valleys
from torchdp.methods.stclu.moments import Basins, Geometry, stand_ins
from torchdp.methods.stclu.refine import FULL_ROWS, polish_by_means, polish_by_ties, polish_by_votes
from torchdp.methods.stclu.scoring import Level, Scores, ladder, score_of
from torchdp.peaks.decision import Peaks
from torchdp.peaks.forest import follow_parents, roots
from torchdp.space.base import Space
from torchdp.space.landmarks import spectrum

_FLAT_AXES = 3
_FLAT_SHARE = 0.998
_FLAT_DIMENSION = 3.6
_AGREEMENT = 0.7
_MIXTURE_ROWS = 1500
_FEW_VALUES = 16
_OFTEN = 3
_CONTENDERS = 8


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
        if self.shapes:
            return polish_by_ties(labels, graph)
        return polish_by_votes(polish_by_means(labels, graph, geometry()), graph)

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
    geometry = Geometry(space, stand_in, ranks)
    basins = Basins.of(renumbered(roots(uphill)), graph, geometry)
    dimension = local_dimension(distances)
    if flat and dimension <= _FLAT_DIMENSION:
        choice = _by_valleys(basins, graph, distances, peaks, centers)
        labels, coordinates = choice.labels, geometry.principal_coordinates(_FLAT_AXES)
        if coordinates.shape[1] == 1:
            labels = join_along_line(labels, coordinates[:, 0])
        if not labels.any():
            labels = renumbered(mixture_labels(coordinates, geometry.sample(_MIXTURE_ROWS)))
        if labels is not choice.labels:
            choice = _Choice("valleys", labels, score_of(labels, graph, geometry), choice.scores)
    else:
        choice = _by_means(basins, graph, peaks, dimension)
    best, scores = choice.labels, choice.scores
    if not best.any() and len(best) <= _FEW_VALUES and peaks.counts.min() >= _OFTEN:
        best = np.arange(len(best))  # a few values, each repeated, are so many clusters

    chosen = Level(n_clusters=int(best.max()) + 1, score=choice.score if best.any() else 0.0)
    scored = np.array(sorted(scores.found), np.int64)
    landscape = Landscape(
        hierarchy=Hierarchy(uphill=uphill, merges=scores.merges),
        stand_in=stand_in,
        shapes=choice.route != "means",
        best=best,
        selection="outward" if choice.route == "outward" else "graph",
        levels=scores.levels(chosen) if best.any() else (chosen,),
        scored=scored,
        scores=np.array([scores.found[k] for k in scored], np.float64),
    )
    return landscape, geometry


class _Choice(NamedTuple):
    route: str
    labels: np.ndarray
    score: float
    scores: Scores


def _by_means(basins: Basins, graph: Graph, peaks: Peaks, dimension: float) -> _Choice:
    """Polish the few best levels, and keep the one that then scores highest.

    A level of the hierarchy has its borders where whole basins end, which costs coarse levels most.
    """
    scores, geometry = Scores(merge_by_means(basins, peaks), basins, graph), basins.geometry
    affordable = min(_CONTENDERS, FULL_ROWS // len(basins.of_row))
    trials = []
    for count in scores.contenders(scores.best(2, scores.n_basins), affordable):
        compact = polish_by_means(split_far_groups(scores.level(count), basins), graph, geometry)
        labels = polish_by_votes(compact, graph)
        trials.append((score_of(labels, graph, geometry), compact, labels))
    score, compact, labels = max(trials, key=lambda trial: trial[0])
    joined = join_clouds(compact, graph, geometry, dimension)
    if joined.max() < compact.max():
        labels = polish_by_votes(joined, graph)
    return _Choice("means", labels, score, scores)


def _by_valleys(
    basins: Basins, graph: Graph, distances: np.ndarray, peaks: Peaks, centers: np.ndarray | None
) -> _Choice:
    """Stop merging at the valleys, unless they bear out the outward test's `centers`.

    The test pools its evidence over all peaks, so it finds overlapping blobs whose valleys are too
    shallow to pass one by one. But it also takes the ripples along a curve for peaks, and its last
    center or two can be spare.
    """
    valleys = merge_across_valleys(graph, distances, basins)
    scores = Scores(join_parts(valleys.merges, basins.of_row, peaks), basins, graph)
    k = scores.n_basins - valleys.n_level
    if k > 1:
        scores.add([k, *ladder(2, 4 * k)])
    if centers is None or not max(2, _AGREEMENT * len(centers)) <= k <= len(centers):
        labels = polish_by_ties(scores.level(k)[basins.of_row], graph)
        return _Choice("valleys", labels, scores.found.get(k, 0.0), scores)
    trees = Basins.of(follow_parents(peaks.parent, centers), graph, basins.geometry)
    weakest_first = np.arange(len(centers))[:0:-1]
    uphill = trees.of_row[peaks.parent[centers[weakest_first]]]
    fewer = Scores(np.column_stack([weakest_first, uphill]), trees, graph)
    k = fewer.best(k, len(centers))
    fewer.add([k])
    return _Choice("outward", fewer.level(k)[trees.of_row], fewer.found[k], scores)
