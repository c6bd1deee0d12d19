"""`torchdp.kmeans`: Lloyd's algorithm, spherical under cosine."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, to_host
from torchdp.core.options import (
    check_choice,
    check_integer,
    check_n_clusters,
    check_real,
    make_generator,
)
from torchdp.core.result import deliver
from torchdp.core.workspace import Workspace
from torchdp.distributed.collective import collective, confirm, own_span, read_own, whole_space
from torchdp.methods.kmeans.centroids import (
    CentroidResult,
    centroid_fields,
    given_centers,
    nearest_centroids,
    read_vectors,
    require_filled,
)
from torchdp.methods.kmeans.seeding import STARTS, draw_seeds
from torchdp.space.duplicates import distinct_rows
from torchdp.space.lloyd import Partition, lloyd, own_distances
from torchdp.space.vectors import Vectors

#: A later start must be better by this share to replace an earlier one, so rounding cannot decide.
CLEARLY_BETTER = 1e-6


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
        The sum of the squared distances; under cosine, of 2 (1 - cos).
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
    """
    k = check_integer("n_clusters", n_clusters)
    n_init, max_iter = check_integer("n_init", n_init), check_integer("max_iter", max_iter)
    tol, rng = check_real("tol", tol, closed=True), make_generator(random_state)
    check_start(init, n_init)
    group = process_group
    rows = read_vectors(x, metric) if group is None else read_own(x, metric, group)[0]
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    whole = whole_space(rows, metric, work, group)
    assert isinstance(whole, Vectors)
    blank = whole.blank_rows()
    directed = None if blank is None or bool(blank.all()) else (blank == 0).nonzero()[:, 0]
    space = whole.select(directed, directed)

    if isinstance(init, str):
        starts: Iterable[Tensor] = drawn_starts(space, k, init, n_init, rng)
    else:
        centers = given_centers(space, init)
        check_start_count(len(centers), k)
        starts = [centers]
    best = _best_run(space, starts, n_init > 1, max_iter, tol)

    fields = centroid_fields(rows, space, best)
    if metric == "cosine":
        fields["distances"] = space.reported(fields["distances"])
    if directed is not None:
        _add_blank_rows(fields, whole.n_rows, directed)
    if group is not None:
        confirm(fields["labels"], group)
        span = own_span(rows, group)
        fields |= {name: fields[name][span].clone() for name in ("labels", "distances")}
    return deliver(KMeansResult(**fields), Origin.of(x))


def check_start(init: Any, n_init: int) -> None:
    """Refuse an unknown kind of start, and several starts from the same given centers."""
    if isinstance(init, str):
        check_choice("init", init, STARTS)
    elif n_init > 1:
        raise ValueError(
            f"n_init={n_init} would repeat the same start, since init is given. Leave n_init out."
        )


def check_start_count(count: int, k: int) -> None:
    """Refuse given centers that do not number `k`."""
    if count != k:
        raise ValueError(f"init has {count} centers, but n_clusters={k}. Make the two agree.")


def drawn_starts(
    space: Vectors,
    k: int,
    start: str,
    count: int,
    rng: np.random.Generator,
    name: str = "n_clusters",
) -> Iterator[Tensor]:
    """Yield `count` sets of `k` different rows, as centers (k, d)."""
    distinct = distinct_rows(space)
    check_n_clusters(k, len(distinct), name)
    for _ in range(count):
        yield space.centered(space.work.upload(draw_seeds(space, k, distinct, start, rng)))


def _best_run(
    space: Vectors, starts: Iterable[Tensor], compare: bool, max_iter: int, tol: float
) -> Partition:
    best, least, spherical = None, np.inf, space.frame.normalize
    for centers in starts:
        run = lloyd(
            space, centers, max_iter=max_iter, tol=tol, spherical=spherical, stage="k-means"
        )
        require_filled(space, run)
        if not compare:
            return run
        lengths = to_host(own_distances(space, run.centers, run.labels)).astype(np.float64)
        if (inertia := float(np.square(lengths).sum())) < least * (1 - CLEARLY_BETTER):
            best, least = run, inertia
    assert best is not None
    return best


def _add_blank_rows(fields: dict[str, Any], n: int, directed: Tensor) -> None:
    """Widen `fields` from the rows `directed` to all `n`; the others are rows of zeros."""
    for name, fill in (("labels", 0), ("distances", 1)):
        values = fields[name]
        fields[name] = torch.full((n,), fill, dtype=values.dtype, device=values.device)
        fields[name][directed.to(values.device)] = values
    fields["sizes"][0] += n - len(directed)
    fields["inertia"] += 2.0 * (n - len(directed))
