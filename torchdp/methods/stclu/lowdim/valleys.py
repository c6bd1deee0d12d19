"""Clusters of any shape, in up to three dimensions: basins merge unless a valley parts them.

Three things add to a valley's depth. The *dip* is how far the log density falls from the thinner
cluster's core to their border. The *neck* is the cross-section between two clusters, as a share of
the usual one inside the narrower. The *overlap* is the mean weight of the edges across the border:
it is low where they reach over a valley too narrow to show in the density.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.graph import Graph
from torchdp.graph.knn_graph import ONE
from torchdp.graph.neighborhoods import Neighborhoods
from torchdp.graph.sums import sum_rows_by_key
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.hierarchy import Basins

_EVEN_SCATTER = 1.4  # the interquartile range of D log(d1 / d4) among independently drawn rows


def merge_across_valleys(
    basins: Basins, lists: Neighborhoods, graph: Graph, axes: np.ndarray, config: Config
) -> tuple[np.ndarray, np.ndarray]:
    """Return the merges (M, 2) of all connected basins, and how many (B,) valleys keep apart.

    The surest merges come first, so that a doubtful border is judged when it is longest.
    """
    terrain = _Terrain(basins, lists, graph, config)
    errors = config.depth_errors * _scatter(lists, axes) * np.sqrt(np.log(lists.sets.sizes))
    errors *= axes > 1  # along a line the spacings test each border, and better
    level = np.concatenate(
        [terrain.merge(partial(terrain.is_level, errors, margin)) for margin in (2, 1, 0)]
    )
    return terrain.completed(level), terrain.count_after(level)


def merge_within(
    labels: np.ndarray, basins: Basins, lists: Neighborhoods, graph: Graph, config: Config
) -> np.ndarray:
    """Order the merges of `basins` so that those with the same `labels` come first."""
    terrain = _Terrain(basins, lists, graph, config)
    return terrain.completed(terrain.merge(lambda: labels[terrain.left] == labels[terrain.right]))


def count_parted(trees: Basins, lists: Neighborhoods, graph: Graph, config: Config) -> np.ndarray:
    """Count the `trees` (B,) that are left if those merge between which rows hardly thin out."""
    terrain = _Terrain(trees, lists, graph, config)
    return terrain.count_after(terrain.merge(lambda: terrain.thinning() < config.outward_thinning))


def _scatter(lists: Neighborhoods, axes: np.ndarray) -> np.ndarray:
    """Rows on a lattice scatter less than random ones, so a smaller depth is significant."""
    nearest = to_host(torch.stack([lists.column(0), lists.column(3)])).astype(np.float64)
    (ratios,) = np.diff(np.log(nearest.clip(min=1e-300)), axis=0)
    spread = np.array(
        [np.ptp(np.percentile(ratios[span], [25, 75])) for span in lists.sets.spans()]
    )
    spread *= 1 + 2 / np.sqrt(lists.sets.sizes)  # at most
    return np.clip(spread * axes / _EVEN_SCATTER, 0.3, 1)


class _Terrain:
    """Sums over each cluster and over each border between two, kept up to date as they merge.

    The sums over rows and edges are taken on the device, and the merges run on the host.
    """

    def __init__(self, basins: Basins, lists: Neighborhoods, graph: Graph, config: Config) -> None:
        self.config, self.sets, self.k, n = config, basins.sets, lists.counts, basins.sets.n
        sets, radii = lists.sets, lists.distances[:, -1]
        dimension, usual = sets.each(lists.dimension), sets.median(radii)
        usual = usual.where(usual > 0, sets.padded(radii, 0).amax(1)).clamp_(min=1e-30)
        distances = (lists.distances / sets.each(usual)[:, None]).clamp_(1e-12, 1e12).float()
        kept = graph.lines.weights > 0
        count = kept.sum(1).float()
        radius = (distances * kept).sum(1) / count * (sets.each(self.k) / count) ** (1 / dimension)
        height = radius.log_().mul_(-dimension).clamp_(-30, 30)
        pairs, sums = _edge_sums(basins, distances, height, graph)
        left, right = np.divmod(pairs, n)
        volume, section = (
            np.bincount(left, each, n) + np.bincount(right, each, n) for each in sums[[0, 2]]
        )
        outer = (left != right) & (sums[0] > 0)
        self.left, self.right, self.borders = left[outer], right[outer], sums[:, outer]
        # A core's height leaves out the noise around it. Whole lists weigh the rows, since one that
        # ends early can be far too high.
        weight = lists.means(distances).log_().mul_(-dimension).clamp_(-30, 30).exp_()
        values = torch.stack([torch.ones_like(weight), weight * height, weight], 1)
        size, *cores = to_host(sum_rows_by_key(basins.of_row, values)[1]).T.astype(np.float64)
        width, say = np.log(config.basin_width * section + 1e-300), (size / 2) ** 2
        self.clusters = np.vstack([volume, size, *cores, say * width, say])

    def count_after(self, merges: np.ndarray) -> np.ndarray:
        """Return each set's clusters (B,) after `merges`."""
        sets = self.sets
        return sets.sizes - np.bincount(sets.on_host[merges[:, 0]], minlength=sets.count)

    def neck(self) -> np.ndarray:
        """The log of each border's neck."""
        width = self.clusters[4] / self.clusters[5]
        return np.log(self.borders[2]) - np.minimum(width[self.left], width[self.right])

    def thinning(self) -> np.ndarray:
        """What the dip and the overlap add to each border's depth."""
        _, weight, section, summed_height, edges = self.borders
        core = self.clusters[2] / self.clusters[3]
        dip = np.minimum(core[self.left], core[self.right]) - summed_height / section
        return dip - self.config.overlap_in_depth * np.log(
            weight / edges / self.config.level_overlap
        )

    def is_level(self, errors: np.ndarray, margin: float) -> np.ndarray:
        """Whether each border's depth is `margin` short of so many standard `errors`."""
        edges, size = self.borders[4], self.clusters[1]
        depth = self.thinning() - self.config.neck_in_depth * self.neck()
        smaller = np.minimum(size[self.left], size[self.right])
        own = self.sets.on_host[self.left]
        error = np.sqrt(1 / (self.k[own] + self.config.rows_per_edge * edges) + 1 / smaller)
        return depth + margin < errors[own] * error

    def completed(self, merges: np.ndarray) -> np.ndarray:
        """Go on from `merges` across the valleys, the widest necks first."""
        rest = self.merge(lambda: np.ones(len(self.left), bool), by_neck=True)
        return np.concatenate([merges, rest])

    def merge(self, allowed: Callable[[], np.ndarray], *, by_neck: bool = False) -> np.ndarray:
        """Merge, in rounds, the pairs that are each other's best among the `allowed` borders."""
        n = self.clusters.shape[1]
        ceilings, merges, necks = np.full(n, np.inf), [np.empty((0, 2), np.int64)], [np.empty(0)]
        while len(open_ := np.flatnonzero(allowed())):
            neck, volume = self.neck()[open_], self.clusters[0]
            left, right = self.left[open_], self.right[open_]
            strength = neck if by_neck else self.borders[0, open_] / (volume[left] * volume[right])
            # Ties are broken at random, or equal borders along a grid would merge one a round.
            first = self.sets.starts[self.sets.on_host[left]]
            mixed = ((left - first) * 2654435761 + (right - first) * 40503) % 1000003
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
    basins: Basins, distances: Tensor, height: Tensor, graph: Graph
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of basins that edges join, as ``low * B + high``, and five sums for each.

    They are the edges' weights: times closeness, alone, times density, and times that and height;
    and the number of edges.
    """
    near, keys, tables = distances[:, :5].mean(1), [], []
    for part in graph.edges().tiles(graph.work, 128):
        (a, b), (near_a, near_b) = part.labelled(basins.of_row), part.labelled(near)
        (height_a, height_b), weights = part.labelled(height), part.weights.float() / ONE
        closeness = (distances[part.starts].square_() / (-4 * near_a * near_b)).exp_() + 1e-6
        lower = height_a.minimum(height_b)
        flow = weights * lower.exp()
        values = torch.stack([weights * closeness, weights, flow, flow * lower, weights.sign()], 2)
        pairs = torch.add(a.maximum(b), a.minimum(b), alpha=basins.sets.n)
        pairs, sums = sum_rows_by_key(pairs.flatten(), values.view(-1, 5))
        keys.append(to_host(pairs))
        tables.append(to_host(sums))
    distinct, inverse = np.unique(np.concatenate(keys), return_inverse=True)
    return distinct, np.array([np.bincount(inverse, each) for each in np.concatenate(tables).T])
