"""The covariance behind Mahalanobis depth, and the paper's way to choose it (section II-B)."""

from __future__ import annotations

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import as_rows, to_host
from torchdp.core.options import check_choice, check_integer, import_extra
from torchdp.core.result import Record
from torchdp.depth.centered import CenteredPoints, draw_sample
from torchdp.depth.covariance import Shapes, robust_shapes, whiten
from torchdp.depth.eev_mixture import fit_mixture

COVARIANCES = ("auto", "sample", "robust", "mcd", "mixture", "spherical", "identity")
_COMPONENTS = range(2, 9)
_FIT_SAMPLE = 11_000  # rows for the estimators that iterate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ellipsoids(Record):
    """One covariance, or one for each of a mixture's G components."""

    kind: str
    means: np.ndarray  # (G, d), as from `CenteredPoints.absolute`
    whiteners: np.ndarray | None  # (G, d, r), zero in the rows of constant columns
    stretch: float = 1.0  # with no whiteners, the factor that whitens every column
    log_weights: np.ndarray | None = None  # (G,)


def check_covariance(covariance: Any, n_components: Any, d: int) -> tuple[Any, tuple[int, ...]]:
    """Return `covariance` as a name or a float64 matrix, and the component counts to try."""
    counts = _COMPONENTS if n_components is None else np.ravel(n_components).tolist() or [()]
    tried = tuple(sorted({check_integer("n_components", count) for count in counts}))
    if covariance is None or isinstance(covariance, str):
        return check_choice("covariance", covariance, COVARIANCES), tried
    matrix = to_host(as_rows(covariance, "covariance")).astype(np.float64)
    if matrix.shape != (d, d) or abs(matrix - matrix.T).max() > 1e-5 * abs(matrix).max():
        raise ValueError(
            f"covariance has shape {matrix.shape}, but must be symmetric and {d} x {d}. "
            f"Pass such a matrix, or one of {', '.join(map(repr, COVARIANCES))}."
        )
    return matrix, tried


def fit_ellipsoids(
    data: CenteredPoints,
    covariance: Any,
    counts: tuple[int, ...],
    rng: np.random.Generator,
    *,
    convex: bool = True,
) -> Ellipsoids:
    """Estimate the covariance that `check_covariance` returned, leaving constant columns out.

    ``"auto"`` takes the robust one if the columns are correlated or the clusters need not be
    `convex`; else the mixture if the columns are correlated within its components; else, and
    whenever those are singular, the spherical one.
    """
    fitter = _Fitter(data, counts, rng)
    if isinstance(covariance, np.ndarray):
        return fitter.given(covariance)
    if covariance == "identity":
        return fitter.round("identity", data.space.unit)
    found = None
    if covariance != "spherical" and 0 < len(data.varying) < len(data.distinct):
        if covariance != "auto":
            found = getattr(fitter, covariance)()
            if found is None and data.outliers.any():
                found = getattr(_Fitter(data, counts, rng, data.outliers), covariance)()
        elif not convex or _correlated(fitter.correlation_spectrum()):
            found = fitter.robust()
        else:
            found = fitter.mixture(only_if_correlated=True)
    if found is None and covariance not in ("auto", "spherical"):
        raise ValueError(
            f"covariance={covariance!r} is singular for {len(data.distinct)} distinct row(s) in "
            f"{len(data.varying)} varying column(s): there are too few rows, too many are equal, "
            "or some columns follow from others. Drop those, pass covariance='spherical', or use "
            "spatial depth."
        )
    return found or fitter.round("spherical", data.variance**-0.5)


def _correlated(eigenvalues: np.ndarray) -> bool:
    """Eq. 5 and 6: whether a few principal components explain most of the variance."""
    shares = np.sort(eigenvalues)[::-1] / eigenvalues.sum()
    return bool(shares[0] > 0.6 or shares[:-1][shares[:-1] > 0.05].sum() > 0.95)


def _mean(data: CenteredPoints, rows: np.ndarray | None) -> Tensor:
    total = torch.stack([tile.sum(0) for tile in data.tiles(rows)]).sum(0)
    return total[None] / (data.n if rows is None else len(rows))


class _Fitter:
    """One method for each estimator, which returns None if the estimate is singular.

    The rows marked in `aside` are left out of the sums, as the robust estimators would leave them
    out. `sample` adds them afterwards, in a way that loses no digits.
    """

    def __init__(
        self,
        data: CenteredPoints,
        counts: tuple[int, ...],
        rng: np.random.Generator,
        aside: np.ndarray | None = None,
    ) -> None:
        self.data, self.work, self.counts, self.rng = data, data.work, counts, rng
        self.rows = np.arange(data.n) if aside is None else np.flatnonzero(~aside)
        self.aside = np.empty(0, np.int64) if aside is None else np.flatnonzero(aside)
        self.mean = _mean(data, None)
        self._center = self.mean if aside is None else _mean(data, self.rows)

    def round(self, kind: str, stretch: float) -> Ellipsoids:
        means = self.data.absolute(self.mean)
        return Ellipsoids(kind=kind, means=means, whiteners=None, stretch=stretch)

    def given(self, matrix: np.ndarray) -> Ellipsoids:
        means = torch.zeros(1, 1, len(matrix), dtype=torch.float64)
        shapes = whiten(means, torch.from_numpy(matrix)[None])
        if not shapes.regular:
            raise ValueError(
                "covariance is singular or not positive definite. Add a small multiple of the "
                "identity to it, or pass covariance='spherical'."
            )
        whiteners = shapes.whiteners.numpy() * self.data.space.unit
        return Ellipsoids(kind="given", means=self.data.absolute(self.mean), whiteners=whiteners)

    def sample(self) -> Ellipsoids | None:
        covariance = self._covariance()
        found = self._single("sample", self._whiten(covariance))
        if found is None or not len(self.aside):
            return found
        return dataclasses.replace(found, whiteners=self._widen(self._with_aside(covariance)))

    def robust(self) -> Ellipsoids | None:
        return self._single("robust", robust_shapes(self.work, self._points()[None], 0.5))

    def mcd(self) -> Ellipsoids | None:
        module = import_extra("sklearn.covariance", "scikit-learn", "covariance='mcd'")
        if self.sample() is None:
            return None
        points = to_host(self._points()).astype(np.float64)
        spread = points.std(0)  # scikit-learn's tests for singularity are absolute
        estimator = module.MinCovDet(random_state=int(self.rng.integers(2**31)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of singular steps; the outcome is tested below
            try:
                matrix = estimator.fit(points / spread).covariance_ * np.outer(spread, spread)
            except ValueError:  # half the rows are equal
                return None
        return self._single("mcd", self._whiten(self.work.upload(matrix, self.data.wide)))

    def mixture(self, only_if_correlated: bool = False) -> Ellipsoids | None:
        points, varying = self._points(), self.data.varying
        rows = min(len(points), len(self.data.distinct))
        counts = [count for count in self.counts if 2 * count * len(varying) <= rows]
        found = fit_mixture(self.work, points, counts, self.rng) if counts else None
        if found is None or (only_if_correlated and not _correlated(to_host(found.eigenvalues[0]))):
            return None
        means = self.mean.repeat(len(found.means), 1)
        means[:, varying] = found.means
        return Ellipsoids(
            kind="mixture",
            means=self.data.absolute(means),
            whiteners=self._widen(to_host(found.whiteners)),
            log_weights=to_host(found.log_weights),
        )

    def correlation_spectrum(self) -> np.ndarray:
        covariance = to_host(self._covariance()).astype(np.float64)
        spread = np.sqrt(covariance.diagonal().clip(min=np.finfo(np.float64).tiny))
        return np.linalg.eigvalsh(covariance / spread / spread[:, None])

    def _covariance(self) -> Tensor:
        varying = self.data.varying
        scatter = self.mean.new_zeros(len(varying), len(varying))
        for tile in self.data.tiles(self.rows):
            gaps = (tile - self._center)[:, varying]
            scatter += self.work.matmul(gaps.T, gaps)
        return scatter / max(1, len(self.rows) - 1)

    def _with_aside(self, covariance: Tensor) -> np.ndarray:
        """Return the whitener (1, r, r) of all rows, given the `covariance` of those not aside.

        It comes from a QR factorization, which never squares the far rows.
        """
        varying, n = self.data.varying, len(self.rows)
        # With a first column of ones, the factor's other rows are those of the centered data.
        factor = np.zeros((len(varying) + 1, len(varying) + 1))
        factor[0, 0] = n**0.5
        factor[1:, 1:] = np.linalg.cholesky(to_host(covariance).astype(np.float64) * (n - 1)).T
        for tile in self.data.tiles(self.aside):
            offsets = to_host((tile - self._center)[:, varying]).astype(np.float64)
            far = np.column_stack([np.ones(len(tile)), offsets])
            factor = np.linalg.qr(np.vstack([far, factor]))[1]
        return np.linalg.inv(factor[1:, 1:])[None] * (self.data.n - 1) ** 0.5

    def _points(self) -> Tensor:
        rows = self.rows[draw_sample(len(self.rows), _FIT_SAMPLE, self.rng)]
        return self.data.take(rows)[:, self.data.varying].to(self.data.wide)

    def _whiten(self, covariance: Tensor) -> Shapes:
        return whiten(self._center[None, :, self.data.varying], covariance[None])

    def _single(self, kind: str, shapes: Shapes) -> Ellipsoids | None:
        if not shapes.regular:
            return None
        means = self.data.absolute(self.mean)
        return Ellipsoids(kind=kind, means=means, whiteners=self._widen(to_host(shapes.whiteners)))

    def _widen(self, whiteners: np.ndarray) -> np.ndarray:
        wide = np.zeros((len(whiteners), self.data.d, whiteners.shape[2]))
        wide[:, to_host(self.data.varying)] = whiteners
        return wide
