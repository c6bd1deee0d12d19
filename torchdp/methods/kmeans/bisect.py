"""Many clusters at once, each split in two by its own 2-means."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.space.vectors import Vectors

_CHUNK = 256
_POWER_STEPS = 16
_CONVERGED = 1e-3  # radians
_MAX_STEPS = 32  # of 2-means, which inside one Gaussian drifts for hundreds and gains nothing
_FIXED_POINT = 2.0**61


class ClusterBatch:
    """The rows of some clusters, minus their centers, laid out for batched products.

    Each cluster is padded to whole chunks of equal length, so that one product over all chunks
    projects every row on its own cluster's direction. Offsets are measured in the cluster's
    radius, the distance of its farthest row.

    Attributes
    ----------
    rows, cluster_of : (m,) on the host
        The rows, cluster after cluster, and each one's cluster among these.
    sizes, starts, radii, squares : (g,) on the host
        `squares` is each cluster's sum of squared offsets.
    """

    def __init__(
        self,
        space: Vectors,
        centers: Tensor,
        labels: np.ndarray,
        distances: np.ndarray,
        chosen: np.ndarray,
        cache: bool,
    ) -> None:
        """Take the clusters in the mask `chosen`. `cache` allows a copy of 1.5 times the rows."""
        self.space, work = space, space.work
        rows = np.flatnonzero(chosen[labels])
        self.rows = rows[np.argsort(labels[rows], kind="stable")]
        self.sizes = np.bincount(labels[rows], minlength=len(chosen))[chosen]
        self.cluster_of = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.starts = self.sizes.cumsum() - self.sizes
        distances = distances[self.rows]
        self.radii = np.maximum.reduceat(distances, self.starts)
        relative = distances / self.radii[self.cluster_of]
        self.squares = np.add.reduceat(relative**2, self.starts)
        self._farthest = np.minimum.reduceat(
            np.where(relative == 1, self.rows, space.n_rows), self.starts
        )

        self._row_bytes = space.item_bytes + 12 * space.d + 32
        fits = work.tile_bytes // self._row_bytes
        length = max(1, min(_CHUNK, fits, len(rows) // (2 * len(self.sizes))))
        chunks = -(-self.sizes // length)
        padding = (chunks.cumsum() - chunks) * length - self.starts
        self._slots = np.arange(len(rows)) + padding[self.cluster_of]
        index = np.full(chunks.sum() * length, -1)
        index[self._slots] = self.rows
        self._index = work.upload(index).view(-1, length)
        self._cluster_of = work.upload(np.repeat(np.arange(len(chunks)), chunks))
        self._centers = centers[work.upload(np.flatnonzero(chosen))]
        self._radii = work.upload(self.radii, torch.float32)[:, None]
        self._cached = list(self._gather()) if cache else None

    def farthest(self) -> Tensor:
        """Return the offset (g, d) of each cluster's farthest row, which has length 1."""
        rows = self.space.centered(self.space.work.upload(self._farthest))
        return (rows - self._centers) / self._radii

    def restore(self, offsets: Tensor) -> Tensor:
        """Turn an offset (g, d) for each cluster into the coordinates of the space."""
        return self._centers + offsets * self._radii

    def project(self, directions: Tensor) -> np.ndarray:
        """Return each row's product (m,) with its cluster's direction, on the host."""
        parts = [self._products(part, block, directions) for part, block in self._blocks()]
        return to_host(torch.cat(parts)).ravel()[self._slots].astype(np.float64)

    def weighted_sums(
        self, directions: Tensor, weigh: Callable[[Tensor, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return each cluster's weighted sum of offsets (g, d), and of the weights (g, 1).

        ``weigh(products, clusters)`` turns the products (chunks, 1, length) with `directions` into
        weights within ±1. Chunks are added in fixed point, which no order of atomics can change.
        """
        work, scale = self.space.work, _FIXED_POINT / len(self.rows)
        shape = len(self.sizes), self.space.d + 1
        totals = torch.zeros(shape, dtype=torch.int64, device=work.device)
        for part, block in self._blocks():
            weights = weigh(self._products(part, block, directions), self._cluster_of[part])
            weights = weights * (self._index[part, None] >= 0)
            sums = torch.cat([work.matmul(weights, block)[:, 0], weights.sum(2)], 1)
            totals.index_add_(0, self._cluster_of[part], sums.mul_(scale).long())
        sums = totals.float() / scale
        return sums[:, :-1], sums[:, -1:]

    def _products(self, part: slice, block: Tensor, directions: Tensor) -> Tensor:
        return self.space.work.matmul(directions[self._cluster_of[part], None], block.mT)

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        return self._gather() if self._cached is None else iter(self._cached)

    def _gather(self) -> Iterator[tuple[slice, Tensor]]:
        count, length = self._index.shape
        for part in self.space.work.slices(count, length * self._row_bytes):
            index, cluster_of = self._index[part], self._cluster_of[part]
            points = self.space.centered(index.flatten().clamp(min=0)).unflatten(0, index.shape)
            block = (points - self._centers[cluster_of, None]).div_(self._radii[cluster_of, None])
            del points
            yield part, block.masked_fill_(index[:, :, None] < 0, 0)


class Children(NamedTuple):
    """Two children for each cluster of a `ClusterBatch`, as offsets from its center."""

    first: Tensor  # (g, d)
    second: Tensor
    first_sizes: np.ndarray  # (g,) on the host


def principal_directions(batch: ClusterBatch) -> Tensor:
    """Return each cluster's main principal component (g, d), by the power method."""
    directions = batch.farthest()
    for _ in range(_POWER_STEPS):
        sums = batch.weighted_sums(directions, lambda products, _: products)[0]
        before, directions = directions, torch.nn.functional.normalize(sums, dim=1)
        if float((directions - before).square_().sum(1).amax()) < _CONVERGED**2:
            break
    return directions


def two_means(batch: ClusterBatch, directions: Tensor) -> Children:
    """Run 2-means in each cluster, from children on either side of its center along `directions`.

    The length of that first step has no effect, since it only decides which side a row is on.
    """
    total, sizes = batch.weighted_sums(directions, lambda products, _: torch.ones_like(products))
    middle = (directions * total / sizes).sum(1)

    def beyond(products: Tensor, clusters: Tensor) -> Tensor:
        return (products > middle[clusters, None, None]).float()

    before = None
    for _ in range(_MAX_STEPS):
        sums, counts = batch.weighted_sums(directions, beyond)
        counts = counts.round()
        first, second = sums / counts.clamp(min=1), (total - sums) / (sizes - counts).clamp(min=1)
        if before is not None and torch.equal(sums, before):
            break
        before, directions = sums, first - second
        middle = (directions * (first + second)).sum(1) / 2
    return Children(first, second, to_host(counts)[:, 0].astype(np.int64))
