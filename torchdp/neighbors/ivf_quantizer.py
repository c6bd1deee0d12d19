"""The IVF coarse quantizer: the lists' centers from a short k-means, and a row's nearest lists."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.neighbors.ivf_batches import Batch, Groups, batches, squared_distances
from torchdp.neighbors.topk import TopK, smallest
from torchdp.space.base import take, true_indices
from torchdp.space.lloyd import cluster_means
from torchdp.space.vectors import Vectors

_SAMPLE_PER_LIST = 24
ITERATIONS = 3
MAX_FLAT = 1024  # up to this many centers, a row is compared with all of them
BRANCHING = 24  # beyond, one center of a coarser quantizer stands for this many
SHORTLIST = 384  # and its rows are compared with this many centers


@dataclass(frozen=True)
class Quantizer:
    """Centers in the frame's coordinates. Many are searched through a coarser quantizer."""

    centers: Tensor  # (c, d) float32
    coarser: Quantizer | None

    @classmethod
    def train(cls, space: Vectors, count: int, rng: np.random.Generator) -> Quantizer:
        """Place `count` centers among the rows of `space`, from a sample."""
        work, n = space.work, space.n_rows
        coarser = cls.train(space, count // BRANCHING, rng) if count > MAX_FLAT else None
        drawn = draw_training_rows(n, count, rng)
        sample = space.select(work.upload(np.sort(drawn)))
        quantizer = cls(space.centered(work.upload(drawn[:count])), coarser)
        regions = quantizer._regions(sample)
        for _ in range(ITERATIONS):
            labels = work.upload(quantizer._nearest_within(sample, regions, 1)[:, 0], torch.int64)
            means, sizes = cluster_means(sample, labels, count)
            quantizer = cls(torch.where(sizes[:, None] > 0, means, quantizer.centers), coarser)
        return quantizer

    def nearest(self, space: Vectors, count: int) -> np.ndarray:
        """Return the `count` nearest lists of each row of `space`, nearest first, as int32."""
        return self._nearest_within(space, self._regions(space), count)

    def _regions(self, space: Vectors) -> Groups:
        if self.coarser is None:
            return Groups.single(space.n_rows)
        return Groups.inverting(self.coarser.nearest(space, 1), len(self.coarser.centers))

    def _nearest_within(self, space: Vectors, regions: Groups, count: int) -> np.ndarray:
        choices = Groups.single(len(self.centers))
        if self.coarser is not None:
            coarse = self.coarser.centers
            asked = Groups.single(len(coarse))
            choices = Groups.of_table(
                self.nearest_among(space, lambda rows: coarse[rows], asked, choices, SHORTLIST)
            )
        return self.nearest_among(space, space.centered, regions, choices, count)

    def nearest_among(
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


def draw_training_rows(n: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the rows from which `count` centers learn. They start at the first so many."""
    return rng.choice(n, min(n, count * _SAMPLE_PER_LIST), replace=False)


def keep_smallest(best: TopK, batch: Batch, tile: Tensor) -> None:
    """Merge the smallest entries of `tile`, in whose batch no row appears twice, into `best`."""
    count, height, _ = tile.shape
    tile = tile.flatten(0, 1)
    scores, positions = tile.min(1, keepdim=True) if best.width == 1 else smallest(tile, best.width)
    columns = batch.cols.indices.gather(1, positions.view(count, -1)).view(count * height, -1)
    rows = batch.rows.indices.flatten()
    if batch.rows.padding is not None:
        real = true_indices(~batch.rows.padding)
        rows, scores, columns = (take(each, real) for each in (rows, scores, columns))
    best.merge(rows, scores, columns)
