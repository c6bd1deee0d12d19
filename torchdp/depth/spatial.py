"""All that DLCC asks of spatial depth, from the data themselves or from anchors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.result import Record
from torchdp.core.workspace import even_slices
from torchdp.depth.centered import CenteredPoints, Similar, draw_sample
from torchdp.depth.reflection import reflected_depths
from torchdp.depth.unit_vectors import WeightedPoints, member_depths, unit_vector_sums
from torchdp.neighbors.exact import nearest_columns
from torchdp.neighbors.lists import ordered
from torchdp.space.assign import nearest_centers
from torchdp.space.lloyd import cluster_means

N_ANCHORS = 128
_ANCHOR_SAMPLE = 128 * N_ANCHORS
_ANCHOR_STEPS = 8
_CENTRAL_MEMBERS = 48  # off the exact route, a subset's deepest is sought among this many
_MIN_POINTS = 2048
_SPARE = 16  # a Euclidean shortlist holds twice the rows wanted, and this many


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Anchors(Record):
    """k-means clusters that stand in for the data in a sum of unit vectors."""

    centers: np.ndarray  # (m, d), as from `CenteredPoints.absolute`
    weights: np.ndarray  # (m,) the rows that each stands for
    spreads: np.ndarray  # (m,) each cluster's mean squared radius

    @classmethod
    def of(cls, data: CenteredPoints, rng: np.random.Generator) -> Anchors:
        work = data.work
        rows = work.upload(draw_sample(data.n, _ANCHOR_SAMPLE, rng))
        space = data.space.select(rows, rows)
        starts = data.distinct.first[draw_sample(len(data.distinct), N_ANCHORS, rng)]
        centers = data.space.centered(work.upload(starts))
        for _ in range(_ANCHOR_STEPS):
            labels = nearest_centers(space, centers)
            centers, sizes = cluster_means(space, labels, len(centers))
        parts = work.slices(len(rows), data.row_bytes)
        radii = [(space.centered(part) - centers[labels[part]]).square().sum(1) for part in parts]
        counts = to_host(sizes)
        scatter = np.bincount(to_host(labels), to_host(torch.cat(radii)), len(counts))
        used = counts > 0
        return cls(
            centers=data.absolute(centers)[used],
            weights=counts[used] * (data.n / len(rows)),
            spreads=scatter[used] / counts[used],
        )


class Spatial:
    """Spatial depth in `data`. With `anchors`, they replace the data in the similarity."""

    name = "spatial"
    covariance = None

    def __init__(self, data: CenteredPoints, anchors: Anchors | None) -> None:
        self.data, self.work, self.model = data, data.work, anchors
        self.exact = anchors is None

    def table(self, rows: np.ndarray) -> Tensor:
        """Return the similarities among these rows."""
        own = self.work.upload(self.data.distinct.inverse[rows]) if self.exact else None
        points = self.data.take(rows)
        return reflected_depths(self.work, points, self._sample, self.data.tolerance, own)

    def rescore(self, rows: Tensor, candidates: Tensor) -> Tensor:
        """Return ``1 - S`` exactly, up to a factor, from `rows` (m,) to `candidates` (m, w)."""
        here, there = self.data.take(rows)[:, None], self.data.take(candidates)
        sums = self._sums_at_rows[self._distinct_index[candidates]] - self._sums(
            2 * here - there, self._all_rows
        )
        return (sums - torch.nn.functional.normalize(there - here, dim=2, eps=self._eps)).norm(
            dim=2
        )

    def nearest(self, source: CenteredPoints, rows: Tensor, among: Tensor, k: int) -> Similar:
        """Return for `rows` of `source` the `k` most similar rows in `among`.

        Only a shortlist by Euclidean distance is scored.
        """
        width = min(len(among), 2 * k + _SPARE)
        lists = nearest_columns(source.space.select(rows, among), width, stage="neighbors").indices
        unit_sums = self._sums_at(among, self._sample)
        out = torch.empty(len(rows), k, dtype=torch.int64, device=self.work.device)
        gaps = torch.empty_like(out, dtype=self.data.dtype)
        for part in self.batches(len(rows), width, "similarity"):
            indices = lists[part]
            mirrors = 2 * source.take(rows[part])[:, None] - self.data.take(among[indices])
            lengths = (unit_sums[indices] - self._sums(mirrors, self._sample)).norm(dim=2)
            gaps[part], out[part] = ordered(lengths, indices, k)
        return Similar(1 - gaps / (2 * self.data.n), out)

    def reverse(self, source: CenteredPoints, rows: Tensor, fitted: Tensor) -> Tensor:
        """Return the similarity (m,) from each of the `fitted` rows to its row of `source`."""
        points = source.take(rows)
        sums = self._sums(torch.stack([points, 2 * self.data.take(fitted) - points]), self._sample)
        return 1 - (sums[0] - sums[1]).norm(dim=1) / (2 * self.data.n)

    def batches(self, n: int, width: int, stage: str) -> Iterable[slice]:
        """Cut `n` rows of `width` points each into batches that repay reading the sample."""
        each = width * self.data.row_bytes
        least = min(_MIN_POINTS // width, self.work.limit // (8 * each))
        return self.work.track(even_slices(n, max(least, self.work.tile_bytes // each)), stage)

    def subset_bytes(self, size: int) -> int:
        """What `member_depths` allocates for one subset."""
        return size * self.data.dtype.itemsize * (2 * self._measured(size) + 4 * self.data.d + 16)

    def member_depths(self, subsets: Tensor) -> Tensor:
        """Return the depth (b, s) of each member of `subsets` (b, s) within its subset."""
        return member_depths(
            self.work,
            self.data.take(subsets),
            self.data.tolerance,
            self._measured(subsets.shape[1]),
        )

    def summarize(self, members: Tensor, real: Tensor, robust: bool) -> WeightedPoints:
        """Prepare padded clusters (b, n, d) for `depths_in`."""
        return WeightedPoints.plain(members, real)

    def depths_in(self, points: Tensor, clusters: WeightedPoints) -> Tensor:
        """Return the depth (b, m) of `points` (m, d) in each cluster."""
        origins = clusters.points[:, :1]
        local = clusters._replace(points=clusters.points - origins)
        sums = unit_vector_sums(self.work, points - origins, local, self.data.tolerance)
        return 1 - sums.norm(dim=2) / clusters.weights.sum(1, keepdim=True)

    def _measured(self, size: int) -> int:
        return size if self.exact else min(size, _CENTRAL_MEMBERS)

    def _sums(self, points: Tensor, sample: WeightedPoints) -> Tensor:
        flat = points.reshape(1, -1, self.data.d)
        return unit_vector_sums(self.work, flat, sample, self.data.tolerance).view(points.shape)

    def _sums_at(self, rows: Tensor, sample: WeightedPoints) -> Tensor:
        out = torch.empty(len(rows), self.data.d, dtype=self.data.dtype, device=rows.device)
        for part in self.work.slices(len(rows), self.data.row_bytes):
            out[part] = self._sums(self.data.take(rows[part]), sample)
        return out

    @property
    def _eps(self) -> float:
        return float(self.data.tolerance**0.5)

    @cached_property
    def _distinct_index(self) -> Tensor:
        return self.work.upload(self.data.distinct.inverse)

    @cached_property
    def _all_rows(self) -> WeightedPoints:
        distinct = self.data.distinct
        counts = self.work.upload(distinct.counts, self.data.dtype)
        return WeightedPoints.plain(self.data.take(distinct.first)[None], counts)

    @cached_property
    def _sums_at_rows(self) -> Tensor:
        return self._sums_at(self.work.upload(self.data.distinct.first), self._all_rows)

    @cached_property
    def _sample(self) -> WeightedPoints:
        if self.model is None:
            return self._all_rows
        dtype = self.data.dtype
        return WeightedPoints(
            self.data.relative(self.model.centers, dtype)[None],
            self.work.upload(self.model.weights, dtype)[None],
            self.work.upload(self.model.spreads, dtype)[None],
        )
