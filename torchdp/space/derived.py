"""Distances that are Euclidean after a transform, and so share its fast search.

They wrap a `Vectors` space and are not one, so that no method takes their coordinates for the
caller's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import as_rows, saturated, to_host
from torchdp.core.result import Record
from torchdp.core.workspace import Workspace
from torchdp.space.base import Index, Space, check_width, take
from torchdp.space.duplicates import hash_rows
from torchdp.space.points import Points
from torchdp.space.vectors import Vectors

_DerivedT = TypeVar("_DerivedT", bound="_Derived")

# A correlation matrix's eigenvalues below this share of the largest are rounding.
_RANK_TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-12}


@dataclass(frozen=True, eq=False)
class Mahalanobis(Record):
    """The distance ``sqrt((a - b)' inv(covariance) (a - b))``.

    Parameters
    ----------
    covariance : (d, d), optional
        Symmetric and positive definite. By default the sample covariance of x, in which
        directions without variance, such as constant columns, do not count.

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.tensor([[0.0, 0.0], [2.0, 0.0], [0.0, 3.0]])
    >>> metric = torchdp.Mahalanobis(covariance=[[1, 0], [0, 9]])
    >>> torchdp.knn(x, 2, metric=metric).indices[0].tolist()
    [2, 1]
    """

    covariance: Any = None

    def __post_init__(self) -> None:
        if self.covariance is None:
            return
        matrix = to_host(as_rows(self.covariance, "covariance")).astype(np.float64)
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"covariance has shape {matrix.shape}. Pass a square matrix.")
        spread = np.sqrt(np.abs(matrix.diagonal()))
        asymmetric = (np.abs(matrix - matrix.T) > 1e-4 * np.outer(spread, spread)).any()
        if asymmetric or _whitener(matrix, _RANK_TOLERANCE[torch.float64]).shape != matrix.shape:
            raise ValueError(
                "covariance is not symmetric and positive definite. Add a small value to its "
                "diagonal, or leave it out to use the sample covariance, which may be singular."
            )
        object.__setattr__(self, "covariance", matrix)


class _Derived(Space):
    scores_are_exact = False

    def __init__(self, rows: Tensor, inner: Vectors) -> None:
        super().__init__(inner.work, inner.n_rows, inner.n_cols, inner.dtype)
        self._rows, self._inner = rows, inner
        self.symmetric, self.unit = True, inner.unit
        self.pair_bytes, self.item_bytes = inner.pair_bytes, inner.item_bytes

    def _transform_rows(self, rows: Tensor) -> Tensor:
        return rows

    def _transform_distances(self, distances: Tensor) -> Tensor:
        return distances

    def with_queries(self, new_rows: Tensor, name: str = "new_x") -> _Derived:
        check_width(new_rows, self._rows.shape, name)
        view = self._with_rows(len(new_rows))
        view._rows = new_rows
        view._inner = self._inner.with_queries(self._transform_rows(new_rows), name)
        return view

    def select(
        self: _DerivedT, rows: Tensor | None = None, cols: Tensor | None = None
    ) -> _DerivedT:
        view = super().select(rows, cols)
        view._inner = self._inner.select(rows, cols)
        return view

    def row_keys(self) -> Tensor:
        return take(hash_rows(self._rows, self.work), self.stored_rows(slice(None)))

    def blocks(self, pair_bytes: int = 0, item_bytes: int = 0) -> tuple[list[slice], list[slice]]:
        return self._inner.blocks(pair_bytes, item_bytes)

    def approximate_scores(self, rows: Index) -> Callable[[Index], Tensor]:
        return self._inner.approximate_scores(rows)

    def lower_bound(self, scores: Tensor) -> Tensor:
        return self._transform_distances(self._inner.lower_bound(scores))

    def exact_pairs(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self._transform_distances(self._inner.exact_pairs(rows, cols))

    def distances(self, rows: Index, cols: Index) -> Tensor:
        return self._transform_distances(self._inner.distances(rows, cols))


class SquaredSpace(_Derived):
    """Squared Euclidean distance."""

    def __init__(self, rows: Tensor, work: Workspace) -> None:
        super().__init__(rows, Vectors.of(rows, work))
        self.unit *= self.unit

    def _transform_distances(self, distances: Tensor) -> Tensor:
        return distances.square_()

    def reported(self, distances: Tensor) -> Tensor:
        unit = self._inner.unit  # its square may not fit
        return saturated(distances * unit * unit, distances.dtype)


class MahalanobisSpace(_Derived):
    """Euclidean distance between whitened copies of the rows."""

    def __init__(self, rows: Tensor, work: Workspace, metric: Mahalanobis) -> None:
        n, d = rows.shape
        if metric.covariance is not None and len(metric.covariance) != d:
            raise ValueError(
                f"covariance has shape {metric.covariance.shape}, but x has {d} columns. "
                f"Pass a {d} x {d} matrix."
            )
        self.work = work
        points = Points(rows, work)
        self._frame = points.frame
        needed = (n + 3 * d) * d * self._frame.dtype.itemsize
        work.require(needed, "Whitening x", "whiten it yourself and use metric='euclidean'")
        self._origin = points.exact(slice(0, 1))
        if metric.covariance is None:
            whitener = self._sample_whitener(points)
        else:
            whitener = _whitener(metric.covariance, 0.0) * self._frame.unit
        if not whitener.size:  # all rows are equal
            whitener = np.zeros((d, 1))
        self._whitener = work.upload(whitener, self._frame.dtype)
        super().__init__(rows, Vectors.of(self._whitened(points), work))

    def _transform_rows(self, rows: Tensor) -> Tensor:
        return self._whitened(Points(rows, self.work, frame=self._frame))

    def _shifted(self, points: Points) -> Iterator[tuple[slice, Tensor]]:
        for part in self.work.slices(points.n, 2 * points.row_bytes):
            yield part, points.exact(part) - self._origin

    def _whitened(self, points: Points) -> Tensor:
        out = self._whitener.new_empty(points.n, self._whitener.shape[1])
        for part, rows in self._shifted(points):
            out[part] = self.work.matmul(rows, self._whitener)
        return out

    def _sample_whitener(self, points: Points) -> np.ndarray:
        """Also moves the origin to the mean. Columns are scaled to at most 1 before squaring."""
        self._origin = self._origin + sum(r.sum(0) for _, r in self._shifted(points)) / points.n
        max_abs = torch.zeros_like(self._origin[0])
        for _, rows in self._shifted(points):
            max_abs = torch.maximum(max_abs, rows.abs().amax(0))
        max_abs.masked_fill_(max_abs == 0, 1)
        scatter = max_abs.new_zeros(points.d, points.d)
        for _, rows in self._shifted(points):
            rows /= max_abs
            scatter += self.work.matmul(rows.T, rows)
        covariance = to_host(scatter).astype(np.float64) / max(points.n - 1, 1)
        return _whitener(covariance, _RANK_TOLERANCE[max_abs.dtype]) / to_host(max_abs)[:, None]


def _whitener(covariance: np.ndarray, tolerance: float) -> np.ndarray:
    """Return W (d, rank) with ``W' covariance W = I``, found in the units of each column."""
    spread = np.sqrt(covariance.diagonal().clip(min=0))
    inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)[:, None]
    values, vectors = np.linalg.eigh(covariance * inverse * inverse.T)
    kept = values > tolerance * values[-1]
    return inverse * vectors[:, kept] / np.sqrt(values[kept])
