"""The rows on which the graph route runs: all distinct rows, or the leaders of their groups."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.core.options import make_generator
from torchdp.core.workspace import Workspace
from torchdp.distributed.search import placed_neighbors
from torchdp.graph.components import renumbered
from torchdp.graph.knn_graph import KnnGraph, dimension_across_gaps, list_lengths, placed_graph
from torchdp.graph.placement import Placement
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.context import Context, outlier_proxies
from torchdp.neighbors.lists import Lists, without_self
from torchdp.peaks.decision import Peaks, find_peaks
from torchdp.space.base import Space, take, true_indices
from torchdp.space.duplicates import RowGroups, restricted

#: Whatever `n_neighbors` is; edge weights cost the square of this.
MAX_GRAPH_NEIGHBORS = 64


def graph_width(n_rows: int, n_neighbors: int | None, config: Config) -> int:
    """Return the neighbors that each of so many rows has in the graph."""
    if n_neighbors is not None:
        return min(max(n_neighbors, 2), MAX_GRAPH_NEIGHBORS)
    width = math.ceil(config.neighbors_per_root * math.sqrt(n_rows))
    return min(config.max_neighbors, max(config.min_neighbors, width))


def paper_k(n_rows: int) -> int:
    """Return the neighbors behind the density on which the outward test runs."""
    return min(math.ceil(math.sqrt(n_rows)), n_rows - 1)


def graph_of(
    distances: Tensor, indices: Tensor, placement: Placement, work: Workspace, config: Config
) -> KnnGraph:
    """Return the graph of these lists, each of which counts up to its jump."""
    lengths = list_lengths(distances, config.list_jump, config.list_surprise, work, placement)
    return placed_graph(placement, indices, lengths, work)


class Search(NamedTuple):
    """The caller's options for any search after the first."""

    n_neighbors: int | None
    exact: bool | None
    random_state: int

    def run(self, space: Space, k: int) -> tuple[Lists, Placement, bool]:
        rng = make_generator(self.random_state)
        found, placement = placed_neighbors(space, k, exact=self.exact, rng=rng)
        return found.lists, placement, found.exact


@dataclass(frozen=True)
class Rows:
    """Rows with their lists and peaks. All but `space` is on the device of `work`."""

    space: Space
    placement: Placement  # of the lists
    distances: Tensor  # (m, K)
    indices: Tensor  # (m, K) int32
    peaks: Peaks  # `first` and `inverse` relate these rows to the distinct rows of x
    exact: bool
    few_axes: bool
    search: Search
    work: Workspace
    config: Config

    def __len__(self) -> int:
        return self.space.n_rows

    def column(self, at: int) -> Tensor:
        """Return each row's distance to neighbor `at`, from 0, or to its last if it has fewer."""
        return self.placement.collect(self.distances[:, : at + 1][:, -1])

    def dimension(self) -> float:
        return dimension_across_gaps(self.distances, placement=self.placement)

    def graph(self) -> KnnGraph:
        return graph_of(self.distances, self.indices, self.placement, self.work, self.config)

    def context(self) -> Context:
        graph = self.graph()
        proxies = outlier_proxies(graph, self.distances, self.config.outlier_factor)
        return Context(self.space, graph, self.peaks, proxies, self.work, self.config)

    def among(self, leaders: Tensor) -> Rows:
        """Keep only the `leaders` (m,), each of which weighs as much as all its rows."""
        is_kept = leaders == torch.arange(len(self), device=leaders.device)
        kept, position = true_indices(is_kept), renumbered(leaders)
        space = restricted(self.space, kept)
        # Lists shorter by a sixth spare most rows a second search.
        width = self.indices.shape[1]
        k = graph_width(len(kept), self.search.n_neighbors, self.config)
        k = min(k, width - width // 6, len(kept) - 1)
        placement, lines = self.placement.select(kept)
        lists = Lists.empty(len(lines), k, self.distances.dtype, self.work.device)
        short = torch.empty_like(lines, dtype=torch.bool)
        for part in self.work.slices(len(lines), 48 * width):
            near, others = (take(each, lines[part]) for each in (self.distances, self.indices))
            gone, order = (~is_kept[others]).view(torch.uint8).sort(dim=1, stable=True)
            order, short[part] = order[:, :k], gone[:, k - 1]
            lists.put(part, Lists(near.gather(1, order), position[others.gather(1, order)]))
        stale, exact = true_indices(placement.collect_marks(short)), self.exact
        if 2 * len(stale) > len(kept):
            lists, placement, exact = self.search.run(space, k)
        elif len(stale):
            found, where, also = self.search.run(space.select(space.work.upload(stale)), k + 1)
            some, lines = placement.select(stale)
            found = Lists(*where.fetch(some.rows(stale.device), *found))
            lists.put(lines, without_self(found, some.own(stale).to(found.indices.device)))
            exact &= also
        weights = sum_by_label(position, self.peaks.weights, len(kept))
        groups = RowGroups(self.peaks.first[kept], position[self.peaks.inverse], weights)
        return self._with(space, lists, placement, groups, exact)

    def nearest_outside(self, aside: Tensor, count: int) -> Tensor:
        """Return each row, or for the `count` that are marked `aside` the nearest that is not."""
        work, upload = self.work, self.space.work.upload
        gone, kept = true_indices(aside, count), true_indices(~aside, len(self) - count)
        lists, where, _ = self.search.run(self.space.select(upload(gone), upload(kept)), 1)
        own = torch.arange(len(self), device=work.device)
        return own.index_copy_(0, gone, kept[where.collect(lists.indices[:, 0]).to(work.device)])

    def projected(self, space: Space) -> Rows:
        """Return the same rows in a `space` of up to three columns."""
        lists, placement, exact = self.search._replace(exact=None).run(space, self.indices.shape[1])
        groups = RowGroups(self.peaks.first, self.peaks.inverse, self.peaks.weights)
        return dataclasses.replace(self, few_axes=True)._with(
            space, lists, placement, groups, exact
        )

    def _with(
        self, space: Space, lists: Lists, placement: Placement, groups: RowGroups, exact: bool
    ) -> Rows:
        # Only in few dimensions can equal rows be a rounded density. Elsewhere they are repeats.
        counted = groups.weights if self.few_axes else torch.ones_like(groups.weights)
        k, device = lists.indices.shape[1], self.work.device
        plain = groups._replace(weights=counted)
        peaks = find_peaks(space, lists, plain, k, exact, self.work, placement)
        return dataclasses.replace(
            self,
            space=space,
            placement=placement,
            distances=lists.distances.to(device),
            indices=lists.indices.int().to(device),
            peaks=dataclasses.replace(peaks, weights=groups.weights),
            exact=exact,
        )
