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
from torchdp.depth.cloud import Cloud, Similar, draw_sample
from torchdp.depth.field import Sites, member_depths, pull
from torchdp.depth.reflection import reflected_depths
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
    """k-means cells that stand in for the data in a sum of unit vectors."""

    centers: np.ndarray  # (m, d), as from `Cloud.absolute`
    weights: np.ndarray  # (m,) the rows that each stands for
    spreads: np.ndarray  # (m,) each cell's mean squared radius

    @classmethod
    def of(cls, cloud: Cloud, rng: np.random.Generator) -> Anchors:
        work = cloud.work
        rows = work.upload(draw_sample(cloud.n, _ANCHOR_SAMPLE, rng))
        space = cloud.space.select(rows, rows)
        starts = cloud.distinct.first[draw_sample(len(cloud.distinct), N_ANCHORS, rng)]
        centers = cloud.space.centered(work.upload(starts))
        for _ in range(_ANCHOR_STEPS):
            cells = nearest_centers(space, centers)
            centers, sizes = cluster_means(space, cells, len(centers))
        parts = work.slices(len(rows), cloud.row_bytes)
        radii = [(space.centered(part) - centers[cells[part]]).square().sum(1) for part in parts]
        counts = to_host(sizes)
        scatter = np.bincount(to_host(cells), to_host(torch.cat(radii)), len(counts))
        used = counts > 0
        return cls(
            centers=cloud.absolute(centers)[used],
            weights=counts[used] * (cloud.n / len(rows)),
            spreads=scatter[used] / counts[used],
        )


class Spatial:
    """Spatial depth in `cloud`. With `anchors`, they replace the data in the similarity."""

    name = "spatial"
    covariance = None

    def __init__(self, cloud: Cloud, anchors: Anchors | None) -> None:
        self.cloud, self.work, self.model = cloud, cloud.work, anchors
        self.exact = anchors is None

    def table(self, rows: np.ndarray) -> Tensor:
        """Return the similarities among these rows."""
        own = self.work.upload(self.cloud.distinct.inverse[rows]) if self.exact else None
        points = self.cloud.take(rows)
        return reflected_depths(self.work, points, self._sites, self.cloud.tolerance, own)

    def rescore(self, rows: Tensor, candidates: Tensor) -> Tensor:
        """Return ``1 - S`` exactly, up to a factor, from `rows` (m,) to `candidates` (m, w)."""
        here, there = self.cloud.take(rows)[:, None], self.cloud.take(candidates)
        sums = self._data_pulls[self._places[candidates]] - self._pull(2 * here - there, self._data)
        return (sums - torch.nn.functional.normalize(there - here, dim=2, eps=self._eps)).norm(
            dim=2
        )

    def nearest(self, source: Cloud, rows: Tensor, among: Tensor, k: int) -> Similar:
        """Return for `rows` of `source` the `k` most similar rows in `among`.

        Only a shortlist by Euclidean distance is scored.
        """
        width = min(len(among), 2 * k + _SPARE)
        lists = nearest_columns(source.space.select(rows, among), width, stage="neighbors").indices
        pulls = self._pulls_at(among, self._sites)
        out = torch.empty(len(rows), k, dtype=torch.int64, device=self.work.device)
        gaps = torch.empty_like(out, dtype=self.cloud.dtype)
        for part in self.batches(len(rows), width, "similarity"):
            places = lists[part]
            mirrors = 2 * source.take(rows[part])[:, None] - self.cloud.take(among[places])
            lengths = (pulls[places] - self._pull(mirrors, self._sites)).norm(dim=2)
            gaps[part], out[part] = ordered(lengths, places, k)
        return Similar(1 - gaps / (2 * self.cloud.n), out)

    def reverse(self, source: Cloud, rows: Tensor, fitted: Tensor) -> Tensor:
        """Return the similarity (m,) from each of the `fitted` rows to its row of `source`."""
        points = source.take(rows)
        sums = self._pull(torch.stack([points, 2 * self.cloud.take(fitted) - points]), self._sites)
        return 1 - (sums[0] - sums[1]).norm(dim=1) / (2 * self.cloud.n)

    def batches(self, n: int, width: int, stage: str) -> Iterable[slice]:
        """Cut `n` rows of `width` points each into batches that repay reading the sites."""
        each = width * self.cloud.row_bytes
        least = min(_MIN_POINTS // width, self.work.limit // (8 * each))
        return self.work.track(even_slices(n, max(least, self.work.tile_bytes // each)), stage)

    def subset_bytes(self, size: int) -> int:
        """What `member_depths` allocates for one subset."""
        return size * self.cloud.dtype.itemsize * (2 * self._measured(size) + 4 * self.cloud.d + 16)

    def member_depths(self, subsets: Tensor) -> Tensor:
        """Return the depth (b, s) of each member of `subsets` (b, s) within its subset."""
        return member_depths(
            self.work,
            self.cloud.take(subsets),
            self.cloud.tolerance,
            self._measured(subsets.shape[1]),
        )

    def summarize(self, members: Tensor, real: Tensor, robust: bool) -> Sites:
        """Prepare padded clusters (b, n, d) for `depths_in`."""
        return Sites.plain(members, real)

    def depths_in(self, points: Tensor, clusters: Sites) -> Tensor:
        """Return the depth (b, m) of `points` (m, d) in each cluster."""
        origins = clusters.points[:, :1]
        local = clusters._replace(points=clusters.points - origins)
        sums = pull(self.work, points - origins, local, self.cloud.tolerance)
        return 1 - sums.norm(dim=2) / clusters.weights.sum(1, keepdim=True)

    def _measured(self, size: int) -> int:
        return size if self.exact else min(size, _CENTRAL_MEMBERS)

    def _pull(self, points: Tensor, sites: Sites) -> Tensor:
        flat = points.reshape(1, -1, self.cloud.d)
        return pull(self.work, flat, sites, self.cloud.tolerance).view(points.shape)

    def _pulls_at(self, rows: Tensor, sites: Sites) -> Tensor:
        out = torch.empty(len(rows), self.cloud.d, dtype=self.cloud.dtype, device=rows.device)
        for part in self.work.slices(len(rows), self.cloud.row_bytes):
            out[part] = self._pull(self.cloud.take(rows[part]), sites)
        return out

    @property
    def _eps(self) -> float:
        return float(self.cloud.tolerance**0.5)

    @cached_property
    def _places(self) -> Tensor:
        return self.work.upload(self.cloud.distinct.inverse)

    @cached_property
    def _data(self) -> Sites:
        distinct = self.cloud.distinct
        counts = self.work.upload(distinct.counts, self.cloud.dtype)
        return Sites.plain(self.cloud.take(distinct.first)[None], counts)

    @cached_property
    def _data_pulls(self) -> Tensor:
        return self._pulls_at(self.work.upload(self.cloud.distinct.first), self._data)

    @cached_property
    def _sites(self) -> Sites:
        if self.model is None:
            return self._data
        dtype = self.cloud.dtype
        return Sites(
            self.cloud.relative(self.model.centers, dtype)[None],
            self.work.upload(self.model.weights, dtype)[None],
            self.work.upload(self.model.spreads, dtype)[None],
        )
