"""The ways to pick the centers of `dpc` from its decision graph."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchdp.core.inputs import as_row_numbers, to_host
from torchdp.core.options import check_integer, check_n_clusters, check_real
from torchdp.graph.knn_graph import local_dimension
from torchdp.methods.dpc.density import DecisionGraph
from torchdp.neighbors.exact import exact_neighbors
from torchdp.neighbors.lists import Lists
from torchdp.peaks.decision import find_peaks
from torchdp.peaks.links import follow_parents
from torchdp.peaks.modes import prominences
from torchdp.peaks.outward import OutwardTest, outward_test
from torchdp.space.base import Space
from torchdp.space.duplicates import Distinct, RowGroups

_VALLEY_NEIGHBORS, _MAX_NEIGHBORS = 16, 64
_STANDARD_ERRORS = 4.0
_LINE = 1.5  # dimensions
#: How many times denser than their borders the centers of one uniform cloud are: among random rows
#: less than the first, and on a lattice less than the second.
_RANDOM_CONTRAST, _LATTICE_CONTRAST = 3.0, 1.25


@dataclass(frozen=True)
class CenterRule:
    """At most one of a count, thresholds and indices; with none, the data decide."""

    count: int | None
    thresholds: tuple[float, float] | None
    indices: np.ndarray | None
    alpha: float

    @classmethod
    def checked(
        cls, n_clusters: Any, min_density: Any, min_delta: Any, indices: Any, alpha: Any, n: int
    ) -> CenterRule:
        by_thresholds = min_density is not None or min_delta is not None
        if (n_clusters is not None) + by_thresholds + (indices is not None) > 1:
            raise ValueError(
                "The centers are given in more than one way. Pass only one of n_clusters, "
                "center_indices, or the thresholds min_density and min_delta."
            )
        density, delta = (
            -1.0 if value is None else check_real(name, value, closed=True)
            for name, value in (("min_density", min_density), ("min_delta", min_delta))
        )
        return cls(
            count=None if n_clusters is None else check_integer("n_clusters", n_clusters),
            thresholds=(density, delta) if by_thresholds else None,
            indices=None if indices is None else as_row_numbers(indices, "center_indices", n),
            alpha=check_real("alpha", alpha, 0, 1),
        )

    def check_distinct(self, distinct: Distinct) -> None:
        """Refuse centers that would have to part equal rows."""
        if self.count is not None:
            check_n_clusters(self.count, len(distinct))
        if self.indices is not None:
            _, places, counts = np.unique(
                distinct.inverse[self.indices], return_inverse=True, return_counts=True
            )
            if counts.max() > 1:
                equal = self.indices[places == counts.argmax()][:2].tolist()
                raise ValueError(f"center_indices holds {equal}, which are equal rows. Keep one.")

    def choose(
        self, graph: DecisionGraph, space: Space, distinct: Distinct
    ) -> tuple[np.ndarray, OutwardTest | None]:
        """Return the centers as rows of x, and the test if one ran."""
        if self.indices is not None:
            return self.indices, None
        order = graph.strongest(len(graph.first))
        if self.count is not None:
            return graph.first[order[: self.count]], None
        if self.thresholds is None:
            test = outward_test(graph.gamma, self.alpha)
            count = _count(graph, space, distinct, test.n_centers, self.alpha)
            return graph.first[order[:count]], test
        delta = graph.delta * graph.unit
        passing = (graph.density > self.thresholds[0]) & (delta > self.thresholds[1])
        if not passing.any():
            raise ValueError(
                f"No row exceeds min_density and min_delta: the largest density is "
                f"{graph.density.max():g}, and the largest delta {delta.max():g}. Lower them."
            )
        return graph.first[order[passing[order]]], None


def _count(
    graph: DecisionGraph, space: Space, distinct: Distinct, tested: int, alpha: float
) -> int:
    """Count the centers, of which the outward test found `tested`.

    The test misses a few far groups. It also takes every summit of a flat density for a center, if
    the rows are evenly spaced or the cutoff spans many. So its count stands by itself only if the
    borders are thinner than chance makes them. Otherwise valleys must part at least two peaks.
    """
    m = len(distinct)
    if m == 1:
        return 1
    k = min(math.ceil(math.sqrt(len(graph.inverse))), _MAX_NEIGHBORS, m - 1)
    lists = exact_neighbors(space, min(max(k, _VALLEY_NEIGHBORS), m - 1))
    distances, indices = (to_host(each[:, :_VALLEY_NEIGHBORS]) for each in lists)
    near = distances, indices, distinct.counts
    if tested > 1 and _contrast(graph, tested, *near) > _RANDOM_CONTRAST:
        return tested
    on_line = m > 2 * _VALLEY_NEIGHBORS and local_dimension(torch.from_numpy(distances)) < _LINE
    least = _count_parted(graph, on_line, *near)
    if least in (1, m):
        return least
    count = tested if tested > 1 else _count_from(least, graph, space, distinct, lists, k, alpha)
    needed = _RANDOM_CONTRAST if on_line else _LATTICE_CONTRAST
    return count if _contrast(graph, count, *near) > needed else least


def _contrast(
    graph: DecisionGraph, count: int, distances: np.ndarray, indices: np.ndarray, counts: np.ndarray
) -> float:
    """Return how many times denser than its border the median one of `count` centers is.

    Density is read from the spacing of the rows, since a wide cutoff fills valleys in. A border is
    the edges that leave a cluster. Clusters without any are left out; if all are, it is infinite.
    """
    centers, half = graph.strongest(count), max(1, indices.shape[1] // 2)
    labels = follow_parents(torch.from_numpy(graph.parent), torch.from_numpy(centers)).numpy()
    foreign = labels[indices] != labels[:, None]
    near = distances[:, :half].astype(np.float64)
    spacing = near.mean(1)
    # The list of a center in a tiny group reaches across a void.
    mates = ~foreign[centers, :half]
    spacing[centers] = (near[centers] * mates).sum(1) / mates.sum(1).clip(min=1)
    spacing = spacing.clip(min=np.finfo(np.float32).tiny)
    weights = (counts + counts[indices[:, :half]].sum(1)) / (half + 1)
    rows, places = np.nonzero(foreign)
    if not len(rows):
        return math.inf
    ends, own = indices[rows, places], centers[labels[rows]]
    reach = np.maximum(np.maximum(spacing[rows], spacing[ends]), distances[rows, places] / 2)
    logs = local_dimension(torch.from_numpy(distances[:, :half])) * np.log(reach / spacing[own])
    logs += np.log(weights[own] / np.minimum(weights[rows], weights[ends]))
    sizes = np.unique(labels[rows], return_counts=True)[1]
    medians = logs[np.lexsort((logs, labels[rows]))][sizes.cumsum() - (sizes + 1) // 2]
    with np.errstate(over="ignore"):
        return float(np.exp(np.median(medians)))


def _count_parted(
    graph: DecisionGraph,
    on_line: bool,
    distances: np.ndarray,
    indices: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Count the peaks that valleys part."""
    density = graph.density + 1
    heights = prominences(density, distances, indices, graph.cutoff, counts)
    if not on_line:
        return int(np.count_nonzero(heights > _STANDARD_ERRORS))
    # No path leads around a chance dip, so the error of its one level counts for half of all rows.
    heights /= math.sqrt(1 + counts.sum() / (2 * np.average(density, weights=counts)))
    breaks = prominences(np.ones(len(counts)), distances, indices, math.inf, counts)
    return max(int(np.count_nonzero(each > _STANDARD_ERRORS)) for each in (heights, breaks))


def _count_from(
    least: int,
    graph: DecisionGraph,
    space: Space,
    distinct: Distinct,
    lists: Lists,
    k: int,
    alpha: float,
) -> int:
    """Count `least` centers or more, since a cutoff as wide as a cluster fills valleys in.

    STClu's test on its own density of `k` neighbors decides, or else the widest gap in gamma.
    """
    counts = distinct.counts.astype(np.float32)
    groups = RowGroups(*map(torch.from_numpy, (distinct.first, distinct.inverse, counts)))
    peaks = find_peaks(space, lists, groups, k, True, space.work.beside(torch.device("cpu")))
    tested = outward_test(peaks.gamma.numpy(), alpha).n_centers
    if tested >= least:
        return tested
    logs = np.log(np.sort(graph.gamma)[::-1].clip(min=np.finfo(np.float64).tiny))
    return least + int(np.diff(logs[least - 1 : max(least, len(distinct) // 10) + 1]).argmin())
