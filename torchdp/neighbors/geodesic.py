"""Shortest paths through the neighbor graph, which follow the surface that the rows lie on."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components, dijkstra
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.neighbors.exact import exact_neighbors, nearest_columns
from torchdp.neighbors.lists import Lists
from torchdp.space.base import Index, Space, take
from torchdp.space.duplicates import distinct_rows, restricted
from torchdp.space.precomputed import Precomputed

_EDGE_BYTES = 64


class GeodesicSpace(Space):
    """The graph joins each distinct row to its `n_neighbors` nearest, or to all within `radius`.

    Rows that no path joins lie at the length of the longest path plus their base distance. That is
    further than any joined pair, and keeps the triangle inequality. All paths are found at once, by
    Dijkstra's algorithm on the host, in O(n^2 log n) time and an n-by-n array.
    """

    def __init__(self, base: Space, n_neighbors: int | None, radius: float | None) -> None:
        work = base.work
        super().__init__(work, base.n_rows, base.n_cols, base.dtype)
        self.unit = base.unit
        distinct = distinct_rows(base)
        n = len(distinct)
        self._held = n * n * self.dtype.itemsize
        work.require(self._held, f"The geodesic matrix of {n:,} distinct rows", "fit on a sample")
        self._count = None if n_neighbors is None else min(n_neighbors, n)
        self._radius = 0.0 if radius is None else radius / base.unit
        if n < base.n_rows:
            self._row_map = self._col_map = work.upload(distinct.inverse)
        self._base = base = restricted(base, distinct.first)
        matrix, self._longest = _all_paths(base, self._graph())
        self._paths = Precomputed(torch.from_numpy(matrix), work)
        self._links: Lists | None = None  # of query rows: their edges into the graph
        self.pair_bytes = self._paths.pair_bytes

    def with_queries(self, new_rows: Tensor, name: str = "new_x") -> GeodesicSpace:
        """New rows enter the graph as fitted ones do, and no path leads through them."""
        queries = self._with_rows(len(new_rows))
        base = queries._base = self._base.with_queries(new_rows, name)
        if self._count is None and base.n_rows:
            counts = torch.zeros(base.n_rows + 1, dtype=torch.int64, device=self.work.device)
            for rows, cols in base.tiles(9):
                counts[rows] += (base.distances(rows, cols) <= self._radius).sum(1)
            links = nearest_columns(base, max(1, int(counts.amax())))
            links.distances.add_((links.distances > self._radius).to(self.dtype) * self._longest)
        else:
            links = nearest_columns(base, self._count or 1)
        queries._links = links
        queries.pair_bytes = self._paths.pair_bytes * (links.indices.shape[1] + 1)
        return queries

    def row_keys(self) -> Tensor:
        return take(self._base.row_keys(), self.stored_rows(slice(None)))

    def distances(self, rows: Index, cols: Index) -> Tensor:
        rows, cols = self.stored_rows(rows), self.stored_cols(cols)
        if self._links is None:
            return self._paths.distances(rows, cols).to(self.dtype)
        steps, entries = (take(each, rows) for each in self._links)
        onward = self._paths.distances(entries.flatten(), cols).to(self.dtype)
        return onward.unflatten(0, entries.shape).add_(steps[:, :, None]).amin(1)

    def _graph(self) -> scipy.sparse.csr_matrix:
        """Each edge in both directions. Edges of length 0 are stored like any other."""
        n = self._base.n_rows
        if self._count is None or n == 1:
            heads, tails, lengths = self._edges_within_radius()
        else:
            k = min(self._count, n - 1)
            self._check_edges(2 * n * k)
            lengths, tails = (to_host(each).ravel() for each in exact_neighbors(self._base, k))
            heads = np.repeat(np.arange(n), k)
        order = np.argsort(np.tile(lengths, 2), kind="stable")  # the shorter direction counts
        keys, at = np.unique(np.r_[heads * n + tails, tails * n + heads][order], return_index=True)
        ends = tuple(each.astype(np.int32) for each in np.divmod(keys, n))
        weights = np.tile(lengths, 2)[order[at]].astype(np.float64)
        return scipy.sparse.csr_matrix((weights, ends), shape=(n, n))

    def _edges_within_radius(self) -> list[np.ndarray]:
        found, count = [], 0
        for rows, cols in self._base.tiles(1, "neighbors"):
            tile = to_host(self._base.distances(rows, cols))
            heads, tails = np.nonzero(tile <= self._radius)
            found.append((heads + rows.start, tails + cols.start, tile[heads, tails]))
            count += len(heads)
            self._check_edges(count)
        return [np.concatenate(parts) for parts in zip(*found)]

    def _check_edges(self, count: int) -> None:
        what = f"The geodesic matrix with a graph of {count:,} edges or more"
        self.work.require(self._held + _EDGE_BYTES * count, what, "lower n_neighbors or radius")


def _all_paths(base: Space, graph: scipy.sparse.csr_matrix) -> tuple[np.ndarray, float]:
    """Return the matrix of distances, and the longest path that the graph holds."""
    n = base.n_rows
    matrix = np.empty((n, n), np.float64 if base.dtype == torch.float64 else np.float32)
    longest = 0.0
    for rows in base.work.slices(n, 16 * n, "shortest paths"):
        paths = matrix[rows] = dijkstra(graph, indices=np.arange(rows.start, rows.stop))
        longest = max(longest, float(paths.max(where=paths < np.inf, initial=0)))
    if connected_components(graph, directed=False, return_labels=False) > 1:
        for rows, cols in base.tiles(9):
            block = matrix[rows, cols]
            np.add(to_host(base.distances(rows, cols)), longest, out=block, where=np.isinf(block))
    return matrix, longest
