"""What every step of the graph route works with."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.distributed.shards import Shards
from torchdp.graph.edges import Edges
from torchdp.graph.knn_graph import KnnGraph
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.moments import RowVectors
from torchdp.methods.stclu.sharded_moments import ShardedVectors
from torchdp.peaks.decision import Peaks
from torchdp.space.base import Space
from torchdp.space.duplicates import restricted


@dataclass(frozen=True)
class Context:
    """The distinct rows, their graph and their peaks.

    Labels and all else with a value for each row or edge are on the device of `work`. That is the
    device of `space`, unless the graph outgrew the budget there. Across ranks, a value for each row
    is on every rank, but the graph's lines and their distances are where its placement says.
    """

    space: Space
    graph: KnnGraph
    peaks: Peaks
    outlier_proxy: Tensor | None  # see `outlier_proxies`
    work: Workspace
    config: Config

    @property
    def n_rows(self) -> int:
        return self.space.n_rows

    def among(self, kept: Tensor, position: Tensor) -> Context:
        """Return the leaders `kept`, to which all edges lead, given each leader's `position`."""
        assert self.outlier_proxy is not None
        ranks = self.peaks.ranks[kept].argsort().argsort()
        peaks = replace(self.peaks, ranks=ranks)  # refinement reads no more of them
        graph, proxies = self.graph.mapped(kept, position), position[self.outlier_proxy[kept]]
        return Context(restricted(self.space, kept), graph, peaks, proxies, self.work, self.config)

    def within(self, groups: Tensor) -> Context:
        """Return these rows without the edges between `groups` (m,)."""
        weights, narrow = self.graph.weights.clone(), groups.int()
        for part in self.graph.edges()._replace(weights=weights).tiles(self.work, 16):
            part.weights.mul_(torch.eq(*part.labelled(narrow)))
        return self._with(replace(self.graph, weights=weights))

    def gathered(self) -> Context:
        """Return these rows with the whole graph in this process."""
        graph, collect = self.graph, self.graph.placement.collect
        return self._with(KnnGraph(indices=collect(graph.indices), weights=collect(graph.weights)))

    def _with(self, graph: KnnGraph) -> Context:
        other = replace(self, graph=graph)
        vars(other)["vectors"] = self.vectors
        return other

    @cached_property
    def vectors(self) -> RowVectors:
        if isinstance(self.space, Shards):
            return ShardedVectors(self.space, self.outlier_proxy, self.peaks.by_density())
        return RowVectors(self.space, self.outlier_proxy, self.peaks.by_density())

    @cached_property
    def degrees(self) -> Tensor:
        """The summed weight of each row's edges."""
        return self.graph.edges().degrees(self.n_rows, self.work)

    @cached_property
    def modularity_graph(self) -> tuple[Edges, Tensor]:
        """The edges that count for modularity, and each row's degree in them."""
        edges = self.graph.unweighted(self.config.modularity_neighbors)
        return edges, edges.degrees(self.n_rows, self.work)


def outlier_proxies(graph: KnnGraph, distances: Tensor, factor: float) -> Tensor:
    """Return each row, or for one so far out that it would drag any mean away, a neighbor."""
    column, placement = min(3, distances.shape[1]) - 1, graph.placement
    neighbor, radius = graph.indices[:, column].long(), distances[:, -1]
    (theirs,) = placement.fetch(neighbor, radius)
    far = distances[:, column] > factor * theirs.clamp_(min=placement.median(radius))
    return placement.collect_links(torch.where(far, neighbor, placement.rows(far.device)))
