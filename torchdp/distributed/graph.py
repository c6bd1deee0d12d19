"""The k-NN graph across ranks: the twins of the functions that pass over all its edges."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace, even_slices
from torchdp.distributed.group import Group
from torchdp.distributed.routes import deliver
from torchdp.distributed.sharding import ShardedEdges, Sharding
from torchdp.distributed.shards import Shards, SharedWorkspace
from torchdp.graph.components import components, count_of, renumbered, roots
from torchdp.graph.edges import SORT_BYTES, Edges, as_table, coarsen, contract
from torchdp.graph.knn_graph import (
    ONE,
    KnnGraph,
    graph_workspace,
    overlaps,
    placed_graph,
)
from torchdp.graph.sets import Sets
from torchdp.graph.sums import sum_by_key
from torchdp.graph.votes import (
    Ballot,
    Shares,
    best_moves,
    choose_ballot,
    sums_to_other_clusters,
    tempted_rows,
    to_other_clusters,
)
from torchdp.space.base import take, true_indices
from torchdp.space.means import RowFunction, map_rows, own_workspace

_EDGES_A_ROW = 6  # that take as much room as the values which every rank holds for a row


@dataclass(frozen=True, eq=False, kw_only=True)
class ShardedGraph(KnnGraph):
    """The lines of the rows that this rank holds. Neighbors keep their global numbers."""

    sharding: Sharding

    @property
    def placement(self) -> Sharding:
        return self.sharding

    def edges(self) -> Edges:
        return self._edges

    @cached_property
    def _edges(self) -> Edges:
        return super().edges()

    def mapped(self, rows: Tensor, names: Tensor) -> ShardedGraph:
        sharding, lines = self.sharding.select(rows)
        own = super().mapped(lines, names)
        return ShardedGraph(indices=own.indices, weights=own.weights, sharding=sharding)


def sharded(graph: KnnGraph, group: Group) -> ShardedGraph:
    """Return this rank's part of `graph`, for a call in `group`. A whole graph is dealt out."""
    if isinstance(graph, ShardedGraph):
        return replace(graph, sharding=Sharding(group, graph.sharding.holders))
    sharding = Sharding.in_turn(group, len(graph.indices))
    indices, weights = sharding.own(graph.indices), sharding.own(graph.weights)
    return ShardedGraph(indices=indices, weights=weights, sharding=sharding)


@graph_workspace.register
def _graph_workspace(work: SharedWorkspace, n_edges: int) -> Workspace:
    """All ranks choose alike, since each repeats the work on the values of all rows."""
    most = int(work.group.counts(n_edges).max())
    return graph_workspace.dispatch(Workspace)(work, most + _EDGES_A_ROW * work.n)


@placed_graph.register
def _placed_graph(
    sharding: Sharding, neighbors: Tensor, lengths: Tensor, work: Workspace, loops: None = None
) -> ShardedGraph:
    """Fetch the lists of this rank's rows' neighbors: at once, or if they are many, in rounds."""
    (m, k), n, group = neighbors.shape, sharding.n, sharding.group
    sets = torch.cat([neighbors.int(), sharding.rows(work.device).int()[:, None]], 1)
    if not k:  # a lone row is joined to itself
        weights = torch.full_like(sets, ONE, dtype=torch.int16)
        return ShardedGraph(indices=sets, weights=weights, sharding=sharding)

    room, needed = max(work.usable // (16 * (k + 1)), 2 * m, k), sharding.listed(sets[:, :k])
    n_rounds = int(group.counts(1 if needed.sum() <= room else -(-m * k // room)).max())
    weights = torch.empty(m, k, dtype=torch.int16, device=work.device)
    for at in range(n_rounds):
        rows = slice(m * at // n_rounds, m * (at + 1) // n_rounds)
        needed = needed if n_rounds == 1 else sharding.listed(sets[rows, :k])
        (table,) = sharding.fetch(true_indices(needed), sets)
        positions = needed.cumsum(0, dtype=torch.int32).sub_(1)
        own, found = sets[rows], weights[rows]
        for part in even_slices(len(own), work.tile_bytes // (16 * k)):
            lines = take(positions, own[part, :k].flatten()).view(-1, k)
            found[part] = overlaps(own[part], lines, table, lengths[rows][part], n, work)
        del table
    return ShardedGraph(indices=sets[:, :k].contiguous(), weights=weights, sharding=sharding)


@coarsen.register
def _coarsen(edges: ShardedEdges, labels: Tensor, count: int, work: Workspace) -> ShardedEdges:
    """The groups are dealt out in turn, and each rank sums the pairs that start at its own."""
    group = edges.sharding.group
    starts, ends, weights = contract(edges.own, labels, count, work)
    to, keys = (starts % group.size).short(), starts.mul_(count).add_(ends[:, 0])
    pairs, sums = sum_by_key(*deliver(group, to, keys, weights[:, 0]))
    own = Edges(pairs // count, (pairs % count).int()[:, None], sums[:, None])
    return ShardedEdges(own, Sharding.in_turn(group, count))


@contract.register
def _contract(edges: ShardedEdges, labels: Tensor, count: int, work: Workspace) -> Edges:
    """Every rank gets all the edges between the groups, so these should be few."""
    group, own = edges.sharding.group, _coarsen(edges, labels, count, work)
    starts, ends, weights = group.gather_all(*(each.long() for each in own))
    starts, order = starts.sort(stable=True)
    return Edges(starts, ends[order].int(), weights[order])


@as_table.register
def _as_table(
    edges: ShardedEdges, labels: Tensor, count: int, sets: Sets, work: Workspace
) -> Tensor:
    """The table travels as the edges between the groups, and the weight inside each."""
    inside = labels.new_zeros(count)
    for part in edges.tiles(work, 32):
        a, b = part.labelled(labels)
        inside.scatter_add_(0, a[:, 0], (part.weights * (a == b)).sum(1))
    own = torch.arange(count, device=work.device)
    table = as_table(
        _contract(edges, labels, count, work), own, count, Sets.one(count, work.device), work
    )
    table[0].diagonal().copy_(2 * edges.sharding.group.sum(inside))
    return table


@components.register
def _components(edges: ShardedEdges, n: int, work: Workspace) -> Tensor:
    """Each rank joins what its own edges do. Few edges are then left between those parts."""
    sharding, group = edges.sharding, edges.sharding.group
    parts = components(edges.own, n, work)
    everyone = torch.arange(n, dtype=torch.int32, device=work.device)
    lowest = torch.full_like(everyone, n).scatter_reduce_(0, parts, everyone, "amin")
    lowest, own = lowest[sharding.own(parts)].long().unique(return_inverse=True)
    del parts, everyone
    counts = group.counts(len(lowest))
    own += int(counts[: group.rank].sum())
    labels = renumbered(roots(group.gather_narrow(lowest, counts)[sharding.collect(own)]))
    ones = torch.ones(1, dtype=torch.bool, device=work.device).expand_as(edges.ends)
    count, plain = count_of(labels), ShardedEdges(edges.own._replace(weights=ones), sharding)
    return components(_contract(plain, labels, count, work), count, work)[labels]


@to_other_clusters.register
def _to_other_clusters(
    edges: ShardedEdges, labels: Tensor, k: int, asked: Tensor, work: Workspace
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each rank gets the sums of the rows that it holds."""
    sharding, group = edges.sharding, edges.sharding.group
    passes = work.passes(2 * edges.ends.shape[1] * len(asked) * SORT_BYTES // group.size)
    for some in asked.tensor_split(passes) if len(asked) else ():
        pairs, sums = sums_to_other_clusters(edges.own, labels, k, some, work)
        to = take(sharding.holders, pairs // k % sharding.n)
        pairs, sums = sum_by_key(*deliver(group, to, pairs, sums))
        yield pairs // k, pairs % k, sums


@choose_ballot.register
def _choose_ballot(
    edges: ShardedEdges, degrees: Tensor, labels: Tensor, k: int, work: Workspace
) -> Ballot:
    """Each rank decides for its own rows, and tells the others of those that move."""

    sharding, group = edges.sharding, edges.sharding.group

    def ballot(labels: Tensor, shares: Shares) -> Tensor:
        rows = sharding.rows(work.device)
        outside = sharding.own_sums(edges.own.crossing(labels, work))
        tempted, staying = tempted_rows(outside, sharding.own(degrees), labels[:, rows], shares)
        lines = max(len(rows), 1)
        tempted = take(rows, tempted % lines).add_(tempted // lines, alpha=sharding.n)
        asked = group.gather_all(tempted)[0].sort().values
        sums = to_other_clusters(edges, labels, shares.values.shape[2], asked, work)
        return sharding.changed(labels, *best_moves(sums, degrees, shares, tempted, staying))

    return ballot


@own_workspace.register
def _own_workspace(work: SharedWorkspace) -> Workspace:
    return work.own


@map_rows.register
def _map_rows(space: Shards, rows: Tensor, function: RowFunction, row_bytes: int) -> Tensor:
    """Each rank answers for its own rows, so that no vector travels."""
    own, split = space.own_rows()
    some, lines = Sharding.of(split).select(rows)
    places = some.rows(rows.device)
    return some.collect(map_rows(own, lines, lambda x, at: function(x, places[at]), row_bytes))
