"""The graph route: from the graph to a hierarchy, its best level and its other levels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdp.core.result import Record
from torchdp.graph.components import count_of, renumbered, roots
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.hierarchy import Basins, Hierarchy, ascent_parents
from torchdp.methods.stclu.highdim import select as highdim
from torchdp.methods.stclu.lowdim import select as lowdim
from torchdp.methods.stclu.refine import refine_by_means, refine_by_votes, refine_by_weights
from torchdp.methods.stclu.scoring import Level
from torchdp.space.base import true_indices


@dataclass(frozen=True, eq=False, kw_only=True)
class GraphModel(Record):
    """All that the graph route needs to decide again, for the distinct rows."""

    hierarchy: Hierarchy
    leaders: Tensor  # (m,) the row that stands for a hub or near-copy; for any other, itself
    outlier_proxy: Tensor  # (m,) see `outlier_proxies`
    low_dimensional: bool  # then clusters may have any shape, and means say nothing about them
    best: Tensor  # (m,) the automatic answer
    selection: str  # what chose it: "outward" or "graph"
    levels: tuple[Level, ...]
    scored: np.ndarray  # (L,) the levels that were scored
    scores: np.ndarray  # (L,)

    @cached_property
    def n_best(self) -> int:
        return count_of(self.best)

    def labels(self, k: int, context: Context) -> Tensor:
        """Return `k` refined clusters."""
        if k == self.n_best:
            return self.best
        gamma, own = context.peaks.gamma, torch.arange(len(self.best), device=self.best.device)
        leads = self.leaders == own
        labels = self.hierarchy.labels(k, gamma.where(leads, -1 / (1 + gamma)))  # copies part last
        if k == 1 or k > self.hierarchy.n_basins:
            return labels
        if len(kept := true_indices(leads)) == len(own):
            return self._refined(labels, k, context)
        position = renumbered(self.leaders)
        return self._refined(labels[kept], k, context.among(kept, position))[position]

    def _refined(self, labels: Tensor, k: int, context: Context) -> Tensor:
        if self.low_dimensional:
            return refine_by_weights(labels, k, context)
        return refine_by_votes(refine_by_means(labels[None], [k], context), [k], context)[0]

    def spread(self, kept: Tensor, position: Tensor) -> GraphModel:
        """Extend this model of the rows `kept` to all rows, given their leaders' `position`."""
        leaders = kept[position]
        parents = leaders.index_copy(0, kept, kept[self.hierarchy.ascent_parent])
        return replace(
            self,
            hierarchy=replace(self.hierarchy, ascent_parent=parents),
            leaders=leaders,
            outlier_proxy=kept[self.outlier_proxy][position],
            best=self.best[position],
        )

    def best_within(self, low: int, high: int) -> int:
        """Return the automatic number of clusters, or the nearest or best one in the bounds."""
        k, inside = self.n_best, (self.scored >= low) & (self.scored <= high)
        if low <= k <= high or k == 1 or self.low_dimensional or not inside.any():
            return min(max(k, low), high)
        return int(self.scored[inside][self.scores[inside].argmax()])


def build_model(
    context: Context,
    distances: Tensor,
    low_dimensional: bool,
    alpha: float | None,
    centers: Tensor | None,
) -> GraphModel:
    """Build the hierarchy and select its level. `centers` are those of the outward test, if any."""
    config, peaks, m = context.config, context.peaks, context.n_rows
    parents = ascent_parents(context.graph, peaks.ranks, config.ascent_neighbors)
    basins = Basins.of(renumbered(roots(parents)), context)
    if (
        low_dimensional
    ):  # its merges run on the host, and every rank repeats them on the whole graph
        distances, whole = context.graph.placement.collect(distances), context.gathered()
        labels, score, selection, scores = lowdim.select(basins, distances, alpha, centers, whole)
    else:
        labels, score, selection, scores = highdim.select(basins, distances, context)
    k = count_of(labels)
    if k == 1 and m <= config.few_values and peaks.weights.amin() > 1:
        labels, k = torch.arange(m, device=labels.device), m

    chosen = Level(n_clusters=k, score=score if k > 1 else 0.0)
    scored = np.array(sorted(scores.found), np.int64)
    assert context.outlier_proxy is not None
    return GraphModel(
        hierarchy=Hierarchy(ascent_parent=parents, merges=scores.merges),
        leaders=torch.arange(m, device=labels.device),
        outlier_proxy=context.outlier_proxy,
        low_dimensional=low_dimensional,
        best=labels,
        selection=selection,
        levels=scores.levels(chosen) if k > 1 else (chosen,),
        scored=scored,
        scores=np.array([scores.found[k] for k in scored], np.float64),
    )
