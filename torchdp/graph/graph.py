"""What a method asks of its k-NN graph, with the same answers in one process and across ranks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.graph.components import components
from torchdp.graph.edges import Edges, mixing
from torchdp.graph.knn_graph import KnnGraph
from torchdp.graph.sets import Sets
from torchdp.graph.votes import vote
from torchdp.space.base import joined, take, true_indices


@dataclass(frozen=True)
class Graph:
    """The k-NN graph of the rows of some `sets`, on the device of `work`.

    That is the rows' device, unless the graph outgrew the budget there.
    """

    lines: KnnGraph
    sets: Sets
    work: Workspace

    @classmethod
    def of(cls, lines: KnnGraph, work: Workspace) -> Graph:
        """Return the graph of one set."""
        return cls(lines, Sets.one(lines.placement.n, work.device), work)

    @property
    def width(self) -> int:
        return self.lines.indices.shape[1]

    def edges(self) -> Edges:
        return self._edges

    @cached_property
    def _edges(self) -> Edges:
        return self.lines.edges()

    @cached_property
    def degrees(self) -> Tensor:
        """The summed weight of each row's edges."""
        return self.edges().degrees(self.sets.n, self.work)

    @cached_property
    def unweighted(self) -> tuple[Edges, Tensor]:
        """The edges with a weight of 1 each, and each row's degree in them."""
        edges = self.lines.placement.edges(self.lines.indices, self.lines.weights > 0)
        return edges, edges.degrees(self.sets.n, self.work)

    def ascent_parents(self, ranks: Tensor, count: int) -> Tensor:
        """Link each row to the denser of its `count` nearest with the heaviest edge, or itself.

        An edge under half as heavy as the row's usual one leads to a hub, and is not followed.
        """
        parents = []
        for rows, ends, weights in self.edges().tiles(self.work, 16):
            near = ends[:, :count].long()
            weight, position = (weights[:, :count] * (ranks[near] < ranks[rows, None])).max(1, True)
            heavy = 2 * weights.count_nonzero(1) * weight[:, 0] > weights.sum(1)
            parents.append(torch.where(heavy, near.gather(1, position)[:, 0], rows))
        return self.lines.placement.collect(joined(parents))

    def components(self) -> Tensor:
        """Return each row's connected component, numbered through all sets."""
        rows, ends, weights = self.edges()
        edges = self.lines.placement.edges(ends.where(weights > 0, rows[:, None].int()), weights)
        return components(edges, self.sets.n, self.work)

    def first_outside(self, rows: Tensor, groups: Tensor) -> Tensor:
        """Return the nearest other of the `groups` (n,) in the lists of `rows`, or their own."""
        some, lines = self.lines.placement.select(rows)
        theirs = groups[self.lines.indices[lines]]
        other = (theirs != groups[some.own(rows), None]).max(1, True).indices
        return some.collect(theirs.gather(1, other)[:, 0])

    def mixing(self, labels: Tensor, k: int) -> Tensor:
        """Return `edges.mixing` (2, c, B) for `labels` (c, n) below `k`, with all edges alike."""
        return mixing(*self.unweighted, labels, k, self.sets, self.work)

    def weighted_votes(self, labels: Tensor, k: int, rounds: int) -> Tensor:
        """Refine the `labels` (c, n) by votes with the edges' own weights."""
        return vote(self.edges(), self.degrees, labels, k, rounds, self.sets, self.work)

    def equal_votes(
        self, labels: Tensor, k: int, rounds: int, voters: np.ndarray, keep: bool
    ) -> Tensor:
        """The same with a vote of 1 for each of a row's nearest `voters` (B,)."""
        edges, degrees = self.unweighted
        if voters.min() < self.width:
            ranks = torch.arange(self.width, device=self.work.device)
            weights = edges.weights & (ranks < self.sets.each(voters)[:, None])
            edges = self.lines.placement.edges(edges.ends, weights)
            degrees = edges.degrees(self.sets.n, self.work)
        return vote(edges, degrees, labels, k, rounds, self.sets, self.work, keep)

    def granted(self, labels: Tensor, wishes: Tensor) -> Tensor:
        """Move each row of `labels` (c, n) as it wishes, if it has a neighbor in that cluster."""
        (indices, weights), n = self.edges()[1:], self.sets.n
        whole = self.lines.placement.holds_all and not self.work.on_cpu
        if whole and (10 * len(labels) + 8) * indices.numel() <= self.work.tile_bytes:
            near = (labels[:, indices] == wishes[:, :, None]).logical_and_(weights)
            return wishes.where(near.any(2), labels)  # asking all rows spares a sync
        moved, positions = labels.clone(), true_indices(wishes != labels)
        some, lines = self.lines.placement.select(positions % n)
        positions = some.own(positions)
        for part in self.work.slices(len(positions), 32 * self.width):
            at, line = positions[part], lines[part]
            wish = wishes.take(at)
            theirs = labels.take(take(indices, line) + (at - at % n)[:, None])
            granted = (theirs == wish[:, None]).logical_and_(take(weights, line)).any(1)
            moved.view(-1).index_copy_(0, at, torch.where(granted, wish, labels.take(at)))
        return self.lines.placement.merged(labels, moved)

    def within(self, groups: Tensor) -> Graph:
        """Return this graph without the edges between `groups` (n,)."""
        weights, narrow = self.lines.weights.clone(), groups.int()
        for part in self.edges()._replace(weights=weights).tiles(self.work, 16):
            part.weights.mul_(torch.eq(*part.labelled(narrow)))
        return replace(self, lines=replace(self.lines, weights=weights))

    def gathered(self) -> Graph:
        """Return this graph with all its lines in this process."""
        indices, weights = map(self.lines.placement.collect, self.edges()[1:])
        return replace(self, lines=KnnGraph(indices=indices, weights=weights))
