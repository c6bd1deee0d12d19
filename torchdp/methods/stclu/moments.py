"""What the graph route asks of the rows themselves: clusters' means, silhouettes and margins."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.graph.sums import Pooling, sum_by_label
from torchdp.methods.stclu.config import Config
from torchdp.space.base import Space, evenly, take
from torchdp.space.landmarks import as_vectors
from torchdp.space.means import cluster_sums, nearest_means

_AXIS_ROWS = 64


class BasinMoments(Protocol):
    """What the hierarchy asks of its basins' moments. Across ranks they are not stored."""

    def merged(self, groups: Tensor, count: int) -> Moments: ...

    def silhouettes(
        self, vectors: RowVectors, table: Tensor, counts: list[int], rows: Tensor, own: Tensor
    ) -> Tensor: ...


class Moments(NamedTuple):
    """Groups of rows. An empty one has the mean 0 and infinite squares."""

    means: Tensor  # (k, d)
    squares: Tensor  # (k,) the mean squared norm of the rows
    sizes: Tensor  # (k,) int64

    def variances(self) -> Tensor:
        """The mean squared distance from each group's rows to its mean."""
        return (self.squares - self.means.square().sum(1)).clamp_(min=0)

    def merged(self, groups: Tensor, count: int) -> Moments:
        """Return the moments of `count` larger groups; group i joins each of ``groups[:, i]``."""
        pooling = Pooling.of(groups.to(self.sizes.device), self.sizes, count)
        squares = pooling.means(self.squares[:, None])[:, 0]
        return Moments(pooling.means(self.means), squares, pooling.sizes)

    def silhouettes(
        self, vectors: RowVectors, table: Tensor, counts: list[int], rows: Tensor, own: Tensor
    ) -> Tensor:
        """Return the mean silhouette of the `rows`, whose groups are `own`, at nested levels.

        `table` holds each group's cluster at the levels with so many clusters, the finest first.
        That level stands in for the groups.
        """
        groups = self if counts[0] == len(self.sizes) else self.merged(table[:1], counts[0])
        table, clusters, level_of = in_one_line(table, counts)
        pooling = Pooling.of(clusters.to(groups.sizes.device), groups.sizes, sum(counts))
        return vectors.silhouettes(groups, pooling, level_of, rows, table[:, own])


def in_one_line(table: Tensor, counts: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Number the clusters of all levels in `table` in turn. Overwrites and returns `table`.

    Also returns the clusters that hold each of the finest level's, and each cluster's level.
    """
    sizes = torch.from_numpy(np.array(counts)).to(table.device)
    table += (sizes.cumsum(0) - sizes)[:, None]
    clusters = table.new_empty(len(counts), counts[0]).scatter_(
        1, table[:1].expand_as(table), table
    )
    return table, clusters, torch.repeat_interleave(sizes, output_size=sum(counts))


class RowVectors:
    """The distinct rows as vectors: their own, or coordinates that follow the caller's metric.

    Labels may come from any device. Answers are on that of the space.
    """

    def __init__(self, space: Space, outlier_proxy: Tensor | None, by_density: Tensor) -> None:
        self.work = space.work
        if outlier_proxy is not None:
            rows = torch.arange(len(outlier_proxy), device=outlier_proxy.device)
            if not torch.equal(outlier_proxy, rows):
                index = self.work.upload(outlier_proxy)
                space = space.select(index, index)
        self.space, self._by_density = as_vectors(space), by_density

    @cached_property
    def _squares(self) -> Tensor:
        return self.space.norms().square_()

    def moments(self, labels: Tensor, k: int) -> Moments:
        """Return the moments of the clusters in `labels` (c, n): `k` for each labelling in turn."""
        labels = self.work.upload(labels)
        means, sizes = self._means(labels, k)
        squares = self._summed_squares(labels, k).div_(sizes).nan_to_num_(torch.inf)
        return Moments(means.flatten(0, 1), squares.flatten(), sizes.flatten())

    def basin_moments(self, labels: Tensor, k: int, config: Config) -> BasinMoments:
        """Return the moments of the `k` basins in `labels` (n,)."""
        return self.moments(labels[None], k)

    def nearest_means(self, labels: Tensor, k: int) -> Tensor:
        """Return the cluster (c, n) whose mean is nearest to each row: one round of k-means."""
        means, sizes = self._means(self.work.upload(labels), k)
        offsets = means.square().sum(2).masked_fill_(sizes == 0, torch.inf)
        return nearest_means(self.space, means, offsets)

    def gram(self, groups: Moments, device: torch.device) -> Tensor:
        """Return, on `device`, the products of the `groups`' sums about the mean of all rows."""
        sizes = groups.sizes.float()[:, None]
        shares = sizes / sizes.sum()
        sums = (groups.means - (groups.means * shares).sum(0)).mul_(shares)
        gram = torch.empty(len(sums), len(sums), dtype=torch.float32, device=device)
        for rows in self.work.slices(len(sums), 8 * len(sums)):
            gram[rows] = self.work.matmul(sums[rows], sums.T)
        return gram

    def gaps(self, groups: Moments, first: Tensor, second: Tensor) -> Tensor:
        """Return the distances between the means of the groups `first` and `second`."""
        lengths = groups.squares.new_empty(len(first))
        for part in self.work.slices(len(first), 12 * self.space.d):
            gaps = take(groups.means, first[part]).sub_(take(groups.means, second[part]))
            lengths[part] = torch.linalg.vector_norm(gaps, dim=1)
        return lengths

    def sample(self, count: int) -> Tensor:
        """Pick rows evenly by density, so that the choice does not depend on the rows' order."""
        return evenly(self._by_density, count)

    def principal_coordinates(self, count: int, visible: float = np.inf) -> np.ndarray:
        """Return each row along up to `count` leading axes.

        Those that hardly vary are left out, unless their standard deviation exceeds `visible`.
        """
        work, space = self.work, self.space
        sample = to_host(space.centered(work.upload(self.sample(_AXIS_ROWS)))).astype(np.float64)
        _, spreads, axes = np.linalg.svd(sample - sample.mean(0), full_matrices=False)
        least = min(1e-3 * spreads[0], visible * len(sample) ** 0.5)
        used = max(1, int(np.count_nonzero(spreads[:count] > least)))
        return self._along(work.upload(axes[:used].T, torch.float32))

    def _along(self, basis: Tensor) -> np.ndarray:
        coordinates = np.empty((self.space.n_rows, basis.shape[1]))
        for rows in self.work.slices(self.space.n_rows, self.space.item_bytes):
            coordinates[rows] = to_host(self.work.matmul(self.space.centered(rows), basis))
        return coordinates

    def silhouettes(
        self, groups: Moments, pooling: Pooling | None, level_of: Tensor, rows: Tensor, own: Tensor
    ) -> Tensor:
        """Return the mean silhouette of the `rows` (s,), under squared distances, at each level.

        The clusters of all levels stand in one line: the `groups` themselves, or their `pooling`.
        `level_of` names each cluster's level, and `own` (levels, s) each row's clusters. A row's
        mean squared distance to a group follows from the group's moments, and that to a cluster is
        a mean of those, so all levels share one product.
        """
        work = self.work.with_large_tiles()
        level_of, rows = work.upload(level_of), work.upload(rows)
        sizes, total = (groups if pooling is None else pooling).sizes, groups.squares.new_zeros(1)
        row_bytes = 8 * (len(groups.sizes) + len(level_of)) + 48 * len(own) + self.space.item_bytes
        for part in work.slices(len(rows), row_bytes):
            mine, squares = work.upload(own[:, part]), self._squares[rows[part]]
            points = self.space.centered(rows[part])
            inner, outer = own_and_next(groups, pooling, level_of, points, mine, work)
            total = summed_silhouettes(inner, outer, squares, sizes[mine]).add_(total)
        return total / len(rows)

    def margins(self, labels: Tensor, k: int, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the distances of `rows` to their clusters' borders, and their silhouettes.

        In many dimensions a row pulls its cluster's mean towards itself enough to fake a margin,
        so that pull, and the noise in the other means, are taken out.
        """
        own, rows = self.work.upload(labels[rows]), self.work.upload(rows)
        return self._margins(self.moments(labels[None], k), own, rows)

    def _margins(self, groups: Moments, own: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        work, k = self.work, len(groups.sizes)
        variances, others = groups.variances(), (groups.sizes - 1).clamp_(min=1)
        noise, pull = variances / others, groups.sizes.float() / others
        offsets = groups.squares - variances - noise
        inner, outer = offsets.new_empty(2, len(rows))
        rival = torch.empty_like(own)
        for part in work.slices(len(rows), 8 * k + self.space.item_bytes):
            tile = work.matmul(self.space.centered(rows[part]), groups.means.T * -2).add_(offsets)
            inner[part] = tile.gather(1, own[part, None])[:, 0]
            outer[part], rival[part] = tile.scatter_(1, own[part, None], torch.inf).min(1)
            del tile
        squares = self._squares[rows]
        inner = (inner + squares + noise[own]) * pull[own].square() - (noise * pull)[own]
        outer += squares
        margins = (outer - inner) / (2 * self.gaps(groups, own, rival)).clamp_(min=1e-30)
        unbiased = variances + noise
        return margins, _silhouette(inner + unbiased[own], outer + unbiased[rival])

    def _summed_squares(self, labels: Tensor, k: int) -> Tensor:
        return sum_by_label(labels, self._squares, k)

    def _means(self, labels: Tensor, k: int) -> tuple[Tensor, Tensor]:
        sizes = sum_by_label(labels, None, k)
        return cluster_sums(self.space, labels, k).div_(sizes.clamp(min=1)[:, :, None]), sizes


def own_and_next(
    groups: Moments,
    pooling: Pooling | None,
    level_of: Tensor,
    points: Tensor,
    own: Tensor,
    work: Workspace,
) -> tuple[Tensor, Tensor]:
    """Return the `points`' mean squared distances, less their squared norms, at each level.

    The first are to their `own` clusters (levels, s), and the second to the nearest other.
    """
    table = work.matmul(groups.means, (points * -2).T)
    table += groups.squares[:, None]
    table = table if pooling is None else pooling.means(table)
    inner, levels = table.gather(0, own), level_of[:, None].expand_as(table)
    outer = torch.full_like(inner, torch.inf)
    return inner, outer.scatter_reduce_(0, levels, table.scatter_(0, own, torch.inf), "amin")


def summed_silhouettes(inner: Tensor, outer: Tensor, squares: Tensor, size: Tensor) -> Tensor:
    """Sum each level's silhouettes, from `own_and_next`, the norms and the own clusters' `size`."""
    values = _silhouette(inner.add_(squares).mul_(size).div_(size - 1), outer.add_(squares))
    return values.masked_fill_(size == 1, 0).sum(1)


def _silhouette(inner: Tensor, outer: Tensor) -> Tensor:
    inner, outer = inner.clamp(min=0), outer.clamp(min=0)
    return (outer - inner).div_(outer.maximum(inner)).nan_to_num_(0)
