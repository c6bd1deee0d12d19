"""The rows that the core clusters: the distinct rows of some sets, or their groups' leaders."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.graph.graph import Graph
from torchdp.graph.neighborhoods import Neighborhoods
from torchdp.graph.sets import Sets
from torchdp.graph.stranded import Lines, Spacing
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.axes import AXES
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.vectors import RowVectors
from torchdp.peaks.decision import Peaks
from torchdp.space.base import true_indices

#: Whatever `n_neighbors` is; edge weights cost the square of this.
MAX_GRAPH_NEIGHBORS = 64
#: Up to so many rows, all distances within a set cost little.
SMALL_SET = 4000
#: What the core holds for each row of a batch, in edges and candidates.
ROW_BYTES = 4000


def graph_width(
    sizes: np.ndarray, n_neighbors: int | None, config: Config, n: int = 0
) -> np.ndarray:
    """Return the neighbors that each row has in the graph, for sets of these `sizes`.

    With copies counted, `n` rows can supply more of them.
    """
    width = np.ceil(config.neighbors_per_root * np.sqrt(sizes)).astype(np.int64)
    width = width.clip(config.min_neighbors, config.max_neighbors)
    if n_neighbors is not None:
        width = np.full_like(width, min(max(n_neighbors, 2), MAX_GRAPH_NEIGHBORS))
    return np.minimum(width, np.maximum(sizes, n) - 1)


def paper_k(sizes: np.ndarray) -> np.ndarray:
    """Return the neighbors behind the density on which the outward test runs."""
    return np.minimum(np.ceil(np.sqrt(sizes)).astype(np.int64), sizes - 1)


class Source(ABC):
    """Where the distances and vectors of the rows of some `sets` come from.

    One large set is searched in tiles, and many small ones hold all their distances.
    """

    sets: Sets
    work: Workspace  # of the graph, and of all else with a value for each row
    n_neighbors: int | None = None

    @abstractmethod
    def among(self, rows: Tensor, sets: Sets, ids: np.ndarray) -> Source:
        """Return some rising `rows`, which make up the `sets` that are `ids` here."""

    @abstractmethod
    def of_points(self, points: np.ndarray, sets: Sets) -> Source:
        """Return other rows, held on the host."""

    @abstractmethod
    def search(self, counts: np.ndarray) -> Neighborhoods:
        """Return lists of `counts` (B,) neighbors."""

    @abstractmethod
    def peaks(self, lists: Neighborhoods) -> Peaks:
        """Return the decision graph by the whole `lists`, with each row counting once."""

    @abstractmethod
    def vectors(self, proxies: Tensor, by_density: Tensor) -> RowVectors:
        """Return the rows as vectors, each at the place of its proxy."""

    @abstractmethod
    def residuals(self, config: Config) -> np.ndarray:
        """Return `axes.residual_share` (B,) for each set."""

    def search_leaders(
        self, counts: np.ndarray, old: Neighborhoods, leaders: Tensor
    ) -> Neighborhoods:
        """`search`, given that these rows are the `leaders` of those with the `old` lists."""
        return self.search(counts)


@dataclass
class Rows:
    """Rows with their lists and peaks, and the graph and vectors that follow from those."""

    source: Source
    held: Neighborhoods  # `nearest`, until `lists` take their place
    peaks: Peaks  # `first` and `inverse` relate these rows to those with which the core began
    ids: np.ndarray  # (B,) and these its sets
    residuals: np.ndarray  # (B,) see `axes.residual_share`
    config: Config
    #: Whether the density is the paper's, with each row counting once.
    has_paper_peaks: bool = False
    #: The lines of `nearest` that `held` lacks.
    replaced: Lines | None = None

    @classmethod
    def of(cls, source: Source, weights: Tensor, config: Config) -> Rows:
        """Search the rows of `source`, each of which stands for so many `weights`."""
        lists = source.search(graph_width(source.sets.sizes, source.n_neighbors, config))
        peaks, ids = replace(source.peaks(lists), weights=weights), np.arange(source.sets.count)
        return cls(source, lists, peaks, ids, source.residuals(config), config)

    @property
    def sets(self) -> Sets:
        return self.source.sets

    @property
    def work(self) -> Workspace:
        return self.source.work

    @property
    def few_axes(self) -> np.ndarray:
        return self.residuals <= self.config.lowdim_residual

    @property
    def nearest(self) -> Neighborhoods:
        """Each row's nearest others. Few steps need them once there is a graph."""
        return self.held if self.replaced is None else self.replaced.put_in(self.held)

    @cached_property
    def lists(self) -> Neighborhoods:
        """The lists behind the graph. Rows of a wide class get each other back as neighbors."""
        lists, sets, config = self.nearest, self.sets, self.config
        if self.few_axes.all():
            return lists
        spacing = Spacing(lists, self.work)
        marks = spacing.stranded(config.stranded_spacing)
        sizes = sets.among(marks).sizes
        wanted = (
            sizes > np.maximum(lists.counts, config.stranded_share * sets.sizes)
        ) & ~self.few_axes
        if not len(ids := np.flatnonzero(wanted)):
            return lists
        rows = true_indices(marks & sets.each(wanted), int(sizes[ids].sum()))
        among = self.source.among(rows, Sets(sizes[ids], sets.device), ids)
        self.replaced, lines = spacing.redirect(rows, among.search(lists.counts[ids]))
        self.held = lines.put_in(lists)
        return self.held

    @cached_property
    def graph(self) -> Graph:
        lines = self.lists.graph(self.config.list_jump, self.config.list_surprise, self.work)
        return Graph(lines, self.sets, self.work)

    @cached_property
    def outlier_proxies(self) -> Tensor:
        """On few axes a far row with many copies keeps its place, where it shows a gap."""
        sets, weights = self.sets, self.peaks.weights
        proxies = self.nearest.outlier_proxies(self.config.outlier_factor)
        if not self.few_axes.any():
            return proxies
        repeated = weights >= self.config.gap_rows * sets.each(sets.median(weights))
        own = torch.arange(sets.n, device=sets.device)
        return own.where(repeated & sets.each(self.few_axes), proxies)

    @cached_property
    def vectors(self) -> RowVectors:
        return self.source.vectors(self.outlier_proxies, self.peaks.by_density())

    def among(self, leaders: Tensor | None, wanted: np.ndarray) -> Rows:
        """Keep the `wanted` (B,) sets, and of their rows only the `leaders` (n,), if any.

        A leader weighs as much as all its rows. Rows of other sets get a place that means nothing.
        """
        sets, peaks, ids = self.sets, self.peaks, np.flatnonzero(wanted)
        if leaders is None and wanted.all():
            return self
        own = torch.arange(sets.n, device=sets.device)
        leaders, counted = own if leaders is None else leaders, sets.each(wanted)
        is_kept = (leaders == own) & counted
        fewer = Sets(sets.among(is_kept).sizes[ids], sets.device)
        kept, position = (
            true_indices(is_kept, fewer.n),
            is_kept.cumsum(0).sub_(1).clamp_(min=0)[leaders],
        )
        source = self.source.among(kept, fewer, ids)
        counts = graph_width(fewer.sizes, source.n_neighbors, self.config)
        lists = source.search_leaders(counts, self.nearest, leaders)
        found = replace(
            source.peaks(lists),
            weights=sum_by_label(position, peaks.weights * counted, fewer.n),
            first=peaks.first[kept],
            inverse=position[peaks.inverse],
        )
        return Rows(source, lists, found, self.ids[ids], self.residuals[ids], self.config)

    def at(self, points: np.ndarray) -> Rows:
        """Return the same rows at these `points`."""
        old, source = self.peaks, self.source.of_points(points, self.sets)
        lists = source.search(self.held.counts)
        peaks = replace(
            source.peaks(lists), weights=old.weights, first=old.first, inverse=old.inverse
        )
        return Rows(
            source, lists, peaks, self.ids, self.residuals * (points.shape[1] > AXES), self.config
        )
