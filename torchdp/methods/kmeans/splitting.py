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
from torchdp.methods.kmeans.bisect import Groups, Halves, halve, principal_directions
from torchdp.methods.kmeans.centroids import (
    CentroidResult,
    centroid_fields,
    given_centers,
    read_vectors,
    require_filled,
)
from torchdp.methods.kmeans.kmeans import drawn_starts
from torchdp.methods.kmeans.spikes import Spikes
from torchdp.neighbors.exact import exact_neighbors
from torchdp.peaks.thinning import stand_ins
from torchdp.space.duplicates import distinct_rows, restricted
from torchdp.space.lloyd import Partition, lloyd, own_distances
from torchdp.space.overlap import warn_if_cut_up
from torchdp.space.vectors import Vectors

DEFAULT_MAX_CLUSTERS = 1000
MIN_TESTED = 8  # rows; the correction of the Anderson-Darling statistic holds from here

_TOL = 1e-4
_ROUNDING = 2.0**-20  # rows this close, for their distance from the origin, differ by rounding only
_MIN_SHATTERED = 16  # clusters
_APART = 4.0  # standard deviations; slices of a uniform density are 12**0.5 apart

#: From clusters and their halves to a statistic for each; the larger, the more reason to split.
Judge = Callable[[Groups, Halves], np.ndarray]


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
    lengths: np.ndarray  # (n,) from each row to its center
    tested: np.ndarray  # (k,) whether the cluster can be split
    statistics: np.ndarray  # (k,)
    children: Tensor  # (k, 2, d)
    split_statistics: np.ndarray
    number: int


class Growth:
    """One call of a splitting method. Making it checks the options that all of them take."""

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
        counted = not isinstance(init, (list, tuple)) and np.ndim(init) == 0
        if counted:
            init = check_integer("init", init)
        if max_clusters is not None:
            max_clusters = check_integer("max_clusters", max_clusters)
        self.rows = read_vectors(x, metric, "ldps_medoids")
        work = Workspace(self.rows, **workspace)
        self._whole = space = Vectors.of(self.rows, work, cosine=metric == "cosine")
        k = init if counted else len(init)
        self.max_clusters = max_clusters or max(k, DEFAULT_MAX_CLUSTERS)
        if k > self.max_clusters:
            raise ValueError(
                f"init starts from {k} clusters, more than max_clusters={max_clusters}. "
                "Raise max_clusters."
            )
        distinct = distinct_rows(space)
        standing = stand_ins(space, distinct)
        if k > np.count_nonzero(standing[distinct.first] == distinct.first):
            standing = np.arange(space.n_rows)
        self._spikes = Spikes(distinct, standing)
        self.space = restricted(space, self._spikes.kept)
        if not counted:
            self._start = given_centers(space, init)
        elif k == 1:
            self._start = space.centered(slice(0, 1))
        else:
            self._start = next(drawn_starts(space, k, "k-means++", 1, rng, "init"))
        self._keep = work.reserve(6 * space.n_rows * space.d)
        #: Where each cluster's two children start.
        self.directions: Callable[[Groups], Tensor] = principal_directions

    def first_round(self, judge: Judge) -> Round:
        partition = lloyd(self.space, self._start, tol=_TOL, stage="k-means")
        require_filled(self.space, partition, "init")
        return self._test(partition, judge, None, np.empty(0, np.int64))

    def next_round(self, last: Round, wanted: np.ndarray, judge: Judge) -> Round | None:
        """Split the clusters in the mask `wanted`; None if there are none or there is no room.

        Short of room, those with the largest statistics go first.
        """
        k, ranked = len(wanted), np.argsort(-last.statistics, kind="stable")
        split = np.sort(ranked[(wanted & last.tested)[ranked]][: self.max_clusters - k])
        if not len(split):
            return None
        placed = self.space.work.upload(split)
        centers = torch.cat([last.partition.centers, last.children[placed, 1]])
        centers[placed] = last.children[placed, 0]
        partition = lloyd(self.space, centers, tol=_TOL, stage="k-means")
        return self._test(partition, judge, last, split) if bool(partition.sizes.all()) else None

    def run(self, judge: Judge, threshold: float) -> Round:
        """Split until no statistic exceeds `threshold`, or there is no room."""
        last = self.first_round(judge)
        while following := self.next_round(last, last.statistics > threshold, judge):
            last = following
        return self.on_all_rows(last)

    def on_all_rows(self, found: Round) -> Round:
        """Return `found` with the copies that the search left out, after k-means on all rows.

        A spike that lies outside its cluster starts one of its own, if there is room.
        """
        if self.space is self._whole:
            return found
        self.space = space = self._whole
        apart = self._spikes.outside(to_host(found.partition.labels), found.lengths, MIN_TESTED)
        apart = apart[: self.max_clusters - len(found.tested)]
        centers = torch.cat([found.partition.centers, space.centered(space.work.upload(apart))])
        partition = lloyd(space, centers, tol=_TOL, stage="k-means")
        lengths = to_host(own_distances(space, partition.centers, partition.labels))
        return found._replace(
            partition=partition,
            lengths=lengths.astype(np.float64),
            statistics=np.pad(found.statistics, (0, len(apart))),
        )

    def fields(
        self,
        found: Round,
        method: str,
        cut_short: bool,
        check: Callable[[str, Vectors, np.ndarray], None] = warn_if_cut_up,
    ) -> dict[str, Any]:
        """Return the fields of a `SplitResult`, and warn if its clusters are not to be trusted.

        `check` looks for the way in which the method fails in many dimensions.
        """
        k, dtype = len(found.statistics), float_dtype(self.rows)
        if cut_short:
            warn(
                f"{method} stopped at max_clusters={self.max_clusters} with clusters that it would "
                "still split. Raise max_clusters, or use stclu if the groups are not Gaussian."
            )
        elif k >= _MIN_SHATTERED and 2 * (count := self._count_fragments(found)) > k:
            warn(
                f"{method} found {k} clusters, but {count} of them are tiny or not apart from "
                "their neighbor: it may have cut heavy-tailed or curved groups into pieces. "
                "stclu assumes no shape."
            )
        else:
            check(method, self.space, to_host(found.partition.labels))
        return centroid_fields(self.rows, self.space, found.partition) | {
            "n_iter": found.number,
            "converged": found.partition.converged and not cut_short,
            "statistics": torch.from_numpy(found.statistics).to(dtype),
            "split_statistics": torch.from_numpy(found.split_statistics).to(dtype),
        }

    def _test(
        self, partition: Partition, judge: Judge, last: Round | None, split: np.ndarray
    ) -> Round:
        """Test the clusters in one batch. One that has the same rows as before keeps its test."""
        work, centers = self.space.work, partition.centers
        k, labels = len(centers), to_host(partition.labels)
        lengths = to_host(own_distances(self.space, centers, partition.labels)).astype(np.float64)
        tested, statistics = np.zeros(k, bool), np.zeros(k)
        children = centers[:, None].repeat(1, 2, 1)
        fresh, history = np.ones(k, bool), np.empty(0)
        if last is not None:
            old, before = len(last.tested), to_host(last.partition.labels)
            tested[:old], statistics[:old] = last.tested, last.statistics
            children[:old] = last.children
            fresh[:old], moved = False, labels != before
            fresh[split] = fresh[labels[moved]] = fresh[before[moved]] = True
            history = np.append(last.split_statistics, last.statistics[split])
        tested[fresh], statistics[fresh] = False, 0

        chosen = fresh & self._can_be_tested(partition, labels, lengths)
        if chosen.any():
            groups = Groups(self.space, centers, labels, lengths, chosen, self._keep)
            halves = halve(groups, self.directions(groups))
            tested[chosen] = (halves.first_sizes > 0) & (halves.first_sizes < groups.sizes)
            statistics[chosen] = np.where(tested[chosen], judge(groups, halves), 0)
            pairs = torch.stack([groups.restore(halves.first), groups.restore(halves.second)], 1)
            children[work.upload(np.flatnonzero(chosen))] = pairs
        number = 1 if last is None else last.number + 1
        return Round(partition, lengths, tested, statistics, children, history, number)

    def _can_be_tested(
        self, partition: Partition, labels: np.ndarray, lengths: np.ndarray
    ) -> np.ndarray:
        radii = np.zeros(len(partition.centers))
        np.maximum.at(radii, labels, lengths)
        reach = to_host(torch.linalg.vector_norm(partition.centers, dim=1))
        resolved = radii > _ROUNDING * (reach + self.space.frame.normalize)
        return resolved & (to_host(partition.sizes) >= MIN_TESTED)

    def _count_fragments(self, found: Round) -> int:
        """Count the clusters that are too small to test, or too wide for the nearest center."""
        centers, labels = found.partition.centers, to_host(found.partition.labels)
        tiny = np.count_nonzero(to_host(found.partition.sizes) < MIN_TESTED)
        chosen = self._can_be_tested(found.partition, labels, found.lengths)
        if not chosen.any():
            return int(tiny)
        nearest = exact_neighbors(Vectors.of(centers, self.space.work), 1).indices[:, 0]
        steps = (centers[nearest] - centers)[self.space.work.upload(np.flatnonzero(chosen))]
        gaps = torch.linalg.vector_norm(steps, dim=1, keepdim=True)
        groups = Groups(self.space, centers, labels, found.lengths, chosen, keep=False)
        along = groups.project(steps / gaps)
        deviations = groups.radii * np.sqrt(np.add.reduceat(along**2, groups.starts) / groups.sizes)
        return int(tiny + np.count_nonzero(to_host(gaps)[:, 0] < _APART * deviations))
