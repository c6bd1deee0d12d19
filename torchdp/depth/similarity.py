"""`depth_similarity`: the matrix that `dlcc`, `dbca` and `dc_score` share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, as_rows, as_tensor, float_dtype
from torchdp.core.options import check_choice, check_flag, make_generator
from torchdp.core.result import Record, deliver, fingerprint
from torchdp.core.workspace import Workspace
from torchdp.depth.centered import CenteredPoints
from torchdp.depth.ellipsoids import Ellipsoids, check_covariance, fit_ellipsoids
from torchdp.depth.mahalanobis import Mahalanobis
from torchdp.depth.spatial import N_ANCHORS, Anchors, Spatial
from torchdp.metrics import VECTOR_METRICS

Measure: TypeAlias = Spatial | Mahalanobis

#: Under ``exact=None`` the spatial similarity is exact up to this much work, a few seconds on
#: two cores. An entry of R costs about as much as `_ROOT_COST` multiply-adds.
_EXACT_WORK = 1e11
_ROOT_COST = 64


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DepthSimilarity(Record):
    """How deep each row lies in the data once they are made symmetric about another row.

    Attributes
    ----------
    matrix : (n, n) float32, or float64 for float64 input
        ``matrix[i, q]`` is the depth of row q in x joined with its reflection through row i.
        It lies in [0, 1], is 1 on the diagonal, and is not symmetric.
    depth : str
        ``"spatial"`` or ``"mahalanobis"``.
    covariance : str or None
        Under Mahalanobis depth, the one that was used; ``"given"`` for the caller's own.
    exact : bool
        False if anchors stood in for the data.
    """

    matrix: Array
    depth: str
    covariance: str | None
    exact: bool
    _model: Anchors | Ellipsoids | None
    _metric: str
    _digest: str

    def __repr__(self) -> str:
        return (
            f"DepthSimilarity(n_rows={len(self.matrix)}, depth={self.depth!r}, "
            f"covariance={self.covariance!r}, exact={self.exact})"
        )


@public_call
def depth_similarity(
    x: Any,
    *,
    depth: str = "spatial",
    covariance: Any = "auto",
    n_components: Any = None,
    metric: str = "euclidean",
    exact: bool | None = None,
    random_state: int = 0,
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> DepthSimilarity:
    """Compute the n-by-n depth similarity (Eq. 2 and 7) once, to pass on as ``similarity=``.

    Parameters
    ----------
    x : (n, d)
    depth : {"spatial", "mahalanobis"}
    covariance, n_components
        For Mahalanobis depth; see `mahalanobis_depth`. Under a mixture, row i of the matrix
        takes the covariance of the component most probable for row i of `x`.
    metric : {"euclidean", "cosine"}
        Cosine scales the rows to unit length first.
    exact : bool, optional
        The exact spatial similarity takes ``2 n^3 min(n, d)`` flops. False puts 128 k-means
        anchors in place of the data, which makes it quadratic. None chooses by n and d.
        The Mahalanobis similarity is quadratic and always exact.

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.tensor([[0.0, 0], [1, 0], [0, 2], [8, 8], [9, 8], [8, 10]])
    >>> similarity = torchdp.depth_similarity(x)
    >>> similarity.matrix[0].argsort(descending=True)[:3]
    tensor([0, 1, 2])
    """
    source = Source(
        x, depth, covariance, n_components, metric, exact, random_state,
        device=device, memory_limit=memory_limit, progress=progress,
    )  # fmt: skip
    distinct, work = source.data.distinct, source.work
    n = source.data.n
    repeated = len(distinct) < n
    copies = n * (n + len(distinct)) * repeated * source.data.dtype.itemsize
    measure, matrix = source.table(distinct.first, extra_bytes=copies)
    if repeated:
        indices = work.upload(distinct.inverse)
        matrix = matrix[indices][:, indices]
    origin = Origin.of(x)
    similarity = DepthSimilarity(
        matrix=matrix.to(origin.device or "cpu").to(float_dtype(source.rows)),
        depth=measure.name,
        covariance=measure.covariance,
        exact=measure.exact,
        _model=measure.model,
        _metric=source.metric,
        _digest=fingerprint(source.rows),
    )
    return deliver(similarity, origin)


def measure_of(data: CenteredPoints, model: Anchors | Ellipsoids | None) -> Measure:
    """Return the depth that `model` belongs to."""
    return Mahalanobis(data, model) if isinstance(model, Ellipsoids) else Spatial(data, model)


class Source:
    """The checked options that say which similarity is meant, and the way to get it."""

    def __init__(
        self,
        x: Any,
        depth: Any,
        covariance: Any,
        n_components: Any,
        metric: Any,
        exact: Any,
        random_state: Any,
        similarity: Any = None,
        **workspace: Any,
    ) -> None:
        self.depth = check_choice("depth", depth, ("spatial", "mahalanobis"))
        self.metric = check_choice("metric", metric, VECTOR_METRICS)
        self.exact = None if exact is None else check_flag("exact", exact)
        self.rng = make_generator(random_state)
        self.rows = as_rows(x)
        self.covariance, self.counts = check_covariance(
            covariance, n_components, self.rows.shape[1]
        )
        self.given: DepthSimilarity | None = similarity
        if similarity is not None:
            self._adopt(similarity)
        elif depth == "spatial" and (n_components is not None or str(covariance) != "auto"):
            raise ValueError(
                "covariance and n_components have no meaning for depth='spatial'. "
                "Pass depth='mahalanobis', or leave them out."
            )
        self.work = Workspace(self.rows, **workspace)
        self.data = CenteredPoints.of(self.rows, self.work, self.metric)

    def measure(self, *, convex: bool = True) -> Measure:
        """Fit the anchors or covariances; see `fit_ellipsoids` for `convex`."""
        data = self.data
        if self.given is not None:
            return measure_of(data, self.given._model)
        if self.depth == "mahalanobis":
            model = fit_ellipsoids(data, self.covariance, self.counts, self.rng, convex=convex)
            return Mahalanobis(data, model)
        return Spatial(data, None if self._spatial_is_exact() else Anchors.of(data, self.rng))

    def table(
        self, rows: np.ndarray, *, convex: bool = True, extra_bytes: int = 0
    ) -> tuple[Measure, Tensor]:
        """Return the depth and the similarities among `rows`, unless they cannot fit."""
        self._require(len(rows), extra_bytes)
        measure = self.measure(convex=convex)
        return measure, self._table_by(measure, rows)

    def _table_by(self, measure: Measure, rows: np.ndarray) -> Tensor:
        """Return the similarities among `rows`. May be the caller's own: do not write to it."""
        if self.given is None:
            return measure.table(rows)
        matrix = as_tensor(self.given.matrix)
        if len(rows) < len(matrix):
            indices = torch.from_numpy(rows).to(matrix.device)
            matrix = matrix[indices[:, None], indices]
        return self.work.upload(matrix, self.data.dtype)

    def _require(self, n: int, extra_bytes: int = 0) -> None:
        """Refuse at once a table of `n` rows that does not fit `memory_limit`."""
        if self.given is not None:
            return
        data, cubic = self.data, self.depth == "spatial" and self._spatial_is_exact()
        n_sample = len(data.distinct) if cubic else N_ANCHORS * (self.depth == "spatial")
        needed = data.dtype.itemsize * (n * (n + n_sample) + (6 * n + n_sample) * data.d)
        what = f"The {'exact ' * cubic}{self.depth} similarity of {n:,} rows"
        way_out = "pass exact=False" if self.exact or cubic else "pass fewer rows"
        self.work.require(needed + extra_bytes, what, way_out)

    def _spatial_is_exact(self) -> bool:
        n = len(self.data.distinct)
        if self.exact is None:
            return n**3 * (min(n, self.data.d) + _ROOT_COST) <= _EXACT_WORK
        return self.exact

    def _adopt(self, similarity: Any) -> None:
        if not isinstance(similarity, DepthSimilarity):
            raise ValueError(
                f"similarity is of type {type(similarity).__name__}. "
                "Pass what depth_similarity(x) returned."
            )
        if len(similarity.matrix) != len(self.rows) or similarity._digest != fingerprint(self.rows):
            raise ValueError(
                "similarity was computed from other rows than x. Pass depth_similarity(x)."
            )
        if self.exact and not similarity.exact:
            raise ValueError(
                "exact=True, but similarity was computed from anchors. "
                "Pass depth_similarity(x, exact=True), or leave exact out."
            )
        self.depth, self.metric = similarity.depth, similarity._metric
