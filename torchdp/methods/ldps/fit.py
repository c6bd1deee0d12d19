"""`torchdp.ldps_means` and `torchdp.ldps_medoids`: seeds from peaks, refined without outliers."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchdp.core.calls import public_call
from torchdp.core.inputs import Origin, to_host
from torchdp.core.options import check_integer
from torchdp.core.result import deliver
from torchdp.core.workspace import Workspace
from torchdp.methods.kmeans.centroids import (
    centroid_fields,
    read_vectors,
    require_filled,
)
from torchdp.methods.kmeans.kmedoids import alternate, medoid_fields
from torchdp.methods.ldps.density import cache_distances
from torchdp.methods.ldps.result import LDPSResult, LDPSSeeds
from torchdp.methods.ldps.search import SeedSearch, check_size
from torchdp.metrics import make_space, read_items
from torchdp.space.assign import nearest_centers
from torchdp.space.duplicates import distinct_rows
from torchdp.space.lloyd import lloyd
from torchdp.space.overlap import warn_if_merged
from torchdp.space.vectors import Vectors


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

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.randn(120, 2, generator=torch.Generator().manual_seed(0))
    >>> x += 12 * torch.eye(3, 2).repeat(40, 1)  # three groups of 40 rows
    >>> torchdp.ldps_means(x, outlier_threshold=None).sizes.tolist()
    [40, 40, 40]
    """
    search = SeedSearch(
        n_clusters, bandwidth, radius, squared, density_power, min_gap, outlier_threshold
    )
    max_iter = check_integer("max_iter", max_iter)
    rows = read_vectors(x, metric, "ldps_medoids")
    check_size(rows)
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    space = Vectors.of(rows, work, cosine=metric == "cosine")
    seeds = search.run(space, distinct_rows(space), rows)

    inliers = space.select(work.upload(np.flatnonzero(~seeds.outliers)))
    start = space.centered(work.upload(seeds.center_indices))
    run = lloyd(inliers, start, max_iter=max_iter, stage="k-means")
    require_filled(inliers, run)
    labels = work.upload(np.zeros(len(rows), np.int64))
    outliers = work.upload(np.flatnonzero(seeds.outliers))
    labels[inliers.stored_rows(slice(None))] = run.labels
    labels[outliers] = nearest_centers(space.select(outliers), run.centers)
    fields = centroid_fields(rows, space, run._replace(labels=labels), ~seeds.outliers)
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

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.randn(120, 2, generator=torch.Generator().manual_seed(0))
    >>> x += 12 * torch.eye(3, 2).repeat(40, 1)  # three groups of 40 rows
    >>> result = torchdp.ldps_medoids(x, metric="manhattan")
    >>> sorted((result.center_indices % 3).tolist())  # one medoid in each group
    [0, 1, 2]
    """
    search = SeedSearch(
        n_clusters, bandwidth, radius, squared, density_power, min_gap, outlier_threshold
    )
    max_iter = check_integer("max_iter", max_iter)
    rows = read_items(x, metric)
    check_size(rows)
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    space = make_space(rows, metric, work)
    distinct, space = distinct_rows(space), cache_distances(space)
    seeds = search.run(space, distinct, rows)

    run = alternate(space, seeds.center_indices.copy(), distinct, max_iter, seeds.outliers)
    fields = medoid_fields(rows, metric, space, run)
    fields["inertia"] = float(run.distances[~seeds.outliers].sum() * space.unit)
    if n_clusters is None:
        warn_if_merged("ldps_medoids", space, run.labels)
    return _result(fields, seeds, x)


def _result(fields: dict[str, Any], seeds: LDPSSeeds, x: Any) -> LDPSResult:
    labels = np.where(seeds.outliers, -1, to_host(fields["labels"]))
    fields = fields | {"labels": labels, "sizes": np.bincount(labels[labels >= 0])}
    return deliver(LDPSResult(**fields, seeds=seeds), Origin.of(x))
