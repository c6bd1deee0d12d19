"""What the methods with mean centers share: their space, their result and `predict`."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, as_rows, as_tensor, float_dtype
from torchdp.core.options import check_n_clusters
from torchdp.core.result import Fit, Result
from torchdp.core.workspace import Workspace
from torchdp.metrics import VECTOR_METRICS, base_metric, read_items
from torchdp.space.assign import nearest_centers
from torchdp.space.base import check_width
from torchdp.space.duplicates import distinct_rows
from torchdp.space.lloyd import Partition, own_distances
from torchdp.space.points import Points
from torchdp.space.vectors import Vectors


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CentroidResult(Result):
    """A clustering in which each row belongs to its nearest centroid.

    Attributes
    ----------
    centroids : (n_clusters, d)
        Under cosine, in the coordinates of the rows scaled to length 1.
    distances : (n,)
        From each row to its own centroid.
    inertia : float
        The sum of the squared Euclidean distances to the centroids.
    n_iter : int
    converged : bool
    """

    centroids: Array
    distances: Array
    inertia: float
    n_iter: int
    converged: bool

    _shown = ("converged",)

    @public_call
    def predict(self, new_x: Any) -> Array:
        """Return each new row's nearest centroid. The fitted rows are not needed."""
        return Origin.of(new_x).restore(nearest_centroids(self._fit, self.centroids, new_x)[1])


def read_vectors(x: Any, metric: Any, alternative: str = "kmedoids") -> Tensor:
    """Return `x` as checked rows, if `metric` is one under which a mean is a center."""
    if not isinstance(metric, str) or metric not in VECTOR_METRICS:
        raise ValueError(
            f"metric={metric!r} is not known to a method that averages rows. Choose one of "
            f"'euclidean', 'cosine', or use {alternative}, which takes any metric."
        )
    return read_items(x, metric)


def given_centers(space: Vectors, init: Any) -> Tensor:
    """Return the caller's centers `init` (k, d) in the coordinates of `space`."""
    centers = as_rows(init, "init")
    check_width(centers, (space.n_rows, space.d), "init")
    if len(centers) > space.n_rows:
        raise ValueError(
            f"init has {len(centers)} centers, but x has {space.n_rows} rows. Pass fewer centers."
        )
    return Points(centers, space.work, frame=space.frame).centered_anew(slice(0, len(centers)))


class TooFewWeightedRows(ValueError):
    """Only `count` distinct rows have a positive weight, which is too few for the clusters."""

    count: int


def check_distinct(k: int, n_distinct: int, name: str, weighted: bool) -> None:
    """Refuse more clusters than there are distinct rows."""
    if weighted and k > n_distinct:
        rows = "row" if n_distinct == 1 else "rows"
        error = TooFewWeightedRows(
            f"{name}={k} is too large: x has {n_distinct} distinct {rows} with a positive "
            f"sample_weight. Set {name} to {n_distinct} or less."
        )
        error.count = n_distinct
        raise error
    check_n_clusters(k, n_distinct, name)


def require_filled(
    space: Vectors, partition: Partition, name: str = "n_clusters", *, weighted: bool = False
) -> None:
    """Refuse a number of clusters that the rows could not fill."""
    k, filled = len(partition.sizes), int(partition.sizes.count_nonzero())
    if filled < k:
        check_distinct(k, len(distinct_rows(space)), name, weighted)
        how = "in direction" if space.frame.normalize else "within float32's digits"
        raise ValueError(
            f"{name}={k} is too large: only {filled} rows of x differ {how}. "
            f"Set {name} to {filled} or less."
        )


def centroid_fields(
    rows: Tensor, space: Vectors, partition: Partition, weights: np.ndarray | None = None
) -> dict[str, Any]:
    """Return the fields of a `CentroidResult` for a partition of `space`, made from `rows`.

    `weights` (n,) are the rows' weights in the inertia.
    """
    distances = own_distances(space, partition.centers, partition.labels)
    on_host = distances.cpu()
    if (
        rows.device.type == "cpu" or space.unit != 1
    ):  # times the unit, they may pass float32's range
        distances = on_host = on_host.double().mul_(space.unit)
    work, metric = space.work, "cosine" if space.frame.normalize else "euclidean"
    return {
        "labels": partition.labels,
        "n_clusters": len(partition.centers),
        "sizes": partition.sizes,
        "centroids": space.frame.restore(partition.centers, rows),
        "distances": distances.to(float_dtype(rows)),
        "inertia": sum_of_squares(on_host.numpy(), weights),
        "n_iter": partition.n_iter,
        "converged": partition.converged,
        "_fit": Fit.of(
            rows, metric=metric, device=work.device, memory_limit=work.asked, keep_rows=False
        ),
    }


def sum_of_squares(distances: np.ndarray, weights: np.ndarray | None) -> float:
    """Return the inertia of rows at these `distances`. A row of weight 0 may be at any distance."""
    if weights is None:
        return float(np.square(distances, dtype=np.float64).sum())
    squares = np.square(distances[weights > 0], dtype=np.float64)
    return float((squares * weights[weights > 0]).sum())


def nearest_centroids(fit: Fit, centroids: Array, new_x: Any) -> tuple[Vectors, Tensor]:
    """Return the space of `new_x`, and each of its rows' nearest centroid."""
    new_rows = read_items(new_x, fit.metric, "new_x", allow_empty=True)
    centers = as_tensor(centroids)
    check_width(new_rows, fit.shape, "new_x")
    work = Workspace(centers, device=fit.device, memory_limit=fit.memory_limit)
    frame = Points(centers, work).frame
    cosine = base_metric(fit.metric) == "cosine"
    if cosine:  # unit rows are never rescaled
        frame = dataclasses.replace(frame, unit=1.0, center=frame.center * frame.unit)
    query_frame = dataclasses.replace(frame, normalize=cosine)
    space = Vectors(Points(new_rows, work, frame=query_frame))
    if len(centers) == 1:  # one centroid gives no scale at which squares are safe
        return space, torch.zeros(len(new_rows), dtype=torch.int64, device=work.device)
    targets = Points(centers, work, frame=frame).centered_anew(slice(0, len(centers)))
    return space, nearest_centers(space, targets)
