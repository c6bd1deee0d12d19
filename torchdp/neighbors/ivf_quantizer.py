"""The IVF coarse quantizer: the lists' centers from a short k-means, and a row's nearest lists."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.keys import index_of, least, pack
from torchdp.core.workspace import Workspace
from torchdp.neighbors.ivf_batches import Groups, batches, keep_smallest, squared_distances
from torchdp.neighbors.topk import TopK, smallest
from torchdp.space import half
from torchdp.space.assign import roughly_nearest
from torchdp.space.base import joined
from torchdp.space.lloyd import Totals
from torchdp.space.vectors import Vectors

_SAMPLE_PER_LIST = 24
_ITERATIONS = 3
MAX_FLAT = 1024  # up to this many centers, float32 compares a row with all of them
BRANCHING = 24  # beyond, one center of a coarser quantizer stands for this many
SHORTLIST = 384  # and its rows are compared with this many centers


@dataclass(frozen=True)
class Quantizer:
    """Centers in the frame's coordinates.

    In float16 a row meets all of them. In float32, many are searched through a coarser quantizer.
    The methods from `own` on are all that differs among ranks: see `torchdp.distributed.quantizer`.
    """

    centers: Tensor  # (c, d) float32
    coarser: Quantizer | None
    half_scale: float | None  # the frame's, if the rows are compared in float16

    @classmethod
    def train(
        cls, space: Vectors, count: int, rng: np.random.Generator, in_half: bool
    ) -> Quantizer:
        """Place `count` centers among the rows of `space`, from a sample."""
        n, flat = space.n_rows, in_half or count <= MAX_FLAT
        coarser = None if flat else cls.train(space, count // BRANCHING, rng, False)
        drawn = rng.choice(n, min(n, count * _SAMPLE_PER_LIST), replace=False)
        rows = space.work.upload(np.r_[drawn[:count], np.sort(drawn)])
        sample, scale = space.select(rows[count:]), space.frame.half_scale if in_half else None
        quantizer = cls(space.centered(rows[:count]), coarser, scale)
        own, regions = quantizer.own(sample), None if in_half else quantizer._regions(sample)
        for _ in range(_ITERATIONS):
            if regions is None:
                labels = roughly_nearest(own, quantizer.centers)
            else:
                nearest = quantizer._nearest_within(sample, regions, 1)
                labels = own.work.upload(nearest[:, 0], torch.int64)
            means, sizes = quantizer._means(sample, labels)
            quantizer = replace(
                quantizer, centers=means.where(sizes[:, None] > 0, quantizer.centers)
            )
        return quantizer

    def nearest(self, space: Vectors, count: int) -> np.ndarray:
        """Return the `count` nearest lists of each of the `own` rows, nearest first, as int32."""
        if self.half_scale is None:
            return self._nearest_within(space, self._regions(space), count)
        own = self.own(space)
        lists = np.empty((own.n_rows, count), np.int32)
        for rows in own.work.slices(own.n_rows, 2 * (own.item_bytes + 16 * count)):
            lists[rows] = to_host(
                self.nearest_in_half(own.half_queries(rows), count, own.work).int()
            )
        return lists

    def nearest_in_half(self, queries: Tensor, count: int, work: Workspace) -> Tensor:
        """`nearest` for lifted `queries`, on the device and without a sync."""
        n_lists, parts = len(self.centers), []
        for part in work.slices(len(queries), 3 * len(self._lifted) + 400 * count):
            scores, lists = smallest((queries[part] @ self._lifted.T)[:, :n_lists], count)
            parts.append(index_of(least(pack(scores.float().clamp_(min=0), lists), count)))
            del scores, lists
        return joined(parts)

    @cached_property
    def _lifted(self) -> Tensor:
        assert self.half_scale is not None
        return half.lift(self.centers, self.half_scale, step=half.STEP)

    def _regions(self, space: Vectors) -> Groups:
        if self.coarser is None:
            return Groups.single(self.own(space).n_rows)
        return Groups.inverting(self.coarser.nearest(space, 1), len(self.coarser.centers))

    def _nearest_within(self, space: Vectors, regions: Groups, count: int) -> np.ndarray:
        own, choices = self.own(space), Groups.single(len(self.centers))
        if self.coarser is not None:
            choices = Groups.of_table(self._shortlists(space, self.coarser.centers))
        return self._nearest_among(own, own.centered, regions, choices, count)

    def _nearest_among(
        self,
        space: Vectors,
        read: Callable[[Tensor], Tensor],
        rows: Groups,
        choices: Groups,
        count: int,
    ) -> np.ndarray:
        """Return the `count` nearest centers of each group of `rows`, among its `choices`."""
        work, n = space.work, len(rows.items)
        best = TopK(n, count, torch.float32, work, work.storage_device(12 * n * count))
        for batch in batches(work, rows, choices, space.item_bytes + 48 * count):
            points = read(batch.rows.indices.flatten())
            centers = self.centers.index_select(0, batch.cols.indices.flatten())
            keep_smallest(best, batch, squared_distances(work, batch, points, centers))
            del points, centers
        return to_host(best.finish().indices.int())

    def own(self, space: Vectors) -> Vectors:
        """Return the rows of `space` that this process holds."""
        return space

    def positions(self, space: Vectors) -> np.ndarray:
        """Return where the `own` rows stand among all."""
        return np.arange(space.n_rows)

    def lines(self, space: Vectors, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return ``table[rows]``, where `table` has a line for each of the `own` rows."""
        return table[rows]

    def sizes(self, space: Vectors, lists: np.ndarray, count: int) -> np.ndarray:
        """Return how often each of `count` lists is named, given the `own` rows' `lists`."""
        return np.bincount(lists.ravel(), minlength=count)

    def _means(self, space: Vectors, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Return each list's mean and size, given the `own` rows' `labels`."""
        totals = Totals(space, labels, len(self.centers))
        return totals.means(), totals.sizes

    def _shortlists(self, space: Vectors, coarse: Tensor) -> np.ndarray:
        """Return the centers that are nearest to each of the `coarse` ones."""
        asked, choices = Groups.single(len(coarse)), Groups.single(len(self.centers))
        return self._nearest_among(space, lambda rows: coarse[rows], asked, choices, SHORTLIST)
