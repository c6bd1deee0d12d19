"""The k-means iteration for rows that are spread over ranks. Each rank assigns its own rows."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdp.distributed.shards import Shards
from torchdp.space.assign import nearest_centers
from torchdp.space.lloyd import (
    Partition,
    Totals,
    cluster_means,
    lloyd,
    own_distances,
)
from torchdp.space.means import cluster_sums, nearest_means
from torchdp.space.vectors import Vectors


@nearest_centers.register
def _nearest_centers(space: Shards, centers: Tensor) -> Tensor:
    own, split = space.own_rows()
    return split.collect(nearest_centers(own, centers))


@cluster_means.register
def _cluster_means(space: Shards, labels: Tensor, k: int) -> tuple[Tensor, Tensor]:
    own, split = space.own_rows()
    totals = _SharedTotals(space, own, labels[own.work.upload(split.positions)], k)
    return totals.means().nan_to_num_(), totals.sizes


@cluster_sums.register
def _cluster_sums(space: Shards, labels: Tensor, k: int) -> Tensor:
    own, split = space.own_rows()
    return space.group.sum(cluster_sums(own, labels[:, own.work.upload(split.positions)], k))


@nearest_means.register
def _nearest_means(space: Shards, means: Tensor, offsets: Tensor) -> Tensor:
    own, split = space.own_rows()
    return split.collect(nearest_means(own, means, offsets).T.contiguous()).T.contiguous()


@own_distances.register
def _own_distances(space: Shards, centers: Tensor, labels: Tensor) -> Tensor:
    own, split = space.own_rows()
    return split.collect(own_distances(own, centers, labels[own.work.upload(split.positions)]))


@lloyd.register
def _lloyd(space: Shards, centers: Tensor, **options: Any) -> Partition:
    own, split = space.own_rows()
    run = lloyd(own, centers, tally=partial(_SharedTotals, space), **options)
    return run._replace(labels=split.collect(run.labels))


class _SharedTotals(Totals):
    """The totals over all ranks. An iteration sends k sums and sizes, and nothing for each row."""

    def __init__(self, whole: Shards, own: Vectors, labels: Tensor, k: int) -> None:
        self._whole = whole
        super().__init__(own, labels, k, whole.n_rows)

    def _resize(self, old: Tensor | None, new: Tensor) -> None:
        change = copy.copy(self)
        change.sizes = torch.zeros_like(self.sizes)
        Totals._resize(change, old, new)
        self.sizes += self._whole.group.sum(change.sizes)

    def _move(self, space: Vectors, old: Tensor | None, new: Tensor) -> bool:
        change, group = copy.copy(self), self._whole.group
        change._sums = torch.zeros_like(self._sums)
        moved = bool(group.counts(int(Totals._move(change, space, old, new))).any())
        if moved:
            self._sums += group.sum(change._sums)
        return moved

    def everyone(self, space: Vectors, values: Tensor) -> tuple[Vectors, Tensor]:
        return self._whole, self._whole.row_split().collect(values)
