"""`RowVectors` across ranks. Each rank measures its own rows, and none holds all basins' means."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.distributed.routes import Route
from torchdp.distributed.sharding import Sharding
from torchdp.distributed.shards import Shards
from torchdp.graph.sums import Pooling, sum_by_label, sum_rows_by_key
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.moments import (
    BasinMoments,
    Moments,
    RowVectors,
    in_one_line,
    own_and_next,
    summed_silhouettes,
)
from torchdp.space.base import true_indices
from torchdp.space.means import cluster_sums


class ShardedVectors(RowVectors):
    """All ranks call each method with the same arguments, and get the same answer."""

    space: Shards

    def __init__(self, space: Shards, outlier_proxy: Tensor | None, by_density: Tensor) -> None:
        super().__init__(space, outlier_proxy, by_density)
        self.work, self.group = space.work.own, space.group
        own, split = self.space.own_rows()
        self._sharding = Sharding.of(split)
        self._own = RowVectors(own, None, by_density[:0])
        self._own.work = self.work

    def basin_moments(self, labels: Tensor, k: int, config: Config) -> BasinMoments:
        if k <= config.dense_groups:
            return self.moments(labels[None], k)
        return _FromRows(self, labels, config.dense_groups)

    def silhouettes(
        self, groups: Moments, pooling: Pooling | None, level_of: Tensor, rows: Tensor, own: Tensor
    ) -> Tensor:
        some, lines = self._sharding.select(rows)
        total = groups.squares.new_zeros(len(own))
        if len(lines):
            mine = some.own(own.T).T
            total = self._own.silhouettes(groups, pooling, level_of, lines, mine) * len(lines)
        return self.group.sum(total) / len(rows)

    def fine_silhouettes(
        self, labels: Tensor, clusters: Tensor, level_of: Tensor, rows: Tensor
    ) -> Tensor:
        """`silhouettes` for too many groups to hold on one rank, which `labels` (n,) name.

        The groups are dealt out by their `clusters` (levels, groups) at the coarsest level, so each
        cluster of any level lies on one rank. That rank measures all `rows` against it.
        """
        work, group = self.work.with_large_tiles(), self.group
        labels, clusters, level_of, rows = map(work.upload, (labels, clusters, level_of, rows))
        (n_levels, count), held = clusters.shape, sum_by_label(clusters[-1], None, len(level_of))
        holders = ((2 * held.cumsum(0) - held) * group.size // (2 * count))[clusters[-1]]
        sharding = Sharding(group, holders.short().cpu())
        groups = self._dealt_moments(labels, sharding)
        known, positions = sharding.own(clusters.T).T.contiguous().unique(return_inverse=True)
        # One more cluster, at a level of its own, stands for all that lie on other ranks.
        pooling = Pooling.of(positions, groups.sizes, len(known) + 1)
        levels = torch.cat([level_of[known], level_of.new_full((1,), n_levels)])
        own = clusters[:, labels[rows]]
        at = torch.searchsorted(known, own)
        elsewhere = torch.cat([known, known.new_full((1,), -1)])[at] != own
        at = torch.cat(
            [at.masked_fill_(elsewhere, len(known)), torch.full_like(at[:1], len(known))]
        )
        points, found = self.space.centered(rows), groups.squares.new_empty(2, *at.shape)
        for part in work.slices(len(rows), 8 * (len(groups.sizes) + len(levels)) + 48 * n_levels):
            near = own_and_next(groups, pooling, levels, points[part], at[:, part], work)
            found[:, :, part] = torch.stack(near)
        inner = group.sum(found[0, :-1].masked_fill(elsewhere, 0))
        outer, size = -group.max(-found[1, :-1]), group.sum(pooling.sizes[at[:-1]].int())
        return summed_silhouettes(inner, outer, points.square().sum(1), size) / len(rows)

    def _dealt_moments(self, labels: Tensor, sharding: Sharding) -> Moments:
        """Return the moments of the groups in `labels` that `sharding` gives this rank."""
        group, own, mine = self.group, self._own.space, self._sharding.own(labels)
        sizes = sharding.own(sum_by_label(labels, None, sharding.n))
        squares = sharding.own(self._summed_squares(labels[None], sharding.n)[0])
        means = squares.new_zeros(len(sizes), own.d)
        for at in range(group.size):  # in parts, since a rank may have rows in every group
            rows = true_indices(mine % group.size == at)
            present, compact = mine[rows].unique(return_inverse=True)
            sums = cluster_sums(own.select(rows), compact[None], len(present) + 1)[0]
            route = Route(group, sharding.holders[present.cpu()])
            lines, sums = sum_rows_by_key(sharding.lines(route.send(present)), route.send(sums))
            means[lines] = sums
        return Moments(means.div_(sizes[:, None]), squares.div_(sizes), sizes)

    def _summed_squares(self, labels: Tensor, k: int) -> Tensor:
        own = self._sharding.own(labels.T).T
        if not own.shape[1]:
            return self.group.sum(labels.new_zeros(len(labels), k, dtype=torch.float32))
        return self.group.sum(self._own._summed_squares(own, k))

    def _margins(self, groups: Moments, own: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        some, lines = self._sharding.select(rows)
        margins, silhouettes = self._own._margins(groups, some.own(own), lines)
        return some.collect(margins), some.collect(silhouettes)

    def _along(self, basis: Tensor) -> np.ndarray:
        return self._sharding.collect(torch.from_numpy(self._own._along(basis))).numpy()


class _FromRows:
    """The moments of many basins. No rank holds the means of more than `most` groups of them."""

    def __init__(self, vectors: ShardedVectors, of_row: Tensor, most: int) -> None:
        self._vectors, self._of_row, self._most = vectors, of_row, most
        self._known: tuple[Tensor, Moments] | None = None

    def merged(self, groups: Tensor, count: int) -> Moments:
        """Sum the rows, unless the `groups` consist of the last ones that were summed."""
        if self._known is not None:
            finer, moments = self._known
            above = groups.new_zeros(1, len(moments.sizes)).scatter_reduce_(
                1, finer, groups, "amax"
            )
            if torch.equal(above.gather(1, finer), groups):
                return moments.merged(above, count)
        self._known = groups.clone(), self._vectors.moments(groups[:, self._of_row], count)
        return self._known[1]

    def silhouettes(
        self, vectors: RowVectors, table: Tensor, counts: list[int], rows: Tensor, own: Tensor
    ) -> Tensor:
        finest, (table, clusters, level_of) = table[0], in_one_line(table, counts)
        if counts[0] > self._most:
            return self._vectors.fine_silhouettes(finest[self._of_row], clusters, level_of, rows)
        groups = self.merged(finest[None], counts[0])
        pooling = Pooling.of(clusters.to(groups.sizes.device), groups.sizes, sum(counts))
        return vectors.silhouettes(groups, pooling, level_of, rows, table[:, own])
