"""The k-NN graph, with edge weights from shared neighbors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import singledispatch

import numpy as np
import torch
from torch import Tensor

from torchdp.core.result import Record
from torchdp.core.workspace import Workspace, even_slices
from torchdp.graph.edges import Edges
from torchdp.graph.placement import Placement
from torchdp.space.base import take

#: An edge weight of 1. Weights are in fixed point, so their sums are exact in any order.
ONE = 2**14

_EDGE_BYTES = 32  # what the work on a graph holds for each edge at its peak, tiles included
_SAMPLE_ROWS = 20_000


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

    def unweighted(self, count: int) -> Edges:
        """Return the edges to each row's `count` nearest rows, all of weight 1."""
        return self.placement.edges(self.indices[:, :count], self.weights[:, :count] > 0)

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


def shared_neighbor_graph(neighbors: Tensor, lengths: Tensor, work: Workspace) -> KnnGraph:
    """Weigh each edge by the Jaccard overlap of its ends' lists, each with its own row.

    The `neighbors` (n, K) of a row beyond its entry in `lengths` get no weight.
    """
    n, k = neighbors.shape
    sets = torch.empty(n, k + 1, dtype=torch.int32, device=work.device)
    sets[:, :k], sets[:, k] = neighbors, torch.arange(n, device=work.device)
    if not k:  # a lone row is joined to itself
        return KnnGraph(indices=sets, weights=torch.full_like(sets, ONE, dtype=torch.int16))
    shared = count_shared(sets, sets[:, :k], sets, n, work)
    return KnnGraph(indices=sets[:, :k].contiguous(), weights=edge_weights(shared, lengths, work))


@singledispatch
def placed_graph(
    placement: Placement, neighbors: Tensor, lengths: Tensor, work: Workspace
) -> KnnGraph:
    """`shared_neighbor_graph`, from the lists of the rows that are held here."""
    return shared_neighbor_graph(neighbors, lengths, work)


def count_shared(sets: Tensor, lines: Tensor, table: Tensor, n: int, work: Workspace) -> Tensor:
    """Count the members (below `n`) that each of the `sets` shares with its `lines` of `table`."""
    if work.on_cpu:
        return _shared_on_cpu(sets, lines, table, n)
    return shared_by_sorting(sets, lines, table, work)


def edge_weights(shared: Tensor, lengths: Tensor, work: Workspace) -> Tensor:
    """Turn the counts of `shared` members (m, K) into Jaccard overlaps, and 0 beyond `lengths`."""
    m, k = shared.shape
    overlaps = np.arange(k + 2) / (2 * (k + 1) - np.arange(k + 2))
    weight_of = work.upload(np.rint(overlaps * ONE), torch.int16)
    weights = torch.empty(m, k, dtype=torch.int16, device=work.device)
    for rows in work.slices(m, 12 * k):
        weights[rows] = take(weight_of, shared[rows].flatten().int()).view(-1, k)
    return weights.masked_fill_(torch.arange(k, device=work.device) >= lengths[:, None], 0)


def list_lengths(
    distances: Tensor,
    jump: float,
    surprise: float,
    work: Workspace,
    placement: Placement | None = None,
) -> Tensor:
    """Return how many of each row's neighbors come before a jump in its `distances` (n, K).

    A group of fewer than K rows has far rows in its lists. Among evenly spread rows, neighbor
    j + 1 is t times as far as j with chance t^(-D j). A step counts if minus the log of that chance
    is above `surprise`, and t is above `jump`.
    """
    n, k = distances.shape
    lengths = torch.full((n,), k, dtype=torch.int64, device=work.device)
    if k < 2:
        return lengths
    placement = placement or Placement(n)
    dimension = local_dimension(distances, placement)
    factors = np.exp(surprise / (dimension * np.arange(1, k))).clip(min=jump)
    steps = work.upload(factors, distances.dtype)
    # Near-copies also end in a jump, but only to an ordinary distance.
    unusual = (jump * placement.median(distances[:, 0])).to(work.device)
    for rows in work.slices(n, 32 * k):
        part = distances[rows].to(work.device)
        jumps, first = (part[:, 1:] > (steps * part[:, :-1]).clamp_(min=unusual)).max(1)
        lengths[rows] = torch.where(jumps, first + 1, k)
    return lengths


def local_dimension(distances: Tensor, placement: Placement | None = None) -> float:
    """Estimate the dimension D near a row from its neighbors, whose number grows as distance^D."""
    k = distances.shape[1]
    if k < 2:
        return 1.0
    placement = placement or Placement(len(distances))
    sample = placement.sample(distances, _SAMPLE_ROWS)
    inner = sample[:, k // 2 - 1]
    growth = float(placement.median((sample[:, -1] / inner).masked_fill_(inner == 0, torch.nan)))
    if math.isnan(growth):
        return 1.0
    return min(max(math.log(k / (k // 2)) / max(math.log(growth), 1e-6), 1), 1000)


def dimension_across_gaps(
    distances: Tensor, first: int = 1, placement: Placement | None = None
) -> float:
    """Estimate D from the `distances` to neighbor `first` and on, whatever groups end among them.

    Among even rows, j times the log step from neighbor j to the next is exponential with mean 1/D.
    """
    placement = placement or Placement(len(distances))
    steps = placement.sample(distances, _SAMPLE_ROWS).log().diff()
    ranks = torch.arange(first, first + steps.shape[1], device=steps.device)
    median = float(placement.median(steps * ranks).nan_to_num(1)) if len(ranks) else 0.0
    return min(max(math.log(2) / max(median, 1e-6), 1), 100)


def shared_by_sorting(sets: Tensor, lines: Tensor, table: Tensor, work: Workspace) -> Tensor:
    """`count_shared` on any device. Unlike the CPU's shortcut, it allows repeats within a set."""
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
    """The CPU's shortcut: 32 rows at a time mark their members with a bit, to look them up."""
    (m, k), ours, positions, theirs = lines.shape, sets.numpy(), lines.numpy(), table.numpy()
    marks, shared = np.zeros(n, np.uint32), np.empty((m, k), np.uint8)
    bits = np.uint32(1) << np.arange(32, dtype=np.uint32)
    for rows in even_slices(m, len(bits)):
        own = ours[rows]
        members, mine = own.ravel(), bits[: len(own)]
        np.add.at(marks, members, mine.repeat(k + 1))
        found = marks.take(theirs.take(positions[rows], axis=0))
        found &= mine[:, None, None]
        shared[rows] = np.einsum("ijk->ij", (found != 0).view(np.uint8))
        marks[members] = 0
    return torch.from_numpy(shared)
