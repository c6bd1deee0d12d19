"""Single linkage on a symmetric similarity matrix, and the DC score that rests on it (IV-B)."""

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


class Edges(NamedTuple):
    """The edges of a maximum spanning forest, strongest first."""

    ends: np.ndarray  # (2, m)
    weights: np.ndarray  # (m,)


def components(n: int, ends: np.ndarray) -> np.ndarray:
    """Return the connected component of each of `n` rows under the edges `ends` (2, m)."""
    links = scipy.sparse.coo_array((np.ones(ends.shape[1]), tuple(ends.astype(np.int32))), (n, n))
    return connected_components(links, directed=False)[1].astype(np.int64)


class Linkage:
    """Z = (S + S') / 2, read a tile at a time; the matrix itself never leaves its device."""

    def __init__(self, work: Workspace, matrix: Tensor, min_size: int = 3) -> None:
        self.work, self.matrix, self.min_size = work, matrix, min_size
        self.n = len(matrix)
        self._parts = list(work.slices(self.n, 6 * self.n * matrix.itemsize))
        self._kept: Tensor | None = None
        if work.reserve(matrix.nbytes):
            kept = torch.empty(self.n, self.n, dtype=matrix.dtype, device=work.device)
            for part in self._parts:
                kept[part] = self._rows(part)
            self._kept = kept

    @cached_property
    def tree(self) -> Edges:
        return self.forest(np.zeros(self.n, dtype=np.int64))

    def forest(self, labels: np.ndarray) -> Edges:
        """Return each cluster's maximum spanning tree by Boruvka's rounds, O(n^2 log n) in all."""
        n, own = self.n, np.arange(self.n)
        ends, weights = np.empty((2, 0), dtype=np.int64), np.empty(0)
        pieces, clusters = own, self.work.upload(labels, torch.int32)
        while pieces.max() + 1 > len(np.unique(labels)):
            strongest, partners = self._strongest(clusters, self.work.upload(pieces, torch.int32))
            # A strict order of the edges, the same from both ends, rules out cycles among ties.
            low, high = np.minimum(own, partners), np.maximum(own, partners)
            order = np.lexsort((high, low, -strongest))
            order = order[np.isfinite(strongest[order])]
            picks = order[np.unique(pieces[order], return_index=True)[1]]
            picks = picks[np.unique(low[picks] * n + high[picks], return_index=True)[1]]
            ends = np.hstack([ends, [low[picks], high[picks]]])
            weights = np.append(weights, strongest[picks])
            pieces = components(n, ends)
        order = np.argsort(-weights, kind="stable")
        return Edges(ends[:, order], weights[order])

    def bridges(self, edges: Edges) -> tuple[np.ndarray, np.ndarray]:
        """Mark the edges that join two parts of `min_size` rows, and those that make a new one."""
        parent, sizes = list(range(self.n)), [1] * self.n
        joined = np.empty((2, len(edges.weights)), dtype=np.int64)

        def root(row: int) -> int:
            while parent[row] != row:  # union by size keeps these chains short
                row = parent[row]
            return row

        for at, (a, b) in enumerate(edges.ends.T.tolist()):
            small, large = sorted((root(a), root(b)), key=sizes.__getitem__)
            joined[:, at] = sizes[small], sizes[large]
            parent[small], sizes[large] = large, sizes[large] + sizes[small]
        founding = (joined[1] < self.min_size) & (joined.sum(0) >= self.min_size)
        return joined[0] >= self.min_size, founding

    def dc(self, labels: np.ndarray) -> float:
        """Return DC (Eq. 20) of `labels` in 0..k-1. Rows labelled -1 add nothing to it."""
        if self.n == 1:
            return 0.0
        labels = labels + 1
        bars, inner = self._cores(labels)
        weakest = float(self.tree.weights[-1])
        sums, counts, nearest, outer_sums, outer_counts = list(
            self._pools(labels, bars, inner, weakest)
        )
        sums, counts = np.where(inner, sums, nearest), np.where(inner, counts, 1)
        sizes = np.bincount(labels)

        def mean(totals: np.ndarray, terms: np.ndarray, otherwise: float) -> np.ndarray:
            totals, terms = np.bincount(labels, totals), np.bincount(labels, terms)
            return np.where(terms > 0, totals / np.maximum(terms, 1), otherwise)

        between = mean(outer_sums + weakest * (outer_counts == 0), outer_counts.clip(min=1), 0)
        return float((sizes * (mean(sums, counts, 1) - between))[1:].sum() / self.n)

    def _rows(self, part: slice) -> Tensor:
        if self._kept is not None:
            return self._kept[part]
        return ((self.matrix[part] + self.matrix[:, part].T) / 2).to(self.work.device)

    def _strongest(self, clusters: Tensor, pieces: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's strongest link to another piece of its cluster, and where it leads."""
        found = []
        for part in self._parts:
            barred = (clusters[part, None] != clusters) | (pieces[part, None] == pieces)
            found.append(self._rows(part).masked_fill(barred, -torch.inf).max(1))
        values, places = (to_host(torch.cat(each)) for each in zip(*found))
        return values.astype(np.float64), places

    def _cores(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each cluster's eta, and which rows are not its outliers.

        Build the tree strongest edge first. Eta is the last edge that makes a part of `min_size`
        rows or joins two; all later ones only attach outliers.
        """
        edges = self.forest(labels)
        last = np.full(labels.max() + 1, -1)
        tiny = np.bincount(labels)[labels[edges.ends[0]]] < self.min_size
        deciding = np.flatnonzero(np.logical_or(*self.bridges(edges)) | tiny)
        np.maximum.at(last, labels[edges.ends[0, deciding]], deciding)
        bars = np.append(edges.weights, np.inf)[last]
        pieces = components(self.n, edges.ends[:, edges.weights >= bars[labels[edges.ends[0]]]])
        inner = np.bincount(pieces)[pieces] >= np.minimum(
            self.min_size, np.bincount(labels)[labels]
        )
        return bars, inner

    def _pools(
        self, labels: np.ndarray, bars: np.ndarray, inner: np.ndarray, weakest: float
    ) -> np.ndarray:
        """Return five terms for each row: two sums with their counts, and its nearest core row."""
        upload, dtype = self.work.upload, self.matrix.dtype
        clusters, core, floors = (
            upload(labels, torch.int32),
            upload(inner),
            upload(bars[labels], dtype),
        )
        terms = []
        for part in self._parts:
            tile, same = self._rows(part), clusters[part, None] == clusters
            outside = ~same & (tile >= weakest)
            same &= core
            same[:, part].diagonal().fill_(False)
            nearest = tile.masked_fill(~same, -torch.inf).amax(1)
            same &= tile >= floors[part, None]
            within, between = ([(tile * m).sum(1), m.sum(1).to(dtype)] for m in (same, outside))
            terms.append(torch.stack([*within, nearest, *between]))
        return to_host(torch.cat(terms, 1)).astype(np.float64)
