"""Clusters of any shape, in up to three dimensions: basins merge unless a valley parts them.

Two things mark a valley. The *neck* is the cross-section between two clusters, as a share of the
widest cross-section inside the narrower one. The *dip* is how far the log density falls from the
thinner cluster's core to their border.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchdp.graph.knn_graph import Graph, local_dimension
from torchdp.methods.stclu.hierarchy import MergeLog
from torchdp.methods.stclu.moments import Basins

_OPEN_NECK = 0.5  # wider than this is no valley, whatever the dip
_CLOSED_NECK = 0.06  # narrower than this is one, whatever the dip
_NECK_IN_DIP = 0.1
_STANDARD_ERRORS = 4.5
_ROWS_PER_TIE = 0.15  # about how many independent rows a unit of tie across a border stands for
_BASIN_WIDTH = 0.1  # a basin has no inner border to measure; this share of its ties stands in
_EVEN_SCATTER = 1.4  # the interquartile range of D log(d1 / d4) among independently drawn rows


class Valleys(NamedTuple):
    merges: np.ndarray  # (M, 2) of all basins that a path of ties connects
    n_level: int  # the first so many merges cross no valley


def merge_across_valleys(graph: Graph, distances: np.ndarray, basins: Basins) -> Valleys:
    """Order the merges of `basins`, given the distances behind `graph`."""
    terrain = _Terrain(graph, distances, basins.of_row, basins.ties)
    first = terrain.merge(lambda: terrain.neck() >= _OPEN_NECK)
    second = terrain.merge(lambda: ~terrain.is_valley())
    third = terrain.merge(lambda: np.ones(len(terrain.left), bool), by_neck=True)
    return Valleys(np.concatenate([first, second, third]), len(first) + len(second))


class _Terrain:
    """Sums over each cluster and over each border between two, kept up to date as they merge."""

    def __init__(
        self, graph: Graph, distances: np.ndarray, basins: np.ndarray, ties: sparse.csr_array
    ) -> None:
        self.k = k = distances.shape[1]
        dimension = local_dimension(distances)
        usual = np.median(distances[:, -1]) or distances.max() or 1
        distances = np.clip(distances / usual, 1e-12, 1e12).astype(np.float32)
        kept = graph.weights > 0
        count = kept.sum(1)
        radius = (distances * kept).sum(1) / count * (k / count) ** (1 / dimension)
        height = np.clip(-dimension * np.log(radius), -30, 30).astype(np.float32)
        # Rows on a lattice scatter less than random ones, so a smaller dip is significant.
        quartiles = np.percentile(np.log(distances[:, 0] / distances[:, min(3, k - 1)]), [25, 75])
        self.scatter = np.clip(np.ptp(quartiles) * dimension / _EVEN_SCATTER, 0.3, 1)

        near = distances[:, :5].mean(1)
        closeness = np.exp(-(distances**2) / (4 * near[:, None] * near[graph.indices])) + 1e-6
        order = graph.between(basins, graph.weights * closeness)
        flow = graph.weights * np.exp(np.minimum(height[:, None], height[graph.indices]))
        section = graph.between(basins, flow)
        flow *= (height[:, None] + height[graph.indices]) / 2
        pairs = sparse.triu(order, 1).tocoo()
        self.left, self.right = pairs.row.astype(np.int64), pairs.col.astype(np.int64)
        sums = order, ties, section, graph.between(basins, flow)
        self.borders = np.array([self._on_borders(each) for each in sums])

        self.width = _BASIN_WIDTH * section.sum(1)
        weight = np.exp(2 * height.astype(np.float64))  # so that noise around a cluster is ignored
        self.clusters = np.array(
            [order.sum(1), *(np.bincount(basins, w) for w in (None, weight * height, weight))]
        )

    def neck(self) -> np.ndarray:
        return self.borders[2] / np.minimum(self.width[self.left], self.width[self.right])

    def is_valley(self) -> np.ndarray:
        _, tie, section, summed_height = self.borders
        _, size, summed_core, weight = self.clusters
        core, neck = summed_core / weight, self.neck()
        dip = np.minimum(core[self.left], core[self.right]) - summed_height / section
        smaller = np.minimum(size[self.left], size[self.right])
        error = self.scatter * np.sqrt(1 / (self.k + _ROWS_PER_TIE * tie) + 2 / smaller)
        deep = dip - _NECK_IN_DIP * np.log(neck) > _STANDARD_ERRORS * error
        return (neck < _CLOSED_NECK) | ((neck < _OPEN_NECK) & deep)

    def merge(self, allowed: Callable[[], np.ndarray], *, by_neck: bool = False) -> np.ndarray:
        """Merge, in rounds, the pairs that are each other's best among the `allowed` borders."""
        n = len(self.width)
        log = MergeLog(n)
        while len(open_ := np.flatnonzero(allowed())):
            neck, volume = self.neck()[open_], self.clusters[0]
            left, right = self.left[open_], self.right[open_]
            strength = neck if by_neck else self.borders[0, open_] / (volume[left] * volume[right])
            # Ties are broken at random, or equal borders along a grid would merge one a round.
            mixed = (left * 2654435761 + right * 40503) % 1000003
            rank = np.empty(len(open_), np.int64)
            rank[np.lexsort((mixed, -strength))] = np.arange(len(open_))
            best = np.full(n, len(open_))
            np.minimum.at(best, left, rank)
            np.minimum.at(best, right, rank)
            mutual = (best[left] == rank) & (best[right] == rank)
            log.add(right[mutual], left[mutual], neck[mutual])
            self._join(right[mutual], left[mutual], self.borders[2, open_[mutual]])
        return log.ordered()

    def _join(self, gone: np.ndarray, kept: np.ndarray, section: np.ndarray) -> None:
        n = len(self.width)
        self.clusters[:, kept] += self.clusters[:, gone]
        self.width[kept] = np.maximum(section, np.maximum(self.width[kept], self.width[gone]))
        holder = np.arange(n)
        holder[gone] = kept
        left, right = holder[self.left], holder[self.right]
        outer = left != right
        keys = (np.minimum(left, right) * n + np.maximum(left, right))[outer]
        keys, inverse = np.unique(keys, return_inverse=True)
        self.left, self.right = np.divmod(keys, n)
        self.borders = np.array([np.bincount(inverse, sums[outer]) for sums in self.borders])

    def _on_borders(self, sums: sparse.csr_array) -> np.ndarray:
        sums.sort_indices()
        return np.ravel(sums[self.left, self.right]) if len(self.left) else np.empty(0)
