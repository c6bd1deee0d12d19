"""What the graph route asks of the rows themselves. All of it runs on the device."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.knn_graph import Graph
from torchdp.space.assign import nearest_centers
from torchdp.space.base import Space
from torchdp.space.landmarks import as_vectors
from torchdp.space.lloyd import cluster_means

_SAMPLE_ROWS = 4096
_LEAST_SAMPLE_ROWS = 512
_SAMPLE_PAIRS = 2**25
_AXIS_ROWS = 64
_STRAY = 20
_STRAY_RANK = 3


class Moments(NamedTuple):
    """Groups of rows."""

    means: Tensor  # (k, d), on the device
    sizes: np.ndarray  # (k,)
    squares: np.ndarray  # (k,) the mean squared norm of the rows

    def variances(self) -> np.ndarray:
        """The mean squared distance from each group's rows to its mean."""
        return np.maximum(self.squares - to_host(self.means.square().sum(1)), 0)


def stand_ins(graph: Graph, distances: np.ndarray) -> np.ndarray:
    """Return each row, or for one so far out that it would drag any mean away, a neighbor."""
    column = min(_STRAY_RANK, distances.shape[1]) - 1
    neighbor, reach = graph.indices[:, column], distances[:, -1]
    stray = distances[:, column] > _STRAY * np.maximum(reach[neighbor], np.median(reach))
    return np.where(stray, neighbor, np.arange(len(stray)))


class Geometry:
    """The distinct rows as vectors: their own, or coordinates that follow the caller's metric."""

    def __init__(self, space: Space, stand_in: np.ndarray, ranks: np.ndarray) -> None:
        self.work = work = space.work
        if not np.array_equal(stand_in, np.arange(len(stand_in))):
            index = work.upload(stand_in)
            space = space.select(index, index)
        self.vectors = as_vectors(space)
        self._by_density = np.argsort(ranks)
        self._squares = to_host(self.vectors.norms()).astype(np.float64) ** 2

    def moments(self, labels: np.ndarray) -> Moments:
        sizes = np.bincount(labels)
        return Moments(self._means(labels), sizes, np.bincount(labels, self._squares) / sizes)

    def nearest_means(self, labels: np.ndarray) -> np.ndarray:
        """Return the cluster whose mean is nearest to each row: one round of k-means."""
        return to_host(nearest_centers(self.vectors, self._means(labels)))

    def gram(self, groups: Moments, labels: np.ndarray) -> np.ndarray:
        """Merge `groups` by `labels`; return the products of their means about the overall mean."""
        shares = self.work.upload(groups.sizes[None] / groups.sizes.sum(), torch.float32)
        means = self._merged(groups, [labels])[0](slice(0, labels.max() + 1))
        means -= self.work.matmul(shares, groups.means)
        gram = np.empty((len(means), len(means)))
        for rows in self.work.slices(len(means), 8 * len(means)):
            gram[rows] = to_host(self.work.matmul(means[rows], means.T))
        return gram

    def gaps(self, groups: Moments, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the distances between the means of the groups `first` and `second`."""
        lengths = np.empty(len(first))
        for part in self.work.slices(len(first), 12 * self.vectors.d):
            a, b = (groups.means[self.work.upload(each[part])] for each in (first, second))
            lengths[part] = to_host(torch.linalg.vector_norm(a.sub_(b), dim=1))
        return lengths

    def sample(self, count: int) -> np.ndarray:
        """Pick rows evenly by density, so that the choice does not depend on the rows' order."""
        n = len(self._by_density)
        return self._by_density[np.linspace(0, n - 1, min(n, count)).astype(np.int64)]

    def principal_coordinates(self, count: int) -> np.ndarray:
        """Return each row along up to `count` leading axes; those that hardly vary are left out."""
        work, vectors = self.work, self.vectors
        sample = to_host(vectors.centered(work.upload(self.sample(_AXIS_ROWS)))).astype(np.float64)
        _, spreads, axes = np.linalg.svd(sample - sample.mean(0), full_matrices=False)
        used = max(1, int(np.count_nonzero(spreads[:count] > 1e-3 * spreads[0])))
        basis, coordinates = (
            work.upload(axes[:used].T, torch.float32),
            np.empty((vectors.n_rows, used)),
        )
        for rows in work.slices(vectors.n_rows, vectors.item_bytes):
            coordinates[rows] = to_host(work.matmul(vectors.centered(rows), basis))
        return coordinates

    def silhouettes(
        self, groups: Moments, of_row: np.ndarray, levels: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the mean silhouette, under squared distances, of each way to merge `groups`.

        A row's mean squared distance to a cluster follows from the cluster's moments, so all
        `levels` take one tiled product of sampled rows with their clusters' means.
        """
        work, rows = self.work, self.sample(_sample_size(groups))
        means_of, sizes, squares = self._merged(groups, levels)
        counts = [labels.max() + 1 for labels in levels]
        starts = np.cumsum(counts) - counts
        own = np.column_stack([labels[of_row[rows]] for labels in levels]) + starts
        level_of = work.upload(np.repeat(np.arange(len(levels)), counts))
        offsets, sampled = work.upload(squares, torch.float32), work.upload(rows)
        # For each row and level, its own cluster's score and the best other one.
        inner, outer = np.empty((2, *own.shape))
        for block in work.slices(len(rows), 64 * len(levels) + 2 * self.vectors.item_bytes):
            points, mine = self.vectors.centered(sampled[block]) * -2, work.upload(own[block])
            found = torch.full((2, *mine.shape), torch.inf, dtype=torch.float32, device=work.device)
            for cols in work.slices(len(sizes), 20 * len(points) + 24 * self.vectors.d):
                tile = work.matmul(points, means_of(cols).T).add_(offsets[cols])
                places = (mine - cols.start).clamp_(0, tile.shape[1] - 1)
                here = (mine >= cols.start) & (mine < cols.stop)
                torch.where(here, tile.gather(1, places), found[0], out=found[0])
                barred = torch.full_like(found[0], -torch.inf).masked_fill_(here, torch.inf)
                tile.scatter_reduce_(1, places, barred, "amax")
                found[1].scatter_reduce_(1, level_of[cols].expand_as(tile), tile, "amin")
                del tile
            inner[block], outer[block] = np.maximum(
                to_host(found) + self._squares[rows[block], None], 0
            )
        inner *= sizes[own] / np.maximum(sizes[own] - 1, 1)
        return np.where(sizes[own] > 1, _silhouette(inner, outer), 0).mean(0)

    def margins(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return sampled rows, their distances to their clusters' borders, and their silhouettes.

        In many dimensions a row pulls its cluster's mean towards itself enough to fake a margin,
        so that pull, and the noise in the other means, are taken out.
        """
        work, groups = self.work, self.moments(labels)
        rows, sizes, variances = self.sample(_sample_size(groups)), groups.sizes, groups.variances()
        others = np.maximum(sizes - 1, 1)
        noise = variances / others
        offsets = work.upload(groups.squares - variances - noise, torch.float32)
        inner, outer, rival = np.empty((3, len(rows)))
        for part in work.slices(len(rows), 8 * len(sizes) + self.vectors.item_bytes):
            own = work.upload(labels[rows[part], None])
            points = self.vectors.centered(work.upload(rows[part]))
            tile = work.matmul(points * -2, groups.means.T).add_(offsets)
            mine = tile.gather(1, own)[:, 0]
            least, places = tile.scatter_(1, own, torch.inf).min(1)
            inner[part], outer[part], rival[part] = to_host(
                torch.stack([mine, least, places.float()])
            )
            del tile
        own, squares = labels[rows], self._squares[rows]
        inner = (inner + squares + noise[own]) * (sizes / others)[own] ** 2
        inner -= (noise * sizes / others)[own]
        rival, outer = rival.astype(np.int64), outer + squares
        margins = (outer - inner) / np.maximum(2 * self.gaps(groups, own, rival), 1e-150)
        unbiased = variances + noise
        return rows, margins, _silhouette(inner + unbiased[own], outer + unbiased[rival])

    def _means(self, labels: np.ndarray) -> Tensor:
        return cluster_means(self.vectors, self.work.upload(labels), labels.max() + 1)[0]

    def _merged(
        self, groups: Moments, levels: Sequence[np.ndarray]
    ) -> tuple[Callable[[slice], Tensor], np.ndarray, np.ndarray]:
        """Line up the clusters of all `levels`: a function for their means, sizes and squares."""
        sizes = np.concatenate([np.bincount(labels, groups.sizes) for labels in levels])
        totals = groups.sizes * groups.squares
        squares = np.concatenate([np.bincount(labels, totals) for labels in levels]) / sizes
        members = np.concatenate([np.argsort(labels, kind="stable") for labels in levels])
        counts = np.concatenate([np.bincount(labels) for labels in levels])
        bounds = np.concatenate([[0], counts.cumsum()])
        shares = (groups.sizes[members] / np.repeat(sizes, counts)).astype(np.float32)

        def means_of(cols: slice) -> Tensor:
            span = slice(bounds[cols.start], bounds[cols.stop])
            index, starts = map(self.work.upload, (members[span], bounds[cols] - span.start))
            weights = self.work.upload(shares[span])
            return torch.nn.functional.embedding_bag(
                index, groups.means, starts, mode="sum", per_sample_weights=weights
            )

        return means_of, sizes, squares


class Basins(NamedTuple):
    """Groups of rows from which clusters are built, with what merging them needs."""

    of_row: np.ndarray  # (m,)
    ties: sparse.csr_array  # (B, B)
    moments: Moments
    geometry: Geometry

    @classmethod
    def of(cls, of_row: np.ndarray, graph: Graph, geometry: Geometry) -> Basins:
        return cls(of_row, graph.between(of_row), geometry.moments(of_row), geometry)


def _sample_size(groups: Moments) -> int:
    return min(max(_SAMPLE_PAIRS // len(groups.sizes), _LEAST_SAMPLE_ROWS), _SAMPLE_ROWS)


def _silhouette(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    inner, outer = np.maximum(inner, 0), np.maximum(outer, 0)
    return (outer - inner) / np.maximum(np.maximum(outer, inner), 1e-300)
