"""The ways to pick the centers of `dpc` from its decision graph."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdp.core.inputs import as_row_numbers
from torchdp.core.options import check_integer, check_n_clusters, check_real
from torchdp.methods.dpc.count import count_centers
from torchdp.methods.dpc.density import DecisionGraph, decision_graph
from torchdp.peaks.copies import rounding
from torchdp.peaks.outward import OutwardTest, outward_test
from torchdp.peaks.thinning import representatives
from torchdp.space.base import Space
from torchdp.space.duplicates import Distinct, restricted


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
        """Refuse centers that would separate equal rows."""
        if self.count is not None:
            check_n_clusters(self.count, len(distinct))
        if self.indices is not None:
            _, codes, counts = np.unique(
                distinct.inverse[self.indices], return_inverse=True, return_counts=True
            )
            if counts.max() > 1:
                equal = self.indices[codes == counts.argmax()][:2].tolist()
                raise ValueError(f"center_indices holds {equal}, which are equal rows. Keep one.")

    def choose(
        self, graph: DecisionGraph, space: Space, distinct: Distinct, kernel: str
    ) -> tuple[np.ndarray, OutwardTest | None]:
        """Return the centers as rows of x, and the test if one ran."""
        if self.indices is not None:
            return self.indices, None
        order = graph.strongest(len(graph.first))
        if self.count is not None:
            return graph.first[order[: self.count]], None
        if self.thresholds is None:
            thinned = _without_near_copies(graph, space, distinct, kernel)
            test = outward_test(thinned[0].gamma, self.alpha)
            count = count_centers(*thinned, test.n_centers, self.alpha)
            count = min(count, max(int(np.sum(graph.delta >= rounding(space))), 1))
            return graph.first[order[:count]], test
        delta = graph.delta * graph.unit
        passing = (graph.density > self.thresholds[0]) & (delta > self.thresholds[1])
        if not passing.any():
            raise ValueError(
                f"No row exceeds min_density and min_delta: the largest density is "
                f"{graph.density.max():g}, and the largest delta {delta.max():g}. Lower them."
            )
        return graph.first[order[passing[order]]], None


def _without_near_copies(
    graph: DecisionGraph, space: Space, distinct: Distinct, kernel: str
) -> tuple[DecisionGraph, Space, Distinct]:
    """Keep one row of each group of near-copies, since each would count as a peak."""
    kept = np.unique(representatives(space, _each_once(len(distinct))))
    if len(kept) == len(distinct):
        return graph, space, distinct
    space, distinct = restricted(space, kept), _each_once(len(kept))
    return decision_graph(space, distinct, graph.cutoff, kernel), space, distinct


def _each_once(n: int) -> Distinct:
    return Distinct(np.arange(n), np.arange(n), np.ones(n, np.int64))
