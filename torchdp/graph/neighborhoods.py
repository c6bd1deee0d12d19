"""The neighbor lists behind a graph, and all that is read from their distances."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.graph.components import components, renumbered
from torchdp.graph.knn_graph import KnnGraph, placed_graph
from torchdp.graph.placement import Placement
from torchdp.graph.sets import Sets
from torchdp.neighbors.lists import Lists, without_self
from torchdp.space.base import take, true_indices

_SAMPLE_ROWS = 20_000
_TIE = 1e-5  # the share by which rounding may part equal distances


@dataclass(frozen=True)
class Neighborhoods:
    """Each row's nearest other rows in its set.

    Across ranks the tables hold this rank's lines, and the methods answer for all rows. Where a
    set has shorter lists than the tables are wide, each ends in loops at its last distance.
    """

    distances: Tensor  # (n, K)
    indices: Tensor  # (n, K) int32
    placement: Placement
    sets: Sets
    counts: np.ndarray  # (B,) the length of each set's lists

    @classmethod
    def of(cls, lists: Lists, placement: Placement, device: torch.device) -> Neighborhoods:
        """Wrap the lists of one set."""
        distances, indices = lists.distances.to(device), lists.indices.int().to(device)
        sets = Sets.one(placement.n, device)
        return cls(distances, indices, placement, sets, np.array([distances.shape[1]]))

    @property
    def width(self) -> int:
        return self.indices.shape[1]

    def column(self, at: int) -> Tensor:
        """Return each row's distance to neighbor `at`, from 0, or to its last if it has fewer."""
        return self.placement.collect(self.distances[:, min(at, self.width - 1)].contiguous())

    def step(self, at: Tensor) -> Tensor:
        """Return how many times as far each row's neighbor `at` (n,) is as the one before."""
        at = self.placement.own(at).clamp(0, self.width - 1)[:, None]
        ratios = self.distances.gather(1, at) / self.distances.gather(1, (at - 1).clamp_(min=0))
        return self.placement.collect(ratios[:, 0])

    def gathered(self) -> Neighborhoods:
        """Return these lists with all their lines in this process."""
        distances, indices = map(self.placement.collect, (self.distances, self.indices))
        return Neighborhoods(distances, indices, Placement(self.sets.n), self.sets, self.counts)

    def means(self, values: Tensor, lines: slice = slice(None)) -> Tensor:
        """Average `values` (m, K) along each of these `lines`."""
        if self._listed is None:
            return values.mean(1)
        return (values * self._listed[lines]).sum(1) / self._listed[lines].sum(1).clamp_(min=1)

    @cached_property
    def dimension(self) -> np.ndarray:
        """The dimension D (B,) near a row, whose neighbors' number grows as distance^D."""
        half = np.maximum(self.counts // 2, 1)
        sample = self._sample()
        inner = sample.gather(1, self.sets.each(half - 1)[:, None].expand(len(sample), 1))[:, 0]
        growth = self._median((sample[:, -1] / inner).masked_fill_(inner == 0, torch.nan))
        found = np.log(self.counts.clip(1) / half) / np.log(to_host(growth).astype(float)).clip(
            1e-6
        )
        return np.nan_to_num(found, nan=1).clip(1, 1000)

    @cached_property
    def dimension_across_gaps(self) -> np.ndarray:
        """The same by `log_steps`, whatever groups end within the lists."""
        if self.width < 2:
            return np.full(self.sets.count, 100.0)
        steps = log_steps(self._sample(), 1)
        if self._listed is not None:
            steps.masked_fill_(~self._listed[:, 1:], torch.nan)
        return dimension_of_step(to_host(self._median(steps)))

    def lengths(self, jump: float, surprise: float, work: Workspace) -> Tensor:
        """Return how many neighbors of each line come before its list ends.

        A group of fewer than K rows has far rows in its lists. Among evenly spread rows, neighbor
        j + 1 is t times as far as j with chance t^(-D j). A step ends a list if minus the log of
        that chance is above `surprise`, and t is above `jump`. So does the set's largest distance:
        where a metric is bounded, any row would have tied with that neighbor.
        """
        sets, (n, k) = self.sets, self.distances.shape
        lengths = sets.each(self.counts.clip(1)).expand(n).clone()
        if k < 2:
            return lengths
        factors = np.exp(surprise / (self.dimension * np.arange(1, k)[:, None])).clip(min=jump)
        steps = sets.each(factors).T.expand(n, -1)
        # Near-copies also end in a jump, but only to an ordinary distance.
        unusual = sets.each(jump * self._median(self.distances[:, 0]))[:, None].expand(n, 1)
        bound = self._bound[:, None]
        for rows in work.slices(n, 32 * k):
            before, after = self.distances[rows, :-1], self.distances[rows, 1:]
            tied = after >= bound[rows]
            ends, first = ((after > (steps[rows] * before).maximum(unusual[rows])) | tied).max(1)
            lengths[rows] = torch.where(ends, first + 1, k).minimum(lengths[rows])
        return lengths

    def graph(self, jump: float, surprise: float, work: Workspace) -> KnnGraph:
        """Weigh the edges up to the `lengths` of the lists by their shared neighbors."""
        loops = None if self._listed is None else self.sets.each(self.width - self.counts)
        lengths = self.lengths(jump, surprise, work)
        return placed_graph(self.placement, self.indices, lengths, work, loops)

    def outlier_proxies(self, factor: float) -> Tensor:
        """Return each row, or for one so far out that it would drag any mean away, a neighbor."""
        column, placement = min(3, self.width) - 1, self.placement
        neighbor, radius = self.indices[:, column].long(), self.distances[:, -1]
        (theirs,) = placement.fetch(neighbor, radius)
        theirs = theirs.maximum(self.sets.each(self._median(radius)))
        far = self.distances[:, column] > factor * theirs
        return placement.collect_links(torch.where(far, neighbor, placement.rows(far.device)))

    def bounded(self, at: int) -> Tensor:
        """Mark the rows whose lists from entry `at` on tie at the metric's largest distance."""
        return self.placement.collect_marks(self.distances[:, at] >= self._bound)

    def close_parts(
        self, weights: Tensor, own: int, jump: float, fewest: Tensor, lone: Tensor, work: Workspace
    ) -> Tensor:
        """Return the components of the first edges, with these `weights`, that are not long.

        Beyond a row's `own` nearest, an edge is long if the other end's list ends nearer. A list
        ends at a step of `jump` once it makes a group of `fewest` (n,). A `lone` row has no edge.
        """
        placement, ends = self.placement, self.indices[:, : weights.shape[1]].clone()
        rows, width = placement.rows(work.device), ends.shape[1]
        radius = placement.around(ends, self.distances[:, -1].contiguous())
        sure, lone = placement.own(fewest)[:, None] - 1, placement.own(lone)[:, None]
        ranks = torch.arange(1, width, device=work.device)
        for some in work.slices(len(rows), 32 * width):
            near = self.distances[some, :width]
            kept = near <= take(radius, ends[some].flatten()).view_as(near)
            kept[:, :own] = True
            kept[:, 1:] &= ((near[:, 1:] > jump * near[:, :-1]) & (ranks >= sure[some])).cumsum(
                1
            ) == 0
            ends[some] = ends[some].where(
                kept & ~lone[some] & (weights[some] > 0), rows[some, None]
            )
        return components(placement.edges(ends, ends), self.sets.n, work)

    def lonelier(self, factor: float) -> Tensor:
        """Mark the rows that are `factor` times as far from their nearest as that is from its."""
        nearest = self.distances[:, 0]
        (theirs,) = self.placement.fetch(self.indices[:, 0], nearest)
        return self.placement.collect_marks(nearest > factor * theirs)

    def among(
        self,
        leaders: Tensor,
        k: int,
        search: Callable[[Tensor | None, int], Neighborhoods],
        work: Workspace,
    ) -> Neighborhoods:
        """Return the `k` nearest `leaders` of the leaders of one set, from these lists if they do.

        `search` gives the lists of all leaders, or those of some with the row itself in them.
        """
        is_kept = leaders == torch.arange(len(leaders), device=leaders.device)
        kept, position = true_indices(is_kept), renumbered(leaders)
        placement, lines = self.placement.select(kept)
        lists = Lists.empty(len(lines), k, self.distances.dtype, work.device)
        short = torch.empty_like(lines, dtype=torch.bool)
        for part in work.slices(len(lines), 48 * self.width):
            near, others = (take(each, lines[part]) for each in (self.distances, self.indices))
            gone, order = (~is_kept[others]).view(torch.uint8).sort(dim=1, stable=True)
            order, short[part] = order[:, :k], gone[:, k - 1]
            lists.put(part, Lists(near.gather(1, order), position[others.gather(1, order)]))
        stale = true_indices(placement.collect_marks(short))
        if 2 * len(stale) > len(kept):
            return search(None, k)
        if len(stale):
            found, (some, lines) = search(stale, k + 1), placement.select(stale)
            fresh = found.placement.fetch(some.rows(stale.device), found.distances, found.indices)
            lists.put(lines, without_self(Lists(*fresh), some.own(stale)))
        return Neighborhoods.of(lists, placement, work.device)

    @cached_property
    def _listed(self) -> Tensor | None:
        """Mark the entries that are no loops, if there are loops."""
        if (self.counts == self.width).all():
            return None
        ranks = torch.arange(self.width, device=self.sets.device)
        return (ranks < self.sets.each(self.counts)[:, None]).expand_as(self.indices)

    def _sample(self) -> Tensor:
        most = _SAMPLE_ROWS if self.sets.count == 1 else self.sets.n
        return self.placement.sample(self.distances, most)

    def _median(self, values: Tensor) -> Tensor:
        if self.sets.count == 1:
            return self.placement.median(values)[None]
        return self.sets.median(values)

    @cached_property
    def _bound(self) -> Tensor:
        """The set's largest distance for each line that ends in a tie at it, else infinity."""
        last, sets = self.distances[:, -1], self.sets
        largest = (
            self.placement.largest(last)[None] if sets.count == 1 else sets.padded(last, 0).amax(1)
        )
        largest = sets.each(largest * (1 - _TIE))
        before = self.distances.gather(
            1, sets.each((self.counts - 2).clip(0))[:, None].expand(len(last), 1)
        )
        return largest.where(before[:, 0] >= largest, torch.inf)


def local_dimension(distances: Tensor) -> float:
    """Return `Neighborhoods.dimension` for the `distances` (n, K) of some rows."""
    return float(_of_distances(distances).dimension[0]) if distances.shape[1] > 1 else 1.0


def list_lengths(distances: Tensor, jump: float, surprise: float, work: Workspace) -> Tensor:
    """Return `Neighborhoods.lengths` for the `distances` (n, K) of some rows."""
    return _of_distances(distances).lengths(jump, surprise, work)


def _of_distances(distances: Tensor) -> Neighborhoods:
    lists = Lists(distances, distances.new_empty(0, distances.shape[1]))
    return Neighborhoods.of(lists, Placement(len(distances)), distances.device)


def log_steps(distances: Tensor, first: int) -> Tensor:
    """Return j times the log step from each neighbor j to the next, from neighbor `first` on.

    Among even rows in D dimensions these are exponential with mean 1/D.
    """
    steps = distances.log().diff()
    return steps.mul_(torch.arange(first, first + steps.shape[1], device=steps.device))


def dimension_of_step(median: np.ndarray) -> np.ndarray:
    """Return the dimension in which `log_steps` have this `median`."""
    return (math.log(2) / np.nan_to_num(median.astype(float), nan=1).clip(1e-6)).clip(1, 100)
