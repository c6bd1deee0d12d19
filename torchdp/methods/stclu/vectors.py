"""What the method asks of the rows themselves: clusters' means, and the rows' places among them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.graph.sets import Sets
from torchdp.graph.sums import Pooling, fixed_point, sum_by_label
from torchdp.space.base import Space
from torchdp.space.landmarks import as_vectors
from torchdp.space.means import RowFunction, cluster_sums, map_rows, nearest_means, own_workspace
from torchdp.space.vectors import Vectors


class Moments(NamedTuple):
    """The k clusters of each of B sets under c labellings. An empty cluster has zeros."""

    means: Tensor  # (c, B, k, d)
    squares: Tensor  # (c, B, k) the mean squared norm of the rows
    sizes: Tensor  # (c, B, k) int64

    def variances(self) -> Tensor:
        """The mean squared distance from each cluster's rows to its mean."""
        return (self.squares - self.means.square().sum(-1)).clamp_(min=0)

    def merged(self, clusters: Tensor, k: int) -> Moments:
        """Return the moments of the `clusters` (c, B, G), all below `k`, of one labelling's."""
        c, count, _ = clusters.shape
        firsts = torch.arange(0, c * count * k, k, device=self.sizes.device).view(c, count, 1)
        clusters = (firsts + clusters.to(firsts.device)).flatten(1)
        pooling = Pooling.of(clusters, self.sizes.flatten(), c * count * k)
        means = pooling.means(self.means.flatten(0, 2)).view(c, count, k, -1)
        squares = pooling.means(self.squares.reshape(-1, 1)).view(c, count, k)
        return Moments(means, squares, pooling.sizes.view(c, count, k))


class RowVectors(ABC):
    """The rows of some `sets` as vectors. Labels may be on any device, answers are on `work`'s."""

    def __init__(self, sets: Sets, by_density: Tensor, work: Workspace) -> None:
        self.sets, self.work, self._by_density = sets, work, by_density
        self._samples: dict[int, tuple[Tensor, Tensor]] = {}

    @property
    @abstractmethod
    def d(self) -> int:
        """The number of columns."""

    @abstractmethod
    def moments(self, labels: Tensor, k: int) -> Moments:
        """Return the moments of the clusters in `labels` (c, n), all below `k`."""

    @abstractmethod
    def nearest_means(self, labels: Tensor, k: int) -> Tensor:
        """Return the cluster (c, n) whose mean is nearest to each row: one round of k-means."""

    @abstractmethod
    def map(self, rows: Tensor, function: RowFunction, row_bytes: int) -> Tensor:
        """Apply `function` to the vectors (B, t, d) of `rows` (B, s), and join its (t, ...)."""

    def sample(self, most: int) -> tuple[Tensor, Tensor]:
        """`Sets.evenly` by density, so that the choice does not depend on the rows' order."""
        if (most := min(most, self.sets.width)) not in self._samples:
            self._samples[most] = self.sets.evenly(self._by_density, most)
        return self._samples[most]

    def at(self, rows: Tensor) -> Tensor:
        """Return the vectors (B, s, d) of a few `rows` (B, s)."""
        return self.map(rows, lambda points, _: points.transpose(0, 1), 0).transpose(0, 1)


class SpaceVectors(RowVectors):
    """One set, read in tiles: its own vectors, or coordinates that follow the caller's metric."""

    def __init__(self, space: Space, proxies: Tensor | None, by_density: Tensor) -> None:
        super().__init__(
            Sets.one(space.n_rows, by_density.device), by_density, own_workspace(space.work)
        )
        self._rows, self._proxies = space, proxies

    @cached_property
    def space(self) -> Vectors:
        space, proxies = self._rows, self._proxies
        own = torch.arange(space.n_rows, device=self.sets.device)
        if proxies is not None and not torch.equal(proxies, own):
            index = self.work.upload(proxies)
            space = space.select(index, index)
        return as_vectors(space)

    @cached_property
    def _squares(self) -> tuple[Tensor, Tensor]:
        return fixed_point(self.space.norms().square_())

    @property
    def d(self) -> int:
        return self.space.d

    def moments(self, labels: Tensor, k: int) -> Moments:
        labels = self.work.upload(labels)
        (means, sizes, divisors), (steps, unit) = self._means(labels, k), self._squares
        squares = (sum_by_label(labels, steps, k) * unit).div_(divisors)
        return Moments(means[:, None], squares[:, None], sizes[:, None])

    def nearest_means(self, labels: Tensor, k: int) -> Tensor:
        means, sizes, _ = self._means(self.work.upload(labels), k)
        offsets = means.square().sum(2).masked_fill_(sizes == 0, torch.inf)
        return nearest_means(self.space, means, offsets)

    def map(self, rows: Tensor, function: RowFunction, row_bytes: int) -> Tensor:
        rows = self.work.upload(rows[0])
        return map_rows(self.space, rows, lambda points, at: function(points[None], at), row_bytes)

    def _means(self, labels: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
        sizes = sum_by_label(labels, None, k)
        divisors = sizes.clamp(min=1)
        return cluster_sums(self.space, labels, k).div_(divisors[:, :, None]), sizes, divisors


def products(a: Tensor, b: Tensor, work: Workspace) -> Tensor:
    """Return the products (..., m, k) of the rows of `a` (..., m, d) and `b` (..., k, d)."""
    shape, a, b = (*a.shape[:-1], b.shape[-2]), a.flatten(0, -3), b.flatten(0, -3)
    return (work.matmul(a[0], b[0].T) if len(a) == 1 else work.matmul(a, b.mT)).view(shape)
