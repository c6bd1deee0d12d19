"""The k-NN graph, with edge weights from shared neighbors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import singledispatch

import numpy as np
import torch
from torch import Tensor

from torchdp.core.result import Record
from torchdp.core.workspace import Workspace, even_slices
from torchdp.graph.edges import Edges
from torchdp.graph.placement import Placement
from torchdp.kernels import dispatch
from torchdp.space.base import take

#: An edge weight of 1. Weights are in fixed point, so their sums are exact in any order.
ONE = 2**14

_EDGE_BYTES = 32  # what the work on a graph holds for each edge at its peak, tiles included


@dataclass(frozen=True, eq=False, kw_only=True)
class KnnGraph(Record):
    """An edge from each row to each of its neighbors. Two rows are joined by the sum of both."""

    indices: Tensor  # (n, K) int32, nearest first
    weights: Tensor  # (n, K) int16, up to ONE; 0 for a neighbor beyond a gap

    @property
    def placement(self) -> Placement:
        """The rows whose lines `indices` and `weights` hold."""
        return Placement(len(self.indices))

    def edges(self) -> Edges:
        return self.placement.edges(self.indices, self.weights)

    def mapped(self, rows: Tensor, names: Tensor) -> KnnGraph:
        """Return the graph of these `rows`, in which neighbor j is called ``names[j]``."""
        ends = take(self.indices, rows)
        indices = take(names.int(), ends.flatten()).view_as(ends)
        return KnnGraph(indices=indices, weights=take(self.weights, rows))


@singledispatch
def graph_workspace(work: Workspace, n_edges: int) -> Workspace:
    """Return where to work on a graph: the device if the budget has room for it, else the host."""
    fits = n_edges * _EDGE_BYTES <= work.usable and work.storage_device(12 * n_edges) == work.device
    return work.beside(work.device if fits else torch.device("cpu"))


@singledispatch
def placed_graph(
    placement: Placement,
    neighbors: Tensor,
    lengths: Tensor,
    work: Workspace,
    loops: Tensor | None = None,
) -> KnnGraph:
    """Weigh each edge by the Jaccard overlap of its ends' lists, each with its own row.

    The `neighbors` (n, K) of a row beyond its entry in `lengths` get no weight. In a batch, a list
    and those that it leads to end in so many `loops` (n,), which do not count.
    """
    n, k = neighbors.shape
    own = torch.arange(n, dtype=torch.int32, device=work.device)[:, None]
    if not k:  # a lone row is joined to itself
        return KnnGraph(indices=own, weights=torch.full_like(own, ONE, dtype=torch.int16))
    indices = work.upload(neighbors, torch.int32).contiguous()
    sets = torch.cat([indices, own], 1)
    return KnnGraph(indices=indices, weights=overlaps(sets, indices, sets, lengths, n, work, loops))


def overlaps(
    sets: Tensor,
    lines: Tensor,
    table: Tensor,
    lengths: Tensor,
    n: int,
    work: Workspace,
    loops: Tensor | None = None,
) -> Tensor:
    """Return the `edge_weights` from each of the `sets` to its `lines` of `table`, of `n` rows."""
    if work.on_cpu:
        return edge_weights(_shared_on_cpu(sets, lines, table, n), lengths, work, loops)
    if dispatch.offers_for_graph("overlaps", work.device, n):
        weights = dispatch.fused("overlaps", work.device, sets, lines, table, lengths, loops, ONE)
        if weights is not None:
            return weights
    return edge_weights(shared_by_sorting(sets, lines, table, work), lengths, work, loops)


def edge_weights(
    shared: Tensor, lengths: Tensor, work: Workspace, loops: Tensor | None = None
) -> Tensor:
    """Turn the counts of `shared` members (m, K) into Jaccard overlaps, and 0 beyond `lengths`."""
    m, k = shared.shape
    weights = torch.empty(m, k, dtype=torch.int16, device=work.device)
    for rows in work.slices(m, 16 * k):
        both = shared[rows].float()
        either = 2 * (k + 1) - both
        if loops is not None:
            both, either = both.sub_(loops[rows, None]), either.sub_(loops[rows, None])
        weights[rows] = both.mul_(ONE).div_(either).round_()
    return weights.masked_fill_(torch.arange(k, device=work.device) >= lengths[:, None], 0)


def shared_by_sorting(sets: Tensor, lines: Tensor, table: Tensor, work: Workspace) -> Tensor:
    """Count the members that each of the `sets` shares with its `lines` of `table`."""
    m, k = lines.shape
    shared = torch.empty(m, k, dtype=torch.uint8, device=work.device)
    for rows in work.slices(m, 13 * k * (k + 1), "graph"):
        own = sets[rows].sort(dim=1).values
        theirs = take(table, lines[rows].flatten()).view(len(own), -1)
        positions = torch.searchsorted(own, theirs, out_int32=True)
        found = torch.searchsorted(own, theirs, out_int32=True, right=True) > positions
        del theirs, positions
        torch.sum(
            found.view(torch.uint8).view(-1, k, k + 1), 2, dtype=torch.uint8, out=shared[rows]
        )
    return shared


def _shared_on_cpu(sets: Tensor, lines: Tensor, table: Tensor, n: int) -> Tensor:
    """The CPU's shortcut: 32 rows at a time mark their members with a bit, to look them up.

    Rows with the same lowest member are near each other, so taking them together suits the cache.
    """
    (m, k), ours, positions, theirs = lines.shape, sets.numpy(), lines.numpy(), table.numpy()
    marks, shared = np.zeros(n, np.uint32), np.empty((m, k), np.uint8)
    bits, order = np.uint32(1) << np.arange(32, dtype=np.uint32), sets.amin(1).numpy().argsort()
    each_member = bits.repeat(k + 1)
    for part in even_slices(m, len(bits)):
        rows = order[part]
        members = ours.take(rows, axis=0).ravel().astype(np.intp)
        np.bitwise_or.at(marks, members, each_member[: len(members)])
        found = marks.take(theirs.take(positions.take(rows, axis=0), axis=0), mode="wrap")
        found &= bits[: len(rows), None, None]
        shared[rows] = np.einsum("ijk->ij", (found != 0).view(np.uint8))
        marks[members] = 0
    return torch.from_numpy(shared)
