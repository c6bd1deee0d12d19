"""From the caller's ``metric=`` to the space that computes it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

from torch import Tensor

from torchdp.core.inputs import as_rows, as_tensor, check_rows
from torchdp.core.options import check_integer, check_real
from torchdp.core.parts import Concat
from torchdp.core.result import Fit, Record
from torchdp.core.workspace import Workspace
from torchdp.neighbors.geodesic import GeodesicSpace
from torchdp.space.base import Space
from torchdp.space.cwssim import CWSSIM, CWSSIMSpace
from torchdp.space.derived import Mahalanobis, MahalanobisSpace, SquaredSpace
from torchdp.space.differences import ManhattanSpace, Periodic, PeriodicSpace
from torchdp.space.function import FunctionSpace
from torchdp.space.hamming import PackedBits, hamming_space
from torchdp.space.precomputed import Precomputed
from torchdp.space.standardized import Standardized
from torchdp.space.vectors import Vectors

VECTOR_METRICS = ("euclidean", "cosine")
BIT_METRICS = ("hamming", "packed_hamming")
_PLAIN_NAMES = (*VECTOR_METRICS, *BIT_METRICS, "manhattan", "sqeuclidean", "precomputed")
_GEODESIC_NEIGHBORS = 5


@dataclass(frozen=True, kw_only=True)
class Geodesic(Record):
    """The length of the shortest path through the graph of neighbors, as in Isomap.

    Rows that no path joins lie at the length of the longest path plus their base distance. Equal
    rows count as one. All n^2 distances are kept, and must fit within ``memory_limit``.

    Parameters
    ----------
    n_neighbors : int, optional
        Join two rows if either is among this many nearest of the other; 5 if there is no `radius`.
    radius : float, optional
        Instead, join all rows that are at most this far apart.
    base : metric
        The length of an edge: any other metric.

    Examples
    --------
    >>> import torch, torchdp
    >>> corner = torch.tensor([[0.0, 0.0], [3.0, 0.0], [3.0, 4.0]])
    >>> torchdp.knn(corner, 2, metric=torchdp.Geodesic(n_neighbors=1)).distances[0].tolist()
    [3.0, 7.0]
    """

    n_neighbors: int | None = None
    radius: float | None = None
    base: Any = "euclidean"

    def __post_init__(self) -> None:
        if self.radius is None:
            count = _GEODESIC_NEIGHBORS if self.n_neighbors is None else self.n_neighbors
            object.__setattr__(self, "n_neighbors", check_integer("n_neighbors", count))
        elif self.n_neighbors is None:
            object.__setattr__(self, "radius", check_real("radius", self.radius))
        else:
            raise ValueError("Geodesic got both n_neighbors and radius. Pass one of them.")
        if isinstance(_resolved(self.base, "base"), Geodesic):
            raise ValueError("base is itself a geodesic. Pass the metric that measures its edges.")


_OBJECT_NAMES = {"mahalanobis": Mahalanobis, "cwssim": CWSSIM, "geodesic": Geodesic}


def unscaled(metric: Any) -> Any:
    """Return the metric between a result's own rows, which are standardized already if at all."""
    return metric.base if isinstance(metric, Standardized) else metric


def base_metric(metric: Any) -> Any:
    """Return the metric that compares two items: `metric` without a geodesic or a scaling."""
    metric = unscaled(metric)
    return metric.base if isinstance(metric, Geodesic) else metric


def has_fixed_distances(metric: Any) -> bool:
    """Whether new rows have distances to each other, and leave those of the fitted rows alone."""
    metric = _resolved(unscaled(metric))
    return metric != "precomputed" and not isinstance(metric, (Geodesic, Mahalanobis, CWSSIM))


def read_items(x: Any, metric: Any, name: str = "x", *, allow_empty: bool = False) -> Tensor:
    """Check `metric`, and return `x` as the checked tensor of the items that it compares.

    Items are rows, except under CW-SSIM (images) and the caller's function (any shape). A
    `Concat` stays as it is, and stands in for the tensor. Under a result's `Standardized` metric,
    `x` holds raw rows, and comes back scaled.
    """
    if isinstance(metric, Standardized):
        return metric.scaled(read_items(x, metric.base, name, allow_empty=allow_empty), name)
    metric = _resolved(metric)
    if isinstance(metric, Geodesic):
        return read_items(x, metric.base, name, allow_empty=allow_empty)
    ndim = 3 if isinstance(metric, CWSSIM) else 2
    if isinstance(x, Concat) and metric != "precomputed":
        ndim = x.ndim if callable(metric) else ndim
        return check_rows(cast(Tensor, x), name, ndim=ndim, allow_empty=allow_empty)
    if callable(metric):
        x = as_tensor(x, name)
        ndim = max(2, x.ndim)
    return as_rows(x, name, ndim=ndim, allow_empty=allow_empty)


def make_space(rows: Tensor, metric: Any, work: Workspace) -> Space:
    """Return the space of `rows`, which come from `read_items`."""
    metric = unscaled(metric)
    match _resolved(metric):
        case "euclidean" | "cosine":
            return Vectors.of(rows, work, cosine=metric == "cosine")
        case "hamming":
            return hamming_space(rows, work)
        case "packed_hamming":
            return PackedBits(rows, work)
        case "precomputed":
            return Precomputed.checked(rows, work)
        case "manhattan":
            return ManhattanSpace(rows, work)
        case "sqeuclidean":
            return SquaredSpace(rows, work)
        case Mahalanobis() as settings:
            return MahalanobisSpace(rows, work, settings)
        case Periodic() as settings:
            return PeriodicSpace(rows, work, settings)
        case CWSSIM() as settings:
            return CWSSIMSpace(rows, work, settings)
        case Geodesic(base=base, n_neighbors=n_neighbors, radius=radius):
            return GeodesicSpace(make_space(rows, base, work), n_neighbors, radius)
    return FunctionSpace(rows, work, metric)


def fitted_space(fit: Fit, purpose: str) -> Space:
    """Rebuild the space of an earlier call, for `purpose` (``"predict"``, ``"cut"``)."""
    rows = fit.checked_rows(purpose)
    work = Workspace(rows, device=fit.device, memory_limit=fit.memory_limit)
    return make_space(rows, fit.metric, work)


def placed_space(fit: Fit, new_x: Any) -> Space:
    """Return the space from the rows of `new_x`, of which there may be none, to the fitted rows."""
    new_rows = read_items(new_x, fit.metric, "new_x", allow_empty=True)
    return fitted_space(fit, "predict").with_queries(new_rows)


def _resolved(metric: Any, name: str = "metric") -> Any:
    """Check `metric`, and turn a name that stands for an object into that object."""
    if isinstance(metric, type):
        raise ValueError(f"{name} is the class {metric.__name__}. Pass {metric.__name__}(...).")
    if isinstance(metric, str) and metric in _OBJECT_NAMES:
        return _OBJECT_NAMES[metric]()
    is_plain = isinstance(metric, str) and metric in _PLAIN_NAMES
    if is_plain or callable(metric) or isinstance(metric, (Periodic, *_OBJECT_NAMES.values())):
        return metric
    listed = ", ".join(map(repr, (*_PLAIN_NAMES, *_OBJECT_NAMES)))
    raise ValueError(
        f"{name}={metric!r} is not known. Choose one of {listed}, an object such as "
        "torchdp.Periodic(...), or a function of two batches."
    )
