"""`torchdp.kmedoids`: clusters around rows of the data, under any metric."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, as_row_numbers, float_dtype, saturated, to_host
from torchdp.core.options import check_integer, check_n_clusters, check_pairs, make_generator
from torchdp.core.result import Fit, Result, deliver
from torchdp.core.workspace import Workspace, even_slices
from torchdp.methods.kmeans.seeding import draw_seeds, nearest_rows
from torchdp.methods.kmeans.starts import CLEARLY_BETTER, check_start, check_start_count
from torchdp.metrics import base_metric, make_space, placed_space, read_items
from torchdp.space.base import Space, take
from torchdp.space.duplicates import Distinct, distinct_rows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KMedoidsResult(Result):
    """The best of the starts of `kmedoids`.

    Attributes
    ----------
    labels, n_clusters, sizes
    center_indices : (n_clusters,) int64
        The medoids' rows.
    centroids : (n_clusters, ...) or None
        Those rows of ``x`` as floats; None for a precomputed matrix.
    distances : (n,)
        From each row to its own medoid; under cosine, 1 - cos.
    inertia : float
        The sum of the distances; under cosine, of those between unit rows.
    n_iter : int
    converged : bool
        False if `max_iter` ended the run.
    """

    center_indices: Array
    centroids: Array | None
    distances: Array
    inertia: float
    n_iter: int
    converged: bool

    _shown = ("converged",)

    @public_call
    def predict(self, new_x: Any) -> Array:
        """Return each new row's nearest medoid."""
        return nearest_medoids(self._fit, self.center_indices, new_x)


class Medoids(NamedTuple):
    """Where `alternate` ended, on the host."""

    centers: np.ndarray  # (k,) rows
    labels: np.ndarray  # (n,)
    distances: np.ndarray  # (n,) in the space's unit
    n_iter: int
    converged: bool


@public_call
def kmedoids(
    x: Any,
    n_clusters: int,
    *,
    init: Any = "k-means++",
    n_init: int = 1,
    max_iter: int = 300,
    metric: Any = "euclidean",
    random_state: int = 0,
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> KMedoidsResult:
    """Cluster `x` around `n_clusters` of its own rows (Park and Jun 2009).

    Rows join their nearest medoid, and each cluster's row with the least sum of distances from
    the others becomes its medoid, until no medoid changes. An iteration takes n k distances, and
    those within the clusters that changed. There are no swaps between clusters, as PAM has.

    Parameters
    ----------
    x : (n, d), or whatever `metric` compares
    n_clusters : int
    init : "k-means++", "random" or (n_clusters,) row indices
    n_init : int
        Starts to try; the one of least inertia is returned.
    max_iter : int

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.tensor([[0.0], [1.0], [5.0], [20.0], [21.0], [23.0]])
    >>> sorted(torchdp.kmedoids(x, 2, metric="manhattan").center_indices.tolist())
    [1, 4]
    """
    k = check_integer("n_clusters", n_clusters)
    n_init, max_iter = check_integer("n_init", n_init), check_integer("max_iter", max_iter)
    rng = make_generator(random_state)
    check_start(init, n_init)
    rows = read_items(x, metric)
    check_integer("n_clusters", k, 1, len(rows), f"x has {len(rows)} rows, distinct or not")
    check_pairs(len(rows) * max(k, len(rows) // k), "An iteration of kmedoids", "use kmeans")
    given = None if isinstance(init, str) else as_row_numbers(init, "init", len(rows))
    if given is not None:
        check_start_count(len(given), k)
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    space = make_space(rows, metric, work)
    distinct = distinct_rows(space)
    check_n_clusters(k, len(distinct))
    if given is not None and len(np.unique(distinct.inverse[given])) < k:
        raise ValueError("init names equal rows of x. Pass the indices of rows that differ.")

    best = None
    for _ in range(n_init):
        seeds = draw_seeds(space, k, distinct, init, rng, power=1) if given is None else given
        run = alternate(space, seeds, distinct, max_iter)
        if best is None or run.distances.sum() < best.distances.sum() * (1 - CLEARLY_BETTER):
            best = run
    assert best is not None
    return deliver(KMedoidsResult(**medoid_fields(rows, metric, space, best)), Origin.of(x))


def alternate(
    space: Space,
    centers: np.ndarray,
    distinct: Distinct,
    max_iter: int,
    excluded: np.ndarray | None = None,
) -> Medoids:
    """Refine `centers` (Li et al. 2016, Eqs. 2 and 4). Rows in the mask `excluded` do not count.

    A medoid is not replaced by an equally good row; among others the lowest index wins.
    """
    labels, distances = _assign(space, centers, distinct)
    changed = np.ones(len(centers), bool)
    n_iter, converged = 0, False
    for _ in space.work.track(range(max_iter), "k-medoids"):
        n_iter += 1
        active = changed[labels] if excluded is None else changed[labels] & ~excluded
        better = _best_members(space, np.flatnonzero(active), labels, centers)
        if converged := np.array_equal(better, centers):
            break
        centers, before = better, labels
        labels, distances = _assign(space, centers, distinct)
        moved = labels != before
        changed[:] = False
        changed[labels[moved]] = changed[before[moved]] = True
    return Medoids(centers, labels, distances, n_iter, converged)


def medoid_fields(rows: Tensor, metric: Any, space: Space, run: Medoids) -> dict[str, Any]:
    """Return the fields of a `KMedoidsResult` for a run on `space`, made from `rows`."""
    dtype, work = float_dtype(rows), space.work
    medoids = take(rows, torch.from_numpy(run.centers)).to(dtype)
    return {
        "labels": run.labels,
        "n_clusters": len(run.centers),
        "sizes": np.bincount(run.labels),
        "center_indices": run.centers,
        "centroids": None if base_metric(metric) == "precomputed" else medoids,
        "distances": saturated(space.reported(torch.from_numpy(run.distances)), dtype),
        "inertia": float(run.distances.sum() * space.unit),
        "n_iter": run.n_iter,
        "converged": run.converged,
        "_fit": Fit.of(rows, metric=metric, device=work.device, memory_limit=work.asked),
    }


def nearest_medoids(fit: Fit, center_indices: Array, new_x: Any) -> Array:
    """Return the labels of `new_x`, in its form."""
    labels = nearest_rows(placed_space(fit, new_x), to_host(center_indices))[1]
    return Origin.of(new_x).restore(labels)


def _assign(space: Space, centers: np.ndarray, distinct: Distinct) -> tuple[np.ndarray, np.ndarray]:
    """Give each row its nearest medoid. A medoid and its copies stay with it, even on a tie."""
    distances, labels = (each[distinct.first] for each in nearest_rows(space, centers))
    own = distinct.inverse[centers]
    labels[own], distances[own] = np.arange(len(centers)), 0
    return labels[distinct.inverse], distances[distinct.inverse]


def _best_members(
    space: Space, rows: np.ndarray, labels: np.ndarray, centers: np.ndarray
) -> np.ndarray:
    """Return `centers`, improved for the clusters whose members are `rows`."""
    if not len(rows):
        return centers
    rows = rows[np.argsort(labels[rows], kind="stable")]
    clusters, starts, codes = np.unique(labels[rows], return_index=True, return_inverse=True)
    sums = _sums_within(space, rows, codes, np.append(starts, len(rows)))
    near_best = sums <= np.minimum.reduceat(sums, starts)[codes] * (1 + CLEARLY_BETTER)
    positions = np.where(near_best, np.arange(len(rows)), len(rows))
    better = centers.copy()
    better[clusters] = rows[np.minimum.reduceat(positions, starts)]
    stays = labels[rows[near_best & (rows == centers[labels[rows]])]]
    better[stays] = centers[stays]
    return better


def _sums_within(
    space: Space, rows: np.ndarray, codes: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Sum the distances to each of `rows` from its cluster. Cluster j is ``bounds[j:j + 2]``.

    With the rows sorted by cluster, only tiles along the diagonal hold such pairs.
    """
    work = space.work
    index, cluster_of = work.upload(rows), work.upload(codes)
    view = space.select(index, index)
    sums = torch.zeros(len(rows), dtype=space.dtype, device=work.device)
    row_blocks, col_blocks = view.blocks(pair_bytes=1)
    height = max(block.stop - block.start for block in row_blocks)
    for cols in col_blocks:
        first, last = codes[cols.start], codes[cols.stop - 1]
        start = int(bounds[first])
        for span in even_slices(int(bounds[last + 1]) - start, height):
            here = slice(start + span.start, start + span.stop)
            tile = view.distances(here, cols)
            if first != last:
                tile.masked_fill_(cluster_of[here, None] != cluster_of[cols], 0)
            sums[cols] += tile.sum(0)
            del tile
    return to_host(sums).astype(np.float64)
