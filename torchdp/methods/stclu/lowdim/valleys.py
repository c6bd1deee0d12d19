"""Clusters of any shape, in up to three dimensions: basins merge unless a valley parts them.

Three things add to a valley's depth. The *dip* is how far the log density falls from the thinner
cluster's core to their border. The *neck* is the cross-section between two clusters, as a share of
the usual one inside the narrower. The *overlap* is the mean weight of the edges across the border:
it is low where they reach over a valley too narrow to show in the density.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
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
#: How much a narrow neck adds to a depth. More cuts bridges, and thin curves.
_NECK_IN_DEPTH = 0.3
#: How much a low overlap does. More parts the arms of a spiral, and the fringe of a cloud.
_OVERLAP_IN_DEPTH = 1.45
#: The overlap that adds nothing. Higher finds shallower valleys.
_LEVEL_OVERLAP = 0.285
#: Standard errors that a depth must exceed, times the root of the log of the number of rows.
_DEPTH_ERRORS = 2.7
#: About how many independent rows an edge across a border stands for.
_ROWS_PER_EDGE = 0.13
#: By how much a depth must fall short of that in each stage of merges.
_MARGINS = (2, 1, 0)
#: The dip and overlap that bear out two of the outward test's centers. Lower admits ripples.
_TREE_THINNING = 0.05


class Valleys(NamedTuple):
    merges: np.ndarray  # (M, 2) of all basins that a path of edges connects
    n_level: int  # the first so many merges cross no valley


def merge_across_valleys(basins: Basins, distances: Tensor, axes: int, context: Context) -> Valleys:
    """Order the merges of `basins`, given the distances behind the graph and the axes they span.

    The surest merges come first, so that a doubtful border is judged when it is longest.
    """
    terrain = _Terrain(basins, distances, context)
    errors = _DEPTH_ERRORS * _scatter(distances, axes) * math.sqrt(math.log(context.n_rows))
    if axes == 1:  # there the spacings test each border, and better
        errors = 0
    stages = [terrain.merge(partial(terrain.is_level, errors, margin)) for margin in _MARGINS]
    return terrain.completed(np.concatenate(stages))


def merge_within(
    labels: np.ndarray, basins: Basins, distances: Tensor, context: Context
) -> Valleys:
    """Order the merges of `basins` so that those with the same `labels` (B,) come first."""
    terrain = _Terrain(basins, distances, context)
    return terrain.completed(terrain.merge(lambda: labels[terrain.left] == labels[terrain.right]))


def count_parted(trees: Basins, distances: Tensor, context: Context) -> int:
    """Return how many `trees` are left if those merge between which the rows hardly thin out."""
    terrain = _Terrain(trees, distances, context)
    return trees.size - len(terrain.merge(lambda: terrain.thinning() < _TREE_THINNING))


def _scatter(distances: Tensor, axes: int) -> float:
    """Rows on a lattice scatter less than random ones, so a smaller depth is significant."""
    nearest = to_host(distances[:, [0, min(3, distances.shape[1] - 1)]]).astype(np.float64)
    ratios = -np.diff(np.log(nearest.clip(min=1e-300)))
    spread = np.ptp(np.percentile(ratios, [25, 75])) * (1 + 2 / math.sqrt(len(ratios)))  # at most
    return float(np.clip(spread * axes / _EVEN_SCATTER, 0.3, 1))


class _Terrain:
    """Sums over each cluster and over each border between two, kept up to date as they merge.

    The sums over rows and edges are taken on the device, and the merges run on the host.
    """

    def __init__(self, basins: Basins, distances: Tensor, context: Context) -> None:
        self.k, n = distances.shape[1], basins.size
        dimension = local_dimension(distances)
        usual = float(distances[:, -1].median()) or float(distances.amax()) or 1
        distances = (distances / usual).clamp_(1e-12, 1e12).float()
        kept = context.graph.weights > 0
        count = kept.sum(1).float()
        radius = (distances * kept).sum(1) / count * (self.k / count) ** (1 / dimension)
        height = radius.log_().mul_(-dimension).clamp_(-30, 30)

        pairs, sums = _edge_sums(basins, distances, height, context)
        left, right = np.divmod(pairs, n)
        volume, section = (
            np.bincount(left, each, n) + np.bincount(right, each, n) for each in sums[[0, 2]]
        )
        outer = (left != right) & (sums[0] > 0)
        self.left, self.right, self.borders = left[outer], right[outer], sums[:, outer]
        # A core's height leaves out the noise around it. Whole lists weigh the rows, since one that
        # ends early can be far too high.
        weight = distances.mean(1).log_().mul_(-dimension).clamp_(-30, 30).exp_()
        values = torch.stack([torch.ones_like(weight), weight * height, weight], 1)
        size, *cores = to_host(sum_rows_by_key(basins.of_row, values)[1]).T.astype(np.float64)
        width, say = np.log(context.config.basin_width * section + 1e-300), (size / 2) ** 2
        self.clusters = np.vstack([volume, size, *cores, say * width, say])

    def neck(self) -> np.ndarray:
        """The log of each border's neck."""
        width = self.clusters[4] / self.clusters[5]
        return np.log(self.borders[2]) - np.minimum(width[self.left], width[self.right])

    def thinning(self) -> np.ndarray:
        """What the dip and the overlap add to each border's depth."""
        _, weight, section, summed_height, edges = self.borders
        core = self.clusters[2] / self.clusters[3]
        dip = np.minimum(core[self.left], core[self.right]) - summed_height / section
        return dip - _OVERLAP_IN_DEPTH * np.log(weight / edges / _LEVEL_OVERLAP)

    def is_level(self, errors: float, margin: float) -> np.ndarray:
        """Whether each border's depth is `margin` short of so many standard `errors`."""
        edges, size = self.borders[4], self.clusters[1]
        depth = self.thinning() - _NECK_IN_DEPTH * self.neck()
        smaller = np.minimum(size[self.left], size[self.right])
        error = np.sqrt(1 / (self.k + _ROWS_PER_EDGE * edges) + 1 / smaller)
        return depth + margin < errors * error

    def completed(self, merges: np.ndarray) -> Valleys:
        """Go on from `merges` across the valleys, the widest necks first."""
        rest = self.merge(lambda: np.ones(len(self.left), bool), by_neck=True)
        return Valleys(np.concatenate([merges, rest]), len(merges))

    def merge(self, allowed: Callable[[], np.ndarray], *, by_neck: bool = False) -> np.ndarray:
        """Merge, in rounds, the pairs that are each other's best among the `allowed` borders."""
        n = self.clusters.shape[1]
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
        n = self.clusters.shape[1]
        # The usual cross-section is a mean over past borders, in which those of large halves lead.
        say = np.minimum(self.clusters[1, gone], self.clusters[1, kept]) ** 2
        self.clusters[:, kept] += self.clusters[:, gone]
        self.clusters[4:, kept] += [say * np.log(section), say]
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
    """Return the pairs of basins that edges join, as ``low * B + high``, and five sums for each.

    They are the edges' weights: times closeness, alone, times density, and times that and height;
    and the number of edges.
    """
    near, keys, tables = distances[:, :5].mean(1), [], []
    for part in context.graph.edges().tiles(context.work, 128):
        (a, b), (near_a, near_b) = part.labelled(basins.of_row), part.labelled(near)
        (height_a, height_b), weights = part.labelled(height), part.weights.float() / ONE
        closeness = (distances[part.starts].square_() / (-4 * near_a * near_b)).exp_() + 1e-6
        lower = height_a.minimum(height_b)
        flow = weights * lower.exp()
        values = torch.stack([weights * closeness, weights, flow, flow * lower, weights.sign()], 2)
        pairs = torch.add(a.maximum(b), a.minimum(b), alpha=basins.size)
        pairs, sums = sum_rows_by_key(pairs.flatten(), values.view(-1, 5))
        keys.append(to_host(pairs))
        tables.append(to_host(sums))
    distinct, inverse = np.unique(np.concatenate(keys), return_inverse=True)
    return distinct, np.array([np.bincount(inverse, each) for each in np.concatenate(tables).T])
