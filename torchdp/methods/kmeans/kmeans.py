"""`torchdp.kmeans`: Lloyd's algorithm, spherical under cosine."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, to_host
from torchdp.core.options import (
    check_integer,
    check_real,
    make_generator,
)
from torchdp.core.result import deliver
from torchdp.core.weights import read_weights
from torchdp.core.workspace import Workspace
from torchdp.distributed.collective import collective, confirm, own_span, read_own, whole_space
from torchdp.methods.kmeans.centroids import (
    CentroidResult,
    centroid_fields,
    given_centers,
    nearest_centroids,
    read_vectors,
    require_filled,
    sum_of_squares,
)
from torchdp.methods.kmeans.starts import (
    CLEARLY_BETTER,
    check_start,
    check_start_count,
    draw_starts,
)
from torchdp.methods.kmeans.weights import WeightedTotals, relative_weights, space_scaled_for
from torchdp.space.assign import nearest_centers
from torchdp.space.base import true_indices
from torchdp.space.lloyd import Partition, lloyd, own_distances
from torchdp.space.vectors import Vectors


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KMeansResult(CentroidResult):
    """The best of the starts of `kmeans`.

    Attributes
    ----------
    labels, n_clusters, sizes
    centroids : (n_clusters, d)
        Under cosine they have length 1.
    distances : (n,)
        From each row to its own centroid; under cosine, 1 - cos.
    inertia : float
        The sum of the squared distances; under cosine, of 2 (1 - cos). Each counts by its row's
        `sample_weight`.
    n_iter : int
    converged : bool
        False if `max_iter` ended the run.
    """

    @public_call
    def predict(self, new_x: Any) -> Array:
        """Return each new row's nearest centroid. The fitted rows are not needed."""
        space, labels = nearest_centroids(self._fit, self.centroids, new_x)
        if space.row_points.zero_norm is not None:
            labels.masked_fill_(space.row_points.zero_norm > 0, 0)
        return Origin.of(new_x).restore(labels)


@public_call
@collective
def kmeans(
    x: Any,
    n_clusters: int,
    *,
    sample_weight: Any = None,
    init: Any = "k-means++",
    n_init: int = 1,
    max_iter: int = 300,
    tol: float = 1e-4,
    metric: str = "euclidean",
    random_state: int = 0,
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
    process_group: Any = None,
) -> KMeansResult:
    """Cluster the rows of `x` around `n_clusters` means, in O(n k d) an iteration.

    A row joins its nearest centroid, the first among equals. An empty cluster starts again at the
    row farthest from its centroid.

    Parameters
    ----------
    x : (n, d)
    n_clusters : int
        At most the number of distinct rows. No cluster is empty.
    sample_weight : (n,), optional
        A weight acts as that many equal rows would: on the centroids, the inertia, the seeding and
        `tol`. `sizes` still counts rows. A row of weight 0 is labelled as by `predict`. It does not
        work with `process_group`.
    init : "k-means++", "random" or (n_clusters, d)
    n_init : int
        Starts to try; the one of least inertia is returned.
    max_iter : int
    tol : float
        Stop when no centroid's squared move exceeds `tol` times the median squared distance from
        a row to its starting center. With 0, run until no row changes cluster.
    metric : "euclidean" or "cosine"
        Cosine gives spherical k-means. A row of zeros is as far from one centroid as from any
        other, and joins cluster 0.
    process_group : torch.distributed.ProcessGroup, optional
        All its ranks make the call, each with its own rows, and each gets the `labels` and
        `distances` of its own rows. The other fields are the same on all.

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.tensor([[0.0], [4.0], [20.0], [22.0]])
    >>> result = torchdp.kmeans(x, 2, init=x[[0, 2]], sample_weight=[3, 1, 1, 1])
    >>> result.labels.tolist(), result.centroids.tolist()
    ([0, 0, 1, 1], [[1.0], [21.0]])
    """
    k = check_integer("n_clusters", n_clusters)
    n_init, max_iter = check_integer("n_init", n_init), check_integer("max_iter", max_iter)
    tol, rng = check_real("tol", tol, closed=True), make_generator(random_state)
    check_start(init, n_init)
    group = process_group
    if group is not None and sample_weight is not None:
        raise ValueError(
            "sample_weight does not work with process_group. Leave it out, or run in one process."
        )
    rows = read_vectors(x, metric) if group is None else read_own(x, metric, group)[0]
    given_weights = read_weights(sample_weight, len(rows))
    weights = None if given_weights is None else given_weights.numpy()
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    if weights is None or weights.all():
        whole, has_weight = whole_space(rows, metric, work, group), None
        assert isinstance(whole, Vectors)
    else:
        whole = space_scaled_for(rows, weights > 0, work, cosine=metric == "cosine")
        has_weight = work.upload(weights > 0)
    zero_norm = whole.blank_rows()
    fitted = _fitted_rows(zero_norm, has_weight)
    space = whole.select(fitted, fitted)
    fitted_weights = weights if weights is None or fitted is None else weights[to_host(fitted)]
    relative = None if fitted_weights is None else relative_weights(fitted_weights)

    if isinstance(init, str):
        starts: Iterable[Tensor] = draw_starts(space, k, init, n_init, rng, weights=relative)
    else:
        centers = given_centers(whole, init)
        check_start_count(len(centers), k)
        starts = [centers]
    best = _best_run(space, starts, relative, n_init > 1, max_iter, tol)

    fields = centroid_fields(rows, space, best, fitted_weights)
    if metric == "cosine":
        fields["distances"] = space.reported(fields["distances"])
    if fitted is not None:
        _add_other_rows(fields, whole.n_rows, fitted, weights)
    if has_weight is not None:
        no_weight = ~has_weight if zero_norm is None else ~has_weight & (zero_norm == 0)
        _assign_rows(fields, whole, no_weight, best.centers)
    if group is not None:
        confirm(fields["labels"], group)
        span = own_span(rows, group)
        fields |= {name: fields[name][span].clone() for name in ("labels", "distances")}
    return deliver(KMeansResult(**fields), Origin.of(x))


def _best_run(
    space: Vectors,
    starts: Iterable[Tensor],
    weights: np.ndarray | None,
    compare: bool,
    max_iter: int,
    tol: float,
) -> Partition:
    options: dict[str, Any] = {"max_iter": max_iter, "tol": tol, "spherical": space.frame.normalize}
    if weights is not None:
        options["tally"] = partial(WeightedTotals, weights)
    best, best_inertia = None, np.inf
    for centers in starts:
        run = lloyd(space, centers, stage="k-means", **options)
        require_filled(space, run, weighted=weights is not None)
        if not compare:
            return run
        distances = to_host(own_distances(space, run.centers, run.labels))
        if (inertia := sum_of_squares(distances, weights)) < best_inertia * (1 - CLEARLY_BETTER):
            best, best_inertia = run, inertia
    assert best is not None
    return best


def _fitted_rows(zero_norm: Tensor | None, has_weight: Tensor | None) -> Tensor | None:
    """Return the indices of the rows that move the centroids, or None if all do.

    Left out are rows of weight 0, and under cosine rows of zeros, unless no others remain.
    """
    if zero_norm is not None:
        usable = zero_norm == 0 if has_weight is None else has_weight & (zero_norm == 0)
        if usable.any():
            return true_indices(usable)
    return None if has_weight is None else true_indices(has_weight)


def _add_other_rows(
    fields: dict[str, Any], n: int, fitted: Tensor, weights: np.ndarray | None
) -> None:
    """Widen `fields` from the rows `fitted` to all `n`, as if the others were rows of zeros."""
    for name, fill in (("labels", 0), ("distances", 1)):
        values = fields[name]
        fields[name] = torch.full((n,), fill, dtype=values.dtype, device=values.device)
        fields[name][fitted.to(values.device)] = values
    fields["sizes"][0] += n - len(fitted)
    other_weight = n - len(fitted) if weights is None else np.delete(weights, to_host(fitted)).sum()
    fields["inertia"] += 2.0 * float(other_weight)


def _assign_rows(fields: dict[str, Any], whole: Vectors, mask: Tensor, centers: Tensor) -> None:
    """Move the rows in `mask` from cluster 0 to their nearest centers."""
    rows = true_indices(mask)
    if not len(rows):
        return
    space = whole.select(rows)
    labels = nearest_centers(space, centers)
    distances = own_distances(space, centers, labels).cpu().double()
    fields["labels"][rows] = labels
    known = fields["distances"]
    known[rows.to(known.device)] = space.reported(distances).to(known.dtype).to(known.device)
    fields["sizes"][0] -= len(rows)
    fields["sizes"].index_add_(0, labels, torch.ones_like(labels))
