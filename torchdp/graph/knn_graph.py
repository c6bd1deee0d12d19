"""The shared-neighbor graph: how strongly each row is tied to each of its nearest rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdp.core.inputs import Array, to_host
from torchdp.core.result import Record
from torchdp.core.workspace import Workspace, even_slices
from torchdp.space.base import take

_GAP = 1.5  # the least factor between two consecutive distances that can end a list
_SURPRISE = 11  # and minus the log of its chance, were the rows spread evenly
_SAMPLE_ROWS = 20_000
_TABLE_BYTES = 2**25
_TABLE_ROWS = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class Graph(Record):
    """Directed ties, on the host. The tie between two rows is the sum of both directions."""

    indices: Array  # (n, K) int32, nearest first
    weights: Array  # (n, K) float32; 0 for a neighbor beyond a gap

    def matrix(self, weights: np.ndarray | None = None) -> sparse.csr_array:
        """Return the (n, n) matrix of these or other `weights`, without copying them."""
        return self._towards(self.indices, len(self.indices), weights)

    def plain(self, count: int) -> Graph:
        """Return the ties to each row's `count` nearest rows, all of weight 1."""
        weights = (self.weights[:, :count] > 0).astype(np.float32)
        return Graph(indices=np.ascontiguousarray(self.indices[:, :count]), weights=weights)

    def degrees(self) -> np.ndarray:
        """Return the sum of each row's ties."""
        incoming = np.ones(len(self.indices), np.float32) @ self.matrix()
        return self.weights.sum(1, dtype=np.float64) + incoming

    def crossing(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the start, the end and the weight of each directed tie between two groups."""
        short = labels.astype(np.min_scalar_type(labels.max()))  # so that they stay in the cache
        places = np.flatnonzero(short[self.indices] != short[:, None])
        places = places[self.weights.ravel()[places] > 0]
        ends, weights = self.indices.ravel()[places], self.weights.ravel()[places]
        return places // self.indices.shape[1], ends.astype(np.intp), weights.astype(np.float64)

    def between(self, labels: np.ndarray, weights: np.ndarray | None = None) -> sparse.csr_array:
        """Return the summed ties between groups. Those within one count twice, on the diagonal."""
        members = indicator(labels)
        reached = labels.astype(np.int32)[self.indices]
        directed = members.T.tocsr() @ self._towards(reached, members.shape[1], weights)
        return (directed + directed.T).astype(np.float64).tocsr()

    def to_groups(self, labels: np.ndarray) -> sparse.csr_array:
        """Return the (n, k) summed ties from each row to each group."""
        members, ties = indicator(labels), self.matrix()
        return (ties @ members + (members.T.tocsr() @ ties).T).tocsr()

    def _towards(self, ends: np.ndarray, size: int, weights: np.ndarray | None) -> sparse.csr_array:
        n, k = ends.shape
        starts = np.arange(n + 1, dtype=np.int32 if n * k < 2**31 else np.int64) * k
        values = self.weights if weights is None else weights
        return sparse.csr_array((values.ravel(), ends.ravel(), starts), shape=(n, size))


def shared_neighbor_graph(neighbors: Tensor, distances: np.ndarray, work: Workspace) -> Graph:
    """Tie each row to its neighbors by the Jaccard overlap of their lists, each with its own row.

    A group of fewer than K rows has strangers in its lists. Where the distances jump, the rest of
    the list therefore gets no weight.
    """
    n, k = neighbors.shape
    if not k:  # a lone row is tied to itself
        return Graph(indices=np.zeros((1, 1), np.int32), weights=np.ones((1, 1), np.float32))
    sets = torch.empty(n, k + 1, dtype=torch.int32, device=neighbors.device)
    sets[:, :k], sets[:, k] = neighbors, torch.arange(n, device=sets.device)
    indices = to_host(sets[:, :k]).copy()
    weights = _shared_on_host(sets.numpy()) if work.on_cpu else _shared_on_device(sets, work)
    weights /= 2 * (k + 1) - weights
    _cut_at_gaps(weights, distances)
    return Graph(indices=indices, weights=weights)


def local_dimension(distances: np.ndarray) -> float:
    """Estimate the dimension D near a row from its neighbors, whose number grows as distance^D."""
    k = distances.shape[1]
    sample = distances[:: -(-len(distances) // _SAMPLE_ROWS)]
    sample = sample[sample[:, max(k // 2 - 1, 0)] > 0]
    if k < 2 or not len(sample):
        return 1.0
    growth = np.median(np.log(sample[:, -1] / sample[:, k // 2 - 1]))
    return float(np.clip(np.log(k / (k // 2)) / max(growth, 1e-6), 1, 100))


def indicator(labels: np.ndarray) -> sparse.csr_array:
    """Return the (n, k) matrix with a 1 at each row's label."""
    n = len(labels)
    parts = np.ones(n, np.float32), labels.astype(np.int32), np.arange(n + 1, dtype=np.int32)
    return sparse.csr_array(parts, shape=(n, labels.max() + 1))


def contract(ties: sparse.csr_array, labels: np.ndarray) -> sparse.csr_array:
    """Sum a symmetric matrix of ties over the groups in `labels`."""
    members = indicator(labels)
    return members.T.tocsr() @ (ties @ members)


def row_maxima(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's largest stored value and its lowest column; -inf and -1 if it has none."""
    counts = np.diff(matrix.indptr)
    filled = counts > 0
    values, columns = np.full(len(counts), -np.inf), np.full(len(counts), -1)
    if matrix.nnz:
        starts = matrix.indptr[:-1][filled]
        largest = np.maximum.reduceat(matrix.data, starts)
        winners = matrix.data == np.repeat(largest, counts[filled])
        places = np.where(winners, matrix.indices, matrix.shape[1])
        values[filled], columns[filled] = largest, np.minimum.reduceat(places, starts)
    return values, columns


def _shared_on_device(sets: Tensor, work: Workspace) -> np.ndarray:
    """Count the members that each row's set shares with those of its first k members."""
    n, k = len(sets), sets.shape[1] - 1
    shared = np.empty((n, k), np.float32)
    for rows in work.slices(n, 20 * k * (k + 1), "graph"):
        own = sets[rows].to(work.device).sort(dim=1).values
        theirs = take(sets, sets[rows, :k].reshape(-1)).to(work.device).view(len(own), -1)
        places = torch.searchsorted(own, theirs).clamp_(max=k)
        found = (own.gather(1, places) == theirs).view(len(own), k, k + 1)
        del theirs, places
        shared[rows] = to_host(found.sum(2, dtype=torch.int16))
    return shared


def _shared_on_host(sets: np.ndarray) -> np.ndarray:
    """The CPU's shortcut: a few rows at a time mark their members in a table, to look them up."""
    n, k = len(sets), sets.shape[1] - 1
    step = min(max(_TABLE_BYTES // n, 1), _TABLE_ROWS)
    table, shared = np.zeros(step * n, np.uint8), np.empty((n, k), np.float32)
    for rows in even_slices(n, step):
        own = sets[rows]
        starts = np.arange(len(own))[:, None] * n
        table[own + starts] = 1
        theirs = sets.take(own[:, :k], axis=0) + starts[:, None]
        shared[rows] = np.einsum("ijk->ij", table.take(theirs))
        table[own + starts] = 0
    return shared


def _cut_at_gaps(weights: np.ndarray, distances: np.ndarray) -> None:
    """Among evenly spread rows, neighbor j + 1 is t times as far as j with chance t^(-D j)."""
    k = distances.shape[1]
    if k < 2:
        return
    least = np.exp(_SURPRISE / (local_dimension(distances) * np.arange(1, k)))
    least = np.maximum(least, _GAP).astype(np.float32)
    # Near-copies also end in a jump, but only to an ordinary distance.
    unusual = _GAP * np.median(distances[:, 0])
    jumps = (distances[:, 1:] > least * distances[:, :-1]) & (distances[:, 1:] > unusual)
    rows = np.flatnonzero(jumps.any(1))
    weights[rows, 1:] *= ~np.logical_or.accumulate(jumps[rows], axis=1)
