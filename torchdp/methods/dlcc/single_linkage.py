"""Single linkage on a symmetric similarity matrix: its maximum spanning forests."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.graph.union_find import UnionFind


class Edges(NamedTuple):
    """The edges of a maximum spanning forest, strongest first."""

    ends: np.ndarray  # (2, m)
    weights: np.ndarray  # (m,)


def components(n: int, ends: np.ndarray) -> np.ndarray:
    """Return the connected component of each of `n` rows under the edges `ends` (2, m)."""
    graph = scipy.sparse.coo_array((np.ones(ends.shape[1]), tuple(ends.astype(np.int32))), (n, n))
    return connected_components(graph, directed=False)[1].astype(np.int64)


class Linkage:
    """Z = (S + S') / 2, read a tile at a time; the matrix itself never leaves its device."""

    def __init__(self, work: Workspace, matrix: Tensor, min_size: int = 3) -> None:
        self.work, self.matrix, self.min_size = work, matrix, min_size
        self.n = len(matrix)
        self.row_tiles = list(work.slices(self.n, 6 * self.n * matrix.itemsize))
        self._kept: Tensor | None = None
        if work.reserve(matrix.nbytes):
            kept = torch.empty(self.n, self.n, dtype=matrix.dtype, device=work.device)
            for part in self.row_tiles:
                kept[part] = self.tile(part)
            self._kept = kept

    @cached_property
    def tree(self) -> Edges:
        return self.forest(np.zeros(self.n, dtype=np.int64))

    def forest(self, labels: np.ndarray) -> Edges:
        """Return each cluster's maximum spanning tree by Boruvka's rounds, O(n^2 log n) in all."""
        n, own = self.n, np.arange(self.n)
        ends, weights = np.empty((2, 0), dtype=np.int64), np.empty(0)
        component, clusters = own, self.work.upload(labels, torch.int32)
        while component.max() + 1 > len(np.unique(labels)):
            strongest, partners = self._strongest(
                clusters, self.work.upload(component, torch.int32)
            )
            # A strict order of the edges, the same from both ends, rules out cycles.
            low, high = np.minimum(own, partners), np.maximum(own, partners)
            order = np.lexsort((high, low, -strongest))
            order = order[np.isfinite(strongest[order])]
            picks = order[np.unique(component[order], return_index=True)[1]]
            picks = picks[np.unique(low[picks] * n + high[picks], return_index=True)[1]]
            ends = np.hstack([ends, [low[picks], high[picks]]])
            weights = np.append(weights, strongest[picks])
            component = components(n, ends)
        order = np.argsort(-weights, kind="stable")
        return Edges(ends[:, order], weights[order])

    def bridges(self, edges: Edges) -> tuple[np.ndarray, np.ndarray]:
        """Mark the bridges, which join two components of `min_size` rows or more.

        Also mark the edges that first bring a component to that size.
        """
        sets, sizes = UnionFind(self.n), [1] * self.n
        joined = np.empty((2, len(edges.weights)), dtype=np.int64)
        for at, (a, b) in enumerate(edges.ends.T.tolist()):
            small, large = sorted((sets.find(a), sets.find(b)), key=sizes.__getitem__)
            joined[:, at] = sizes[small], sizes[large]
            sets.union(small, into=large)
            sizes[large] += sizes[small]
        creates = (joined[1] < self.min_size) & (joined.sum(0) >= self.min_size)
        return joined[0] >= self.min_size, creates

    def tile(self, part: slice) -> Tensor:
        if self._kept is not None:
            return self._kept[part]
        return ((self.matrix[part] + self.matrix[:, part].T) / 2).to(self.work.device)

    def _strongest(self, clusters: Tensor, component: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Return the weight and far end of each row's strongest edge out of its component."""
        found = []
        for part in self.row_tiles:
            mask = (clusters[part, None] != clusters) | (component[part, None] == component)
            found.append(self.tile(part).masked_fill(mask, -torch.inf).max(1))
        values, partners = (to_host(torch.cat(each)) for each in zip(*found))
        return values.astype(np.float64), partners
