"""What G-means, X-means and dip-means share: test all clusters, split some, run k-means again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.calls import warn
from torchdp.core.inputs import Array, float_dtype, to_host
from torchdp.core.options import check_integer
from torchdp.core.workspace import Workspace
from torchdp.methods.kmeans.bisect import Children, ClusterBatch, principal_directions, two_means
from torchdp.methods.kmeans.centroids import (
    CentroidResult,
    centroid_fields,
    given_centers,
    read_vectors,
    require_filled,
)
from torchdp.methods.kmeans.point_masses import PointMasses
from torchdp.methods.kmeans.starts import draw_starts
from torchdp.neighbors.exact import exact_neighbors
from torchdp.peaks.thinning import representatives
from torchdp.space.duplicates import distinct_rows, restricted
from torchdp.space.lloyd import Partition, lloyd, own_distances
from torchdp.space.overlap import warn_if_cut_up
from torchdp.space.vectors import Vectors

DEFAULT_MAX_CLUSTERS = 1000
MIN_TESTED = 8  # rows; the correction of the Anderson-Darling statistic holds from here

_TOL = 1e-4
_ROUNDING = 2.0**-20  # rows this close, for their distance from the origin, differ by rounding only
_MIN_FRAGMENTED = 16  # fewer clusters never raise the warning about fragments
_MIN_SEPARATION = 4.0  # standard deviations; slices of a uniform density are 12**0.5 apart

#: From clusters and their children to a statistic for each; the larger, the more reason to split.
Statistic = Callable[[ClusterBatch, Children], np.ndarray]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SplitResult(CentroidResult):
    """A clustering found by splitting. `n_iter` counts the rounds of tests.

    Attributes
    ----------
    statistics : (n_clusters,)
        Each cluster's last test; 0 if it has under 8 rows, or only equal ones.
    split_statistics : (n_splits,)
        The test of each cluster that was split, round after round.
    """

    statistics: Array
    split_statistics: Array


class Round(NamedTuple):
    """A partition with the test of each of its clusters."""

    partition: Partition
    distances: np.ndarray  # (n,) from each row to its center
    tested: np.ndarray  # (k,) whether the cluster can be split
    statistics: np.ndarray  # (k,)
    children: Tensor  # (k, 2, d)
    split_statistics: np.ndarray
    number: int


class Splitter:
    """The state of one call of a splitting method. It checks the options that they all take."""

    def __init__(
        self,
        x: Any,
        *,
        init: Any,
        max_clusters: int | None,
        metric: str,
        rng: np.random.Generator,
        **workspace: Any,
    ) -> None:
        is_count = not isinstance(init, (list, tuple)) and np.ndim(init) == 0
        if is_count:
            init = check_integer("init", init)
        if max_clusters is not None:
            max_clusters = check_integer("max_clusters", max_clusters)
        self.rows = read_vectors(x, metric, "ldps_medoids")
        work = Workspace(self.rows, **workspace)
        self._whole = space = Vectors.of(self.rows, work, cosine=metric == "cosine")
        k = init if is_count else len(init)
        self.max_clusters = max_clusters or max(k, DEFAULT_MAX_CLUSTERS)
        if k > self.max_clusters:
            raise ValueError(
                f"init starts from {k} clusters, more than max_clusters={max_clusters}. "
                "Raise max_clusters."
            )
        distinct = distinct_rows(space)
        representative = representatives(space, distinct)
        if k > np.count_nonzero(representative[distinct.first] == distinct.first):
            representative = np.arange(space.n_rows)
        self._point_masses = PointMasses(distinct, representative)
        self.space = restricted(space, self._point_masses.kept)
        if not is_count:
            self._start = given_centers(space, init)
        elif k == 1:
            self._start = space.centered(slice(0, 1))
        else:
            self._start = next(draw_starts(space, k, "k-means++", 1, rng, "init"))
        self._cache = work.reserve(6 * space.n_rows * space.d)
        #: Where each cluster's two children start.
        self.directions: Callable[[ClusterBatch], Tensor] = principal_directions

    def first_round(self, statistic: Statistic) -> Round:
        partition = lloyd(self.space, self._start, tol=_TOL, stage="k-means")
        require_filled(self.space, partition, "init")
        return self._test(partition, statistic, None, np.empty(0, np.int64))

    def next_round(self, last: Round, to_split: np.ndarray, statistic: Statistic) -> Round | None:
        """Split the clusters in the mask `to_split`; None if there are none, or k is at its limit.

        Near `max_clusters`, those with the largest statistics go first.
        """
        k, ranked = len(to_split), np.argsort(-last.statistics, kind="stable")
        split = np.sort(ranked[(to_split & last.tested)[ranked]][: self.max_clusters - k])
        if not len(split):
            return None
        index = self.space.work.upload(split)
        centers = torch.cat([last.partition.centers, last.children[index, 1]])
        centers[index] = last.children[index, 0]
        partition = lloyd(self.space, centers, tol=_TOL, stage="k-means")
        return self._test(partition, statistic, last, split) if partition.sizes.all() else None

    def run(self, statistic: Statistic, threshold: float) -> Round:
        """Split until no statistic exceeds `threshold`, or `max_clusters` is reached."""
        last = self.first_round(statistic)
        while following := self.next_round(last, last.statistics > threshold, statistic):
            last = following
        return self.on_all_rows(last)

    def on_all_rows(self, last: Round) -> Round:
        """Return `last` with the copies that the search left out, after k-means on all rows.

        A point mass that lies outside its cluster starts one of its own, within `max_clusters`.
        """
        if self.space is self._whole:
            return last
        self.space = space = self._whole
        labels = to_host(last.partition.labels)
        separate = self._point_masses.outside(labels, last.distances, MIN_TESTED)
        separate = separate[: self.max_clusters - len(last.tested)]
        centers = torch.cat([last.partition.centers, space.centered(space.work.upload(separate))])
        partition = lloyd(space, centers, tol=_TOL, stage="k-means")
        distances = to_host(own_distances(space, partition.centers, partition.labels))
        return last._replace(
            partition=partition,
            distances=distances.astype(np.float64),
            statistics=np.pad(last.statistics, (0, len(separate))),
        )

    def fields(
        self,
        last: Round,
        method: str,
        hit_limit: bool,
        check: Callable[[str, Vectors, np.ndarray], None] = warn_if_cut_up,
    ) -> dict[str, Any]:
        """Return the fields of a `SplitResult`, and warn if its clusters are not to be trusted.

        `check` looks for the way in which the method fails in many dimensions.
        """
        k, dtype = len(last.statistics), float_dtype(self.rows)
        if hit_limit:
            warn(
                f"{method} stopped at max_clusters={self.max_clusters} with clusters that it would "
                "still split. Raise max_clusters, or use stclu if the groups are not Gaussian."
            )
        elif k >= _MIN_FRAGMENTED and 2 * (count := self._count_fragments(last)) > k:
            warn(
                f"{method} found {k} clusters, but {count} of them are tiny or not apart from "
                "their neighbor: it may have cut heavy-tailed or curved groups into pieces. "
                "stclu assumes no shape."
            )
        else:
            check(method, self.space, to_host(last.partition.labels))
        return centroid_fields(self.rows, self.space, last.partition) | {
            "n_iter": last.number,
            "converged": last.partition.converged and not hit_limit,
            "statistics": torch.from_numpy(last.statistics).to(dtype),
            "split_statistics": torch.from_numpy(last.split_statistics).to(dtype),
        }

    def _test(
        self, partition: Partition, statistic: Statistic, last: Round | None, split: np.ndarray
    ) -> Round:
        """Test the clusters in one batch. One that has the same rows as before keeps its test."""
        work, centers = self.space.work, partition.centers
        k, labels = len(centers), to_host(partition.labels)
        distances = to_host(own_distances(self.space, centers, partition.labels)).astype(np.float64)
        tested, statistics = np.zeros(k, bool), np.zeros(k)
        children = centers[:, None].repeat(1, 2, 1)
        changed, history = np.ones(k, bool), np.empty(0)
        if last is not None:
            old, before = len(last.tested), to_host(last.partition.labels)
            tested[:old], statistics[:old] = last.tested, last.statistics
            children[:old] = last.children
            changed[:old], moved = False, labels != before
            changed[split] = changed[labels[moved]] = changed[before[moved]] = True
            history = np.append(last.split_statistics, last.statistics[split])
        tested[changed], statistics[changed] = False, 0

        chosen = changed & self._can_be_tested(partition, labels, distances)
        if chosen.any():
            batch = ClusterBatch(self.space, centers, labels, distances, chosen, self._cache)
            halves = two_means(batch, self.directions(batch))
            tested[chosen] = (halves.first_sizes > 0) & (halves.first_sizes < batch.sizes)
            statistics[chosen] = np.where(tested[chosen], statistic(batch, halves), 0)
            pairs = torch.stack([batch.restore(halves.first), batch.restore(halves.second)], 1)
            children[work.upload(np.flatnonzero(chosen))] = pairs
        number = 1 if last is None else last.number + 1
        return Round(partition, distances, tested, statistics, children, history, number)

    def _can_be_tested(
        self, partition: Partition, labels: np.ndarray, distances: np.ndarray
    ) -> np.ndarray:
        radii = np.zeros(len(partition.centers))
        np.maximum.at(radii, labels, distances)
        norms = to_host(torch.linalg.vector_norm(partition.centers, dim=1))
        resolved = radii > _ROUNDING * (norms + self.space.frame.normalize)
        return resolved & (to_host(partition.sizes) >= MIN_TESTED)

    def _count_fragments(self, last: Round) -> int:
        """Count the clusters that are too small to test, or too wide for the nearest center."""
        centers, labels = last.partition.centers, to_host(last.partition.labels)
        tiny = np.count_nonzero(to_host(last.partition.sizes) < MIN_TESTED)
        chosen = self._can_be_tested(last.partition, labels, last.distances)
        if not chosen.any():
            return int(tiny)
        nearest = exact_neighbors(Vectors.of(centers, self.space.work), 1).indices[:, 0]
        steps = (centers[nearest] - centers)[self.space.work.upload(np.flatnonzero(chosen))]
        gaps = torch.linalg.vector_norm(steps, dim=1, keepdim=True)
        batch = ClusterBatch(self.space, centers, labels, last.distances, chosen, cache=False)
        along = batch.project(steps / gaps)
        deviations = batch.radii * np.sqrt(np.add.reduceat(along**2, batch.starts) / batch.sizes)
        return int(tiny + np.count_nonzero(to_host(gaps)[:, 0] < _MIN_SEPARATION * deviations))
