"""`spatial_depth` and `mahalanobis_depth`: how central each point is in a sample."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, as_rows, float_dtype
from torchdp.core.options import make_generator
from torchdp.core.workspace import Workspace
from torchdp.depth.centered import CenteredPoints
from torchdp.depth.ellipsoids import check_covariance, fit_ellipsoids
from torchdp.depth.mahalanobis import Mahalanobis
from torchdp.depth.unit_vectors import WeightedPoints, unit_vector_sums


@public_call
def spatial_depth(
    points: Any,
    sample: Any,
    *,
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> Array:
    """Return ``1 - |mean_a u(z - a)|`` for each point z, u being the unit vector (Eq. 3).

    The depth is 1 at the sample's spatial median and falls to 0 far away. A row of the sample
    within 1e-5 of z, as a share of the sample's median radius, has no direction but still counts
    in the mean. Takes 4 m n d flops, in tiles.

    Parameters
    ----------
    points : (m, d)
    sample : (n, d)

    Returns
    -------
    (m,) float32, or float64 for a float64 sample, in the form of `points`.

    Examples
    --------
    >>> import torch, torchdp
    >>> square = torch.tensor([[-1.0, -1], [-1, 1], [1, -1], [1, 1]])
    >>> depths = torchdp.spatial_depth(torch.tensor([[0.0, 0], [1, 0], [9, 0]]), square)
    >>> [round(depth, 2) for depth in depths.tolist()]
    [1.0, 0.55, 0.01]
    """
    asked, data, out = _read(points, sample, device, memory_limit, progress)
    work = data.work
    for rows in work.slices(asked.n, 4 * data.row_bytes, "depth"):
        here = asked.take(rows)[None]
        sums = torch.zeros_like(here)
        for cols in work.slices(data.n, 4 * data.row_bytes):
            sums += unit_vector_sums(
                work, here, WeightedPoints.plain(data.take(cols)[None]), data.tolerance
            )
        out[rows] = 1 - sums[0].norm(dim=1) / data.n
    return _delivered(out.nan_to_num_(0, neginf=0).clamp_(min=0), points, data)


@public_call
def mahalanobis_depth(
    points: Any,
    sample: Any,
    *,
    covariance: Any = "sample",
    n_components: Any = None,
    random_state: int = 0,
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> Array:
    """Return ``1 / (1 + (z - m)' C^-1 (z - m))`` for each point z, m being the sample's mean.

    Parameters
    ----------
    points : (m, d)
    sample : (n, d)
    covariance : str or (d, d)
        ``"sample"`` (divisor n - 1); ``"robust"`` (Olive and Hawkins); ``"mcd"`` (scikit-learn's);
        ``"mixture"`` (EEV; m and C are then those of z's most probable component);
        ``"spherical"`` (the mean column variance times I); ``"identity"``; ``"auto"`` (the
        paper's choice among robust, mixture and spherical); or a matrix. An estimated matrix
        leaves out the sample's constant columns, and is refused if it is singular even so.
    n_components : int or sequence of int, optional
        The mixture sizes among which BIC chooses; 2 to 8 by default.

    Returns
    -------
    (m,) float32, or float64 for a float64 sample, in the form of `points`.

    Examples
    --------
    >>> import torch, torchdp
    >>> box = torch.tensor([[-10.0, -1], [-10, 1], [10, -1], [10, 1]])
    >>> depths = torchdp.mahalanobis_depth(torch.tensor([[0.0, 0], [2, 0], [0, 2]]), box)
    >>> [round(depth, 2) for depth in depths.tolist()]
    [1.0, 0.97, 0.25]
    """
    asked, data, out = _read(points, sample, device, memory_limit, progress)
    covariance, counts = check_covariance(covariance, n_components, data.d)
    model = fit_ellipsoids(data, covariance, counts, make_generator(random_state))
    measure = Mahalanobis(data, model)
    for rows in data.work.slices(asked.n, 2 * len(model.means) * data.row_bytes, "depth"):
        out[rows] = measure.depths(asked.take(rows))
    return _delivered(out, points, data)


def _read(
    points: Any, sample: Any, device: Any, memory_limit: int | None, progress: bool
) -> tuple[CenteredPoints, CenteredPoints, Tensor]:
    asked, rows = as_rows(points, "points", allow_empty=True), as_rows(sample, "sample")
    if asked.shape[1] != rows.shape[1]:
        raise ValueError(
            f"points has {asked.shape[1]} columns, but sample has {rows.shape[1]}. "
            "Pass rows of the same width."
        )
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    data = CenteredPoints.of(rows, work, "euclidean")
    out = torch.empty(len(asked), dtype=data.dtype, device=work.device)
    return data.with_queries(asked, "points"), data, out


def _delivered(depths: Tensor, points: Any, data: CenteredPoints) -> Array:
    origin = Origin.of(points)
    dtype = float_dtype(data.space.col_points.raw)
    return origin.restore(depths.to(origin.device or "cpu").to(dtype))
