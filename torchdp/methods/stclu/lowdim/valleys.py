"""Clusters of any shape, in up to three dimensions: basins merge unless a valley parts them.

Two things mark a valley. The *neck* is the cross-section between two clusters, as a share of the
widest cross-section inside the narrower one. The *dip* is how far the log density falls from the
thinner cluster's core to their border.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.knn_graph import ONE, local_dimension
from torchdp.graph.sums import sum_rows_by_key
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.hierarchy import Basins

_EVEN_SCATTER = 1.4  # the interquartile range of D log(d1 / d4) among independently drawn rows


class Valleys(NamedTuple):
    merges: np.ndarray  # (M, 2) of all basins that a path of edges connects
    n_level: int  # the first so many merges cross no valley


def merge_across_valleys(basins: Basins, distances: Tensor, context: Context) -> Valleys:
    """Order the merges of `basins`, given the distances behind the graph."""
    terrain = _Terrain(basins, distances, context)
    first = terrain.merge(lambda: terrain.neck() >= context.config.open_neck)
    second = terrain.merge(lambda: ~terrain.is_valley())
    third = terrain.merge(lambda: np.ones(len(terrain.left), bool), by_neck=True)
    return Valleys(np.concatenate([first, second, third]), len(first) + len(second))


class _Terrain:
    """Sums over each cluster and over each border between two, kept up to date as they merge.

    The sums over rows and edges are taken on the device, and the merges run on the host.
    """

    def __init__(self, basins: Basins, distances: Tensor, context: Context) -> None:
        self.config, self.k, n = context.config, distances.shape[1], basins.size
        dimension = local_dimension(distances)
        usual = float(distances[:, -1].median()) or float(distances.amax()) or 1
        distances = (distances / usual).clamp_(1e-12, 1e12).float()
        kept = context.graph.weights > 0
        count = kept.sum(1).float()
        radius = (distances * kept).sum(1) / count * (self.k / count) ** (1 / dimension)
        height = radius.log_().mul_(-dimension).clamp_(-30, 30)
        # Rows on a lattice scatter less than random ones, so a smaller dip is significant.
        ratios = to_host(distances[:, 0] / distances[:, min(3, self.k - 1)])
        quartiles = np.percentile(np.log(ratios), [25, 75])
        self.scatter = np.clip(np.ptp(quartiles) * dimension / _EVEN_SCATTER, 0.3, 1)

        pairs, sums = _edge_sums(basins, distances, height, context)
        left, right = np.divmod(pairs, n)
        volume, section = (
            np.bincount(left, each, n) + np.bincount(right, each, n) for each in sums[[0, 2]]
        )
        outer = (left != right) & (sums[0] > 0)
        self.left, self.right, self.borders = left[outer], right[outer], sums[:, outer]
        self.width = self.config.basin_width * section
        weight = (2 * height).exp_()  # so that noise around a cluster is ignored
        values = torch.stack([torch.ones_like(weight), weight * height, weight], 1)
        self.clusters = np.vstack([volume, to_host(sum_rows_by_key(basins.of_row, values)[1]).T])

    def neck(self) -> np.ndarray:
        return self.borders[2] / np.minimum(self.width[self.left], self.width[self.right])

    def is_valley(self) -> np.ndarray:
        _, edges, section, summed_height = self.borders
        _, size, summed_core, weight = self.clusters
        core, neck, config = summed_core / weight, self.neck(), self.config
        dip = np.minimum(core[self.left], core[self.right]) - summed_height / section
        smaller = np.minimum(size[self.left], size[self.right])
        error = self.scatter * np.sqrt(1 / (self.k + config.rows_per_edge * edges) + 2 / smaller)
        deep = dip - config.neck_in_dip * np.log(neck) > config.dip_errors * error
        return (neck < config.closed_neck) | ((neck < config.open_neck) & deep)

    def merge(self, allowed: Callable[[], np.ndarray], *, by_neck: bool = False) -> np.ndarray:
        """Merge, in rounds, the pairs that are each other's best among the `allowed` borders."""
        n = len(self.width)
        ceilings, merges, necks = np.full(n, np.inf), [np.empty((0, 2), np.int64)], [np.empty(0)]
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
            gone, kept = right[mutual], left[mutual]
            # No merge ranks before those that built its two sides.
            ceilings[kept] = np.minimum(neck[mutual], np.minimum(ceilings[gone], ceilings[kept]))
            merges.append(np.column_stack([gone, kept]))
            necks.append(ceilings[kept])
            self._join(gone, kept, self.borders[2, open_[mutual]])
        return np.concatenate(merges)[np.argsort(-np.concatenate(necks), kind="stable")]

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


def _edge_sums(
    basins: Basins, distances: Tensor, height: Tensor, context: Context
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of basins that edges join, as ``low * B + high``, and four sums for each.

    They are the edges' weights: times closeness, alone, times density, and times that and height.
    """
    near, keys, tables = distances[:, :5].mean(1), [], []
    for part in context.graph.edges().tiles(context.work, 128):
        (a, b), (near_a, near_b) = part.labelled(basins.of_row), part.labelled(near)
        (height_a, height_b), weights = part.labelled(height), part.weights.float() / ONE
        closeness = (distances[part.starts].square_() / (-4 * near_a * near_b)).exp_() + 1e-6
        flow = weights * height_a.minimum(height_b).exp_()
        values = torch.stack(
            [weights * closeness, weights, flow, flow * (height_a + height_b) / 2], 2
        )
        pairs = torch.add(a.maximum(b), a.minimum(b), alpha=basins.size)
        pairs, sums = sum_rows_by_key(pairs.flatten(), values.view(-1, 4))
        keys.append(to_host(pairs))
        tables.append(to_host(sums))
    distinct, inverse = np.unique(np.concatenate(keys), return_inverse=True)
    return distinct, np.array([np.bincount(inverse, each) for each in np.concatenate(tables).T])
