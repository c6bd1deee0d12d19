"""What every step of the graph route works with."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.graph.edges import Edges
from torchdp.graph.knn_graph import KnnGraph
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.moments import RowVectors
from torchdp.peaks.decision import Peaks
from torchdp.space.base import Space


@dataclass(frozen=True)
class Context:
    """The distinct rows, their graph and their peaks.

    Labels and all else with a value for each row or edge are on the device of `work`. That is the
    device of `space`, unless the graph outgrew the budget there.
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

    @cached_property
    def vectors(self) -> RowVectors:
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
    column = min(3, distances.shape[1]) - 1
    neighbor, radius = graph.indices[:, column].long(), distances[:, -1]
    far = distances[:, column] > factor * radius[neighbor].clamp_(min=radius.median())
    return torch.where(far, neighbor, torch.arange(len(far), device=far.device))
