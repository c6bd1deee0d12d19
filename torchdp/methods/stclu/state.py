"""What a result of `stclu` keeps, and the same put to work again on its rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdp.core.result import Record
from torchdp.core.workspace import Workspace
from torchdp.graph.components import renumbered
from torchdp.graph.graph import Graph
from torchdp.graph.knn_graph import KnnGraph
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.model import GraphModel
from torchdp.methods.stclu.noise import NoiseRule
from torchdp.methods.stclu.refine import refined_level
from torchdp.methods.stclu.vectors import SpaceVectors
from torchdp.methods.stclu.weights import SampleWeights
from torchdp.peaks.decision import Peaks
from torchdp.peaks.links import follow_parents, strongest
from torchdp.space.base import Space, true_indices
from torchdp.space.duplicates import restricted

_SUM_ERROR = 2**-22  # of weights in float32


@dataclass(frozen=True, eq=False, kw_only=True)
class FitState(Record):
    """What the costly stage found about the distinct rows, and the options that shape labels."""

    peaks: Peaks
    graph: KnnGraph
    model: GraphModel | None  # None: labels follow the parents, as in the paper
    cutoff: float | None  # in the space's unit
    min_cluster_size: int
    noise: bool | float
    graph_leaders: Tensor | None  # if the model's are others, as it also sets background aside
    weights: SampleWeights | None
    n_fitted: int  # the distinct rows from this one on were added by `update`
    config: Config
    #: (m,) the row for whose cluster each row votes. It is another for one that came before its
    #: topic had a cluster, and keeps its label all the same. None if there is no such row.
    votes_with: Tensor | None = None
    #: The distinct rows that there were at the last `merge`, `split` or `cut`.
    n_edited: int = 0

    @property
    def n_settled(self) -> int:
        """Rows before this one never start a topic, so updates do not undo the caller's choice."""
        return max(self.n_fitted, self.n_edited)

    @property
    def min_weight(self) -> float:
        """The least that the rows of a cluster weigh. A size of 1 is no limit."""
        if self.weights is None:
            return self.min_cluster_size
        limit = self.min_cluster_size * self.weights.scale * (1 - _SUM_ERROR)
        return limit if self.min_cluster_size > 1 else 0

    def voting(self, members: Tensor) -> Tensor:
        """Return the cluster for which each distinct row votes, given its own in `members`."""
        return members if self.votes_with is None else members[self.votes_with]


@dataclass(frozen=True)
class Fitted:
    """A `state` on the device of `work`, with the `space` of its distinct rows."""

    state: FitState
    space: Space
    work: Workspace

    @cached_property
    def graph(self) -> Graph:
        return Graph.of(self.state.graph, self.work)

    @cached_property
    def vectors(self) -> SpaceVectors:
        model, by_density = self.state.model, self.state.peaks.by_density()
        return SpaceVectors(self.space, None if model is None else model.outlier_proxy, by_density)

    def labels(self, k: int) -> Tensor:
        """Return `k` clusters of the distinct rows, before small ones are dissolved."""
        model, peaks, counts = self.state.model, self.state.peaks, np.array([k])
        if model is None:
            return follow_parents(peaks.parent, strongest(peaks.gamma, peaks.parent, k))
        if k == model.n_best:
            return model.best
        leads = model.leaders == torch.arange(len(model.best), device=self.work.device)
        gamma = peaks.gamma.where(leads, -1 / (1 + peaks.gamma))  # copies part last
        labels = model.hierarchy.labels(counts, gamma, self.graph.sets)
        if k == 1 or k > model.hierarchy.n_basins:
            return labels
        kind, config = (model.low_dimensional, np.array([model.by_edges])), self.state.config
        if len(kept := true_indices(leads)) == len(leads):
            return refined_level(labels, counts, *kind, self.graph, self.vectors, config)
        position = renumbered(model.leaders)
        graph = Graph.of(self.state.graph.mapped(kept, position), self.work)
        proxies, by_density = position[model.outlier_proxy[kept]], peaks.ranks[kept].argsort()
        vectors = SpaceVectors(restricted(self.space, kept), proxies, by_density)
        return refined_level(labels[kept], counts, *kind, graph, vectors, config)[position]

    def noise_rule(self) -> NoiseRule:
        """Return the rule of ``noise=True``."""
        state, leaders = self.state, self.state.graph_leaders
        if leaders is None and state.model is not None:
            leaders = state.model.leaders
        return NoiseRule(self.space, state.graph, state.peaks, leaders, self.work, state.config)
