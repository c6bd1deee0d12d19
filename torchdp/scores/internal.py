"""Scores from the rows themselves, computed in tiles on their device.

Each takes ``x`` (n, d) and ``labels`` (n,). Rows labelled -1 are noise and are left out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import as_rows, to_host
from torchdp.core.workspace import Workspace
from torchdp.methods.kmeans.xmeans import bic_of
from torchdp.metrics import make_space, read_items
from torchdp.scores.contingency import read_labels
from torchdp.space.base import Space
from torchdp.space.lloyd import cluster_means
from torchdp.space.vectors import Vectors


@public_call
def sse(x: Any, labels: Any, *, device: Any = None, memory_limit: int | None = None) -> float:
    """The sum of squared Euclidean distances from each row to its cluster's mean.

    Examples
    --------
    >>> from torchdp import scores
    >>> round(scores.sse([[0.0], [2.0], [10.0], [12.0]], [0, 0, 1, 1]), 2)
    4.0
    """
    scatter = _scatter(x, labels, device, memory_limit)
    return scatter.within * scatter.unit * scatter.unit


@public_call
def distortion(
    x: Any, labels: Any, *, device: Any = None, memory_limit: int | None = None
) -> float:
    """The mean squared Euclidean distance from a row to its cluster's mean.

    Examples
    --------
    >>> from torchdp import scores
    >>> round(scores.distortion([[0.0], [2.0], [10.0], [12.0]], [0, 0, 1, 1]), 2)
    1.0
    """
    scatter = _scatter(x, labels, device, memory_limit)
    return scatter.within / int(scatter.sizes.sum()) * scatter.unit * scatter.unit


@public_call
def bic(x: Any, labels: Any, *, device: Any = None, memory_limit: int | None = None) -> float:
    """The Bayesian information criterion of X-means (Pelleg and Moore 2000); larger is better.

    It is ``L - k (d + 1) / 2 * log(n)``, where L is the log-likelihood under spherical Gaussians
    that share the variance ``SSE / (d (n - k))``. Constant columns do not count towards d. It is
    infinite if every row equals its cluster's mean.

    Examples
    --------
    >>> from torchdp import scores
    >>> round(scores.bic([[0.0], [2.0], [10.0], [12.0]], [0, 0, 1, 1]), 2)
    -11.61
    """
    scatter = _scatter(x, labels, device, memory_limit)
    return bic_of(scatter.sizes, scatter.within, scatter.n_varying, scatter.unit)


@public_call
def calinski_harabasz(
    x: Any, labels: Any, *, device: Any = None, memory_limit: int | None = None
) -> float:
    """The variance between clusters over that within them; larger is better.

    Needs from 2 to n - 1 clusters. If every row equals its cluster's mean it is 1, as in
    scikit-learn.

    Examples
    --------
    >>> from torchdp import scores
    >>> round(scores.calinski_harabasz([[0.0], [2.0], [10.0], [12.0]], [0, 0, 1, 1]), 2)
    50.0
    """
    scatter = _scatter(x, labels, device, memory_limit)
    _check_comparable(scatter.sizes, "calinski_harabasz")
    n, k = int(scatter.sizes.sum()), len(scatter.sizes)
    return scatter.between * (n - k) / (scatter.within * (k - 1)) if scatter.within else 1.0


@public_call
def silhouette(
    x: Any,
    labels: Any,
    *,
    metric: Any = "euclidean",
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> float:
    """The mean over rows of (b - a) / max(a, b), from -1 to 1 (Rousseeuw 1987).

    a is a row's mean distance to the others of its cluster, and b the least mean distance to
    another cluster; a row alone in its cluster scores 0. Distances are those that `torchdp.knn`
    reports, so 1 - cos under cosine. Needs from 2 to n - 1 clusters. Takes all n^2 distances, and
    holds one tile of them however many clusters there are.

    Examples
    --------
    >>> from torchdp import scores
    >>> round(scores.silhouette([[0.0], [2.0], [10.0], [12.0]], [0, 0, 1, 1]), 2)
    0.8
    """
    rows = read_items(x, metric)
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    members, codes, sizes = _by_cluster(labels, len(rows))
    _check_comparable(sizes, "silhouette")
    index = work.upload(members)
    inside, outside = _cluster_distances(make_space(rows, metric, work).select(index, index), codes)
    inside /= np.maximum(sizes[codes] - 1, 1)
    larger = np.maximum(inside, outside)
    scored = (sizes[codes] > 1) & (larger > 0)
    return float(np.sum((outside - inside)[scored] / larger[scored]) / len(codes))


def _cluster_distances(space: Space, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's summed distance within its cluster, and its least mean distance to another.

    `codes` ascend, so a tile's columns hold a run of clusters, of which only the last can go on
    into the next tile.
    """
    work, n = space.work, len(codes)
    cluster_of, sizes = work.upload(codes), work.upload(np.bincount(codes), space.dtype)
    inside = torch.zeros(n, dtype=space.dtype, device=work.device)
    outside, carried = torch.full_like(inside, torch.inf), torch.zeros_like(inside)
    for rows, cols in space.tiles(10 * space.dtype.itemsize, "silhouette"):
        tile = space.distances(rows, cols)
        if space.unit == 1:  # else the two differ by a factor, which cancels and may overflow
            tile = space.reported(tile)
        tile.diagonal(rows.start - cols.start).zero_()
        first, last = int(codes[cols.start]), int(codes[cols.stop - 1])
        clusters = torch.arange(first, last + 1, device=work.device)
        sums = work.matmul(tile, (cluster_of[cols, None] == clusters).to(space.dtype))
        sums[:, 0] += carried[rows]
        own = cluster_of[rows, None] == clusters
        if cols.stop < n and codes[cols.stop] == last:
            carried[rows] = sums[:, -1]
            sums, own, clusters = sums[:, :-1], own[:, :-1], clusters[:-1]
        else:
            carried[rows] = 0
        if len(clusters):
            inside[rows] += (sums * own).sum(1)
            means = (sums / sizes[clusters]).masked_fill_(own, torch.inf)
            outside[rows] = torch.minimum(outside[rows], means.amin(1))
    return to_host(inside).astype(np.float64), to_host(outside).astype(np.float64)


@dataclass(frozen=True)
class _Scatter:
    """Sums of squares, in the square of `unit`."""

    within: float
    between: float
    unit: float
    sizes: np.ndarray
    n_varying: int  # the columns that are not constant


def _scatter(x: Any, labels: Any, device: Any, memory_limit: int | None) -> _Scatter:
    rows = as_rows(x)
    work = Workspace(rows, device=device, memory_limit=memory_limit)
    members, codes, sizes = _by_cluster(labels, len(rows))
    space, cluster_of = Vectors.of(rows, work).select(work.upload(members)), work.upload(codes)
    means = cluster_means(space, cluster_of, len(sizes))[0]
    start = space.centered(slice(0, 1))
    squares = torch.empty(len(codes), dtype=torch.float32, device=work.device)
    varying = torch.zeros(space.d, dtype=torch.bool, device=work.device)
    for part in work.slices(len(codes), space.item_bytes + 12 * space.d):
        points = space.centered(part)
        squares[part] = (points - means[cluster_of[part]]).square_().sum(1)
        varying |= (points != start).any(0)  # `count_varying` would read all rows again
    within = float(to_host(squares).sum(dtype=np.float64)) if len(sizes) < len(codes) else 0.0
    n_varying = int(varying.sum())
    between = _between(means, sizes, work)
    return _Scatter(within if n_varying else 0.0, between, space.unit, sizes, n_varying)


def _between(means: Tensor, sizes: np.ndarray, work: Workspace) -> float:
    fractions = work.upload(sizes / sizes.sum(), means.dtype)
    squares = (means - (means * fractions[:, None]).sum(0)).square_().sum(1)
    return float(to_host(squares).astype(np.float64) @ sizes)


def _by_cluster(labels: Any, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that are not noise, cluster by cluster; their clusters from 0; the sizes."""
    values = read_labels(labels, "labels")
    if len(values) != n:
        raise ValueError(f"labels has {len(values)} entries, but x has {n} rows. Pass one a row.")
    members = np.flatnonzero(values != -1) if values.dtype.kind in "if" else np.arange(n)
    if not len(members):
        raise ValueError("labels marks every row as noise (-1), so there is no cluster to score.")
    _, codes, sizes = np.unique(values[members], return_inverse=True, return_counts=True)
    order = np.argsort(codes, kind="stable")
    return members[order], codes[order], sizes


def _check_comparable(sizes: np.ndarray, score: str) -> None:
    if not 1 < len(sizes) < sizes.sum():
        raise ValueError(
            f"labels has {len(sizes)} cluster(s) over {sizes.sum()} rows, but {score} needs at "
            "least two clusters, and fewer clusters than rows. Use another score, such as sse."
        )
