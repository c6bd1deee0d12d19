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
from torchdp.neighbors.exact import exact_neighbors
from torchdp.neighbors.modes import prominences
from torchdp.peaks.decision import find_peaks
from torchdp.peaks.dpc_density import DecisionGraph
from torchdp.peaks.outward import OutwardTest, outward_test
from torchdp.space.base import Space
from torchdp.space.duplicates import Distinct, RowGroups

_VALLEY_NEIGHBORS, _MOST_NEIGHBORS = 16, 64
_STANDARD_ERRORS = 4.0
_LINE = 1.5  # dimensions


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
            count = test.n_centers
            if count == 1:
                count = _count_by_valleys(graph, space, distinct, self.alpha)
            return graph.first[order[:count]], test
        delta = graph.delta * graph.unit
        passing = (graph.density > self.thresholds[0]) & (delta > self.thresholds[1])
        if not passing.any():
            raise ValueError(
                f"No row exceeds min_density and min_delta: the largest density is "
                f"{graph.density.max():g}, and the largest delta {delta.max():g}. Lower them."
            )
        return graph.first[order[passing[order]]], None


def _count_by_valleys(graph: DecisionGraph, space: Space, distinct: Distinct, alpha: float) -> int:
    """Count the centers where the outward test finds none, as it does for a few far groups.

    The peaks that valleys part give the least number. A cutoff as wide as a cluster fills valleys
    in, so STClu's test on its own density may raise that number; else the widest gap in gamma does.
    """
    m = len(distinct)
    if m == 1:
        return 1
    k = min(math.ceil(math.sqrt(len(graph.inverse))), _MOST_NEIGHBORS, m - 1)
    lists = exact_neighbors(space, min(max(k, _VALLEY_NEIGHBORS), m - 1))
    distances, indices = (to_host(each[:, :_VALLEY_NEIGHBORS]) for each in lists)
    density, width = graph.density + 1, graph.cutoff
    if m > 2 * _VALLEY_NEIGHBORS and local_dimension(torch.from_numpy(distances)) < _LINE:
        density, width = np.ones(m), math.inf  # no path leads around a chance dip: only gaps count
    heights = prominences(density, distances, indices, width, distinct.counts)
    least = int(np.count_nonzero(heights > _STANDARD_ERRORS))
    if least in (1, m):
        return least
    counts = distinct.counts.astype(np.float32)
    groups = RowGroups(*map(torch.from_numpy, (distinct.first, distinct.inverse, counts)))
    peaks = find_peaks(space, lists, groups, k, True, space.work.beside(torch.device("cpu")))
    tested = outward_test(peaks.gamma.numpy(), alpha).n_centers
    if tested >= least:
        return tested
    logs = np.log(np.sort(graph.gamma)[::-1].clip(min=np.finfo(np.float64).tiny))
    return least + int(np.diff(logs[least - 1 : max(least, m // 10) + 1]).argmin())
