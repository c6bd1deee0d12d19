"""`torchdp.ldps_means` and `torchdp.ldps_medoids`: seeds from peaks, refined without outliers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, to_host
from torchdp.core.options import check_integer
from torchdp.core.result import Result, deliver
from torchdp.core.workspace import Workspace
from torchdp.methods.kmeans.centroids import (
    centroid_fields,
    nearest_centroids,
    read_vectors,
    require_filled,
)
from torchdp.methods.kmeans.kmedoids import alternate, medoid_fields, nearest_medoids
from torchdp.methods.ldps.density import remembered
from torchdp.methods.ldps.seeds import LDPSSeeds, Search, check_size
from torchdp.metrics import make_space, read_items
from torchdp.space.assign import nearest_centers
from torchdp.space.duplicates import distinct_rows
from torchdp.space.lloyd import lloyd
from torchdp.space.overlap import warn_if_merged
from torchdp.space.vectors import Vectors


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LDPSResult(Result):
    """The clusters of `ldps_means` or `ldps_medoids`.

    Attributes
    ----------
    labels, n_clusters, sizes
        Outliers have the label -1. Cluster i grew from ``seeds.center_indices[i]``.
    centroids : (n_clusters, d) or None
        The means, or the medoids' rows; None for a precomputed matrix.
    center_indices : (n_clusters,) int64 or None
        The medoids; None for `ldps_means`.
    distances : (n,)
        From each row to its own center, and from an outlier to the nearest.
    inertia : float
        Over the rows that are no outliers: the sum of squared distances to the means, or of
        distances to the medoids.
    n_iter : int
    converged : bool
        False if `max_iter` ended the run.
    clear_gap : bool
        False means that no gap of ``min_gap``, or no valley in the density, supports `n_clusters`.
    seeds : LDPSSeeds
    """

    centroids: Array | None
    center_indices: Array | None
    distances: Array
    inertia: float
    n_iter: int
    converged: bool
    seeds: LDPSSeeds

    _shown = ("clear_gap", "converged")

    @property
    def clear_gap(self) -> bool:
        return self.seeds.clear_gap

    @public_call
    def predict(self, new_x: Any) -> Array:
        """Return each new row's nearest center. No new row is called an outlier."""
        if self.center_indices is not None:
            return nearest_medoids(self._fit, self.center_indices, new_x)
        return Origin.of(new_x).restore(nearest_centroids(self._fit, self.centroids, new_x)[1])


@public_call
def ldps_means(
    x: Any,
    *,
    n_clusters: int | None = None,
    bandwidth: Any = None,
    radius: Any = None,
    squared: bool = False,
    density_power: float = 1.0,
    min_gap: float = 0.2,
    outlier_threshold: float | None = 0.95,
    max_iter: int = 300,
    metric: str = "euclidean",
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> LDPSResult:
    """Run k-means from the seeds of `ldps_seeds`, without its outliers (Algorithm 2 of the paper).

    Parameters
    ----------
    x : (n, d)
    n_clusters, bandwidth, radius, squared, density_power, min_gap, outlier_threshold
        As in `ldps_seeds`.
    max_iter : int
    metric : "euclidean" or "cosine"
        Cosine is Euclidean distance between the rows scaled to length 1.
    """
    search = Search(
        n_clusters, bandwidth, radius, squared, density_power, min_gap, outlier_threshold
    )
    max_iter = check_integer("max_iter", max_iter)
    rows = read_vectors(x, metric, "ldps_medoids")
    check_size(rows)
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    space = Vectors.of(rows, work, cosine=metric == "cosine")
    seeds = search.run(space, distinct_rows(space), rows)

    kept = space.select(work.upload(np.flatnonzero(~seeds.outliers)))
    start = space.centered(work.upload(seeds.center_indices))
    found = lloyd(kept, start, max_iter=max_iter, stage="k-means")
    require_filled(kept, found)
    labels = work.upload(np.zeros(len(rows), np.int64))
    strays = work.upload(np.flatnonzero(seeds.outliers))
    labels[kept.stored_rows(slice(None))] = found.labels
    labels[strays] = nearest_centers(space.select(strays), found.centers)
    fields = centroid_fields(rows, space, found._replace(labels=labels), ~seeds.outliers)
    if n_clusters is None:
        warn_if_merged("ldps_means", space, to_host(labels))
    return _result(fields | {"center_indices": None}, seeds, x)


@public_call
def ldps_medoids(
    x: Any,
    *,
    n_clusters: int | None = None,
    bandwidth: Any = None,
    radius: Any = None,
    squared: bool = False,
    density_power: float = 1.0,
    min_gap: float = 0.2,
    outlier_threshold: float | None = 0.95,
    max_iter: int = 300,
    metric: Any = "euclidean",
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> LDPSResult:
    """Run k-medoids from the seeds of `ldps_seeds`, without its outliers (Algorithm 3).

    Parameters
    ----------
    x : (n, d), or whatever `metric` compares
    n_clusters, bandwidth, radius, squared, density_power, min_gap, outlier_threshold
        As in `ldps_seeds`. `squared` applies to the search for seeds only.
    max_iter : int
    """
    search = Search(
        n_clusters, bandwidth, radius, squared, density_power, min_gap, outlier_threshold
    )
    max_iter = check_integer("max_iter", max_iter)
    rows = read_items(x, metric)
    check_size(rows)
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    space = make_space(rows, metric, work)
    distinct, space = distinct_rows(space), remembered(space)
    seeds = search.run(space, distinct, rows)

    found = alternate(space, seeds.center_indices.copy(), distinct, max_iter, seeds.outliers)
    fields = medoid_fields(rows, metric, space, found)
    fields["inertia"] = float(found.distances[~seeds.outliers].sum() * space.unit)
    if n_clusters is None:
        warn_if_merged("ldps_medoids", space, found.labels)
    return _result(fields, seeds, x)


def _result(fields: dict[str, Any], seeds: LDPSSeeds, x: Any) -> LDPSResult:
    labels = np.where(seeds.outliers, -1, to_host(fields["labels"]))
    fields = fields | {"labels": labels, "sizes": np.bincount(labels[labels >= 0])}
    return deliver(LDPSResult(**fields, seeds=seeds), Origin.of(x))
