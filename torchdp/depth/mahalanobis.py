"""All that DLCC asks of Mahalanobis depth."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.depth.centered import CenteredPoints, Similar, squared_distances
from torchdp.depth.covariance import robust_shapes, sample_shapes
from torchdp.depth.ellipsoids import Ellipsoids
from torchdp.neighbors.exact import nearest_columns
from torchdp.space.vectors import Vectors

_LOCAL_SHARE = 0.75  # of a subset or cluster, on which its robust covariance concentrates


class _Sets(NamedTuple):
    means: Tensor  # (b, 1, varying columns)
    whiteners: Tensor | None  # None if all are spherical


class Mahalanobis:
    """Mahalanobis depth in `data`, with the covariances of `model` behind the similarity.

    A subset or cluster has its own covariance. Where that is singular it gets the spherical one
    of the whole data, which for standardized columns is the identity that the authors use.
    """

    name = "mahalanobis"
    exact = True

    def __init__(self, data: CenteredPoints, model: Ellipsoids) -> None:
        self.data, self.work, self.model = data, data.work, model
        self.covariance = model.kind
        self._means = data.relative(model.means, data.wide)
        self._whiteners = None
        if model.whiteners is not None:
            self._whiteners = self.work.upload(model.whiteners, data.wide)

    def depths(self, points: Tensor) -> Tensor:
        """Return the depth (m,) of `points` in the data, or in their most probable component."""
        squares, components = self._components(points)
        return 1 / (1 + squares.gather(0, components[None])[0])

    def table(self, rows: np.ndarray) -> Tensor:
        """Return the similarities among these rows (Eq. 2)."""
        points = self.data.take(rows)
        out = points.new_empty(len(rows), len(rows))
        for component, members in self._by_component(self.data, self.work.upload(rows)):
            white = self._whiten(points, component)
            for part in self.work.slices(len(members), 32 * len(rows), "similarity"):
                squares = squared_distances(self.work, white[members[part]], white)
                squares *= min(self.model.stretch**2, torch.finfo(squares.dtype).max)
                out[members[part]] = squares.add_(1).reciprocal_()
        out.diagonal().fill_(1)
        return out

    def nearest(self, source: CenteredPoints, rows: Tensor, among: Tensor, k: int) -> Similar:
        """Return for `rows` of `source` the `k` most similar rows in `among`."""
        if self._whiteners is None:
            gaps, indices = nearest_columns(source.space.select(rows, among), k, stage="neighbors")
            return Similar(1 / (1 + (gaps * self.model.stretch).square()), indices)
        indices = torch.empty(len(rows), k, dtype=torch.int64, device=self.work.device)
        gaps = torch.empty_like(indices, dtype=self.data.dtype)
        for component, members in self._by_component(source, rows):
            space = Vectors.of(self._whiten_rows(self.data, among, component), self.work)
            space = space.with_queries(self._whiten_rows(source, rows[members], component))
            lists = nearest_columns(space, k, stage="neighbors")
            gaps[members], indices[members] = lists.distances * space.unit, lists.indices
        return Similar(1 / (1 + gaps.square()), indices)

    def reverse(self, source: CenteredPoints, rows: Tensor, fitted: Tensor) -> Tensor:
        """Return the similarity (m,) from each of the `fitted` rows to its row of `source`."""
        gaps = source.take(rows) - self.data.take(fitted)
        lengths = torch.empty_like(gaps[:, 0])
        for component, members in self._by_component(self.data, fitted):
            lengths[members] = self._whiten(gaps[members], component).norm(dim=1)
        return 1 / (1 + (lengths * self.model.stretch).square())

    def subset_bytes(self, size: int) -> int:
        """What `member_depths` allocates for one subset."""
        d = self.data.d
        return self.data.wide.itemsize * (size * (8 * d + 16) + 8 * d * min(d, size))

    def member_depths(self, subsets: Tensor) -> Tensor:
        """Return the depth (b, s) of each member of `subsets` (b, s) within its subset."""
        members = self.data.take(subsets)
        members -= members[:, :1].clone()
        return self.depths_in(members, self.summarize(members, None, robust=True))

    def summarize(self, members: Tensor, real: Tensor | None, robust: bool) -> _Sets:
        """Return the mean and covariance of each padded set in `members` (b, n, d)."""
        points = self._columns(members)
        kept = torch.ones_like(points[:, :, 0], dtype=torch.bool) if real is None else real
        size, d = points.shape[1:]
        if size < (2 * d if robust else d + 1):
            sums = (points * kept[:, :, None]).sum(1, keepdim=True)
            return _Sets(sums / kept.sum(1)[:, None, None], None)
        if robust:
            shapes = robust_shapes(self.work, points, _LOCAL_SHARE, real)
        else:
            shapes = sample_shapes(self.work, points, kept)
        spherical = torch.eye(d, dtype=points.dtype, device=points.device) / self.data.variance**0.5
        return _Sets(
            shapes.means, torch.where(shapes.regular[:, None, None], shapes.whiteners, spherical)
        )

    def depths_in(self, points: Tensor, sets: _Sets) -> Tensor:
        """Return the depth (b, m) of `points`, (m, d) or (b, m, d), in each set."""
        gaps = self._columns(points) - sets.means
        if sets.whiteners is None:
            return 1 / (1 + gaps.square_().sum(2) / self.data.variance)
        return 1 / (1 + self.work.matmul(gaps, sets.whiteners).square_().sum(2))

    def _columns(self, points: Tensor) -> Tensor:
        varying = self.data.varying
        if 0 < len(varying) < self.data.d:
            points = points[..., varying]
        return points.to(self.data.wide)

    def _whiten(self, points: Tensor, component: int) -> Tensor:
        if self._whiteners is None:
            return points
        white = self.work.matmul(points.to(self.data.wide), self._whiteners[component])
        return white.to(self.data.dtype)

    def _whiten_rows(self, source: CenteredPoints, rows: Tensor, component: int) -> Tensor:
        parts = self.work.slices(len(rows), source.row_bytes)
        return torch.cat([self._whiten(source.take(rows[part]), component) for part in parts])

    def _components(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the squared distances (G, m) from the means, and the likeliest component (m,)."""
        gaps = points.to(self.data.wide) - self._means[:, None]
        if self._whiteners is None:
            squares = gaps.mul_(self.model.stretch).square_().sum(2)
        else:
            squares = self.work.matmul(gaps, self._whiteners).square_().sum(2)
        if self.model.log_weights is None:
            return squares, torch.zeros(len(points), dtype=torch.int64, device=points.device)
        log_weights = self.work.upload(self.model.log_weights, squares.dtype)
        return squares, (squares / 2 - log_weights[:, None]).argmin(0)

    def _by_component(self, source: CenteredPoints, rows: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Yield each of the few covariances in use, with the indices of the `rows` that use it."""
        components = torch.zeros_like(rows)
        if len(self._means) > 1:
            for part in self.work.slices(len(rows), len(self._means) * source.row_bytes):
                components[part] = self._components(source.take(rows[part]))[1]
        for component in range(len(self._means)):
            if len(members := (components == component).nonzero()[:, 0]):
                yield component, members
