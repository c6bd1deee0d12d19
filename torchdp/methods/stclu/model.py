"""What a result keeps of the core's work on its one set, so that it can decide again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from torchdp.core.result import Record
from torchdp.graph.components import count_of
from torchdp.graph.knn_graph import KnnGraph
from torchdp.methods.stclu.copies import looseness
from torchdp.methods.stclu.core import Reading, cluster
from torchdp.methods.stclu.hierarchy import Basins, Hierarchy
from torchdp.methods.stclu.level_scores import Level, LevelScorer, geometric_grid, listed_levels
from torchdp.methods.stclu.rows import Rows


@dataclass(frozen=True, eq=False, kw_only=True)
class GraphModel(Record):
    """The default method's findings about the distinct rows."""

    hierarchy: Hierarchy
    leaders: Tensor  # (m,) the row that stands for a near-copy; for any other, itself
    outlier_proxy: Tensor  # (m,) see `Neighborhoods.outlier_proxies`
    low_dimensional: bool  # then clusters may have any shape, and means say nothing about them
    by_edges: bool  # nor do they if the hierarchy goes by the edges
    best: Tensor  # (m,) the automatic answer
    selection: str  # what chose it: "outward" or "graph"
    levels: tuple[Level, ...]
    scored: np.ndarray  # (L,) the levels that were scored
    scores: np.ndarray  # (L,)

    @cached_property
    def n_best(self) -> int:
        return count_of(self.best)

    def best_within(self, low: int, high: int) -> int:
        """Return the automatic number of clusters, or the nearest or best one in the bounds."""
        k, inside = self.n_best, (self.scored >= low) & (self.scored <= high)
        if low <= k <= high or k == 1 or self.low_dimensional or not inside.any():
            return min(max(k, low), high)
        return int(self.scored[inside][self.scores[inside].argmax()])


def fit_model(rows: Rows, alpha: float | None) -> tuple[KnnGraph, GraphModel]:
    """Cluster one set. Each row that stood aside gets its leader's edges and label."""
    reading = [each for each in cluster(rows, alpha) if each.wins[0]][-1]
    (some, found, _), config = reading, rows.config
    scored, scores = _scores(reading)
    chosen = Level(n_clusters=int(found.counts[0]), score=float(found.score[0]))
    levels = listed_levels(scored, scores, chosen, config) if chosen.n_clusters > 1 else (chosen,)
    kept, position = some.peaks.first, some.peaks.inverse
    model = GraphModel(
        hierarchy=found.hierarchy,
        leaders=kept[position],
        outlier_proxy=kept[some.outlier_proxies][position],
        low_dimensional=found.low_dimensional,
        by_edges=bool(found.by_edges[0]),
        best=found.labels[position],
        selection="outward" if found.by_outward_test[0] else "graph",
        levels=levels,
        scored=scored,
        scores=scores,
    )
    if len(kept) == len(position):
        return some.graph.lines, model
    if levels[-1].n_clusters < len(kept) < (1 - config.many_copies) * rows.sets.n:
        tightness = max(1 - float(looseness(rows, some)[0]) ** 2, 0)
        levels = (*levels, Level(n_clusters=len(kept), score=tightness))
    parents = model.leaders.index_copy(0, kept, kept[found.hierarchy.ascent_parent])
    model = replace(model, hierarchy=replace(found.hierarchy, ascent_parent=parents), levels=levels)
    return some.graph.lines.mapped(position, kept), model


def _scores(reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising levels of the hierarchy that have a score, and those."""
    rows, found, _ = reading
    if (scored := found.scored) is None:
        if (k := int(found.counts[0])) == 1:
            return np.empty(0, np.int64), np.empty(0)
        basins, merges = Basins.of(found.hierarchy.ascent_parent, rows.sets), found.hierarchy.merges
        scorer = LevelScorer(merges[None], basins, rows.graph, rows.vectors, rows.config)
        scored = scorer.score(np.r_[k, geometric_grid(2, 4 * k, rows.config)][:, None])
    known = scored.scores > 0
    counts, first = np.unique(scored.counts[known], return_index=True)
    return counts, scored.scores[known][first]
