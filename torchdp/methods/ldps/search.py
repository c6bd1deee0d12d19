"""The search of LDPS: over bandwidths and radii, for the widest gap in the center scores."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import as_tensor, float_dtype, to_host
from torchdp.core.options import (
    check_flag,
    check_integer,
    check_n_clusters,
    check_pairs,
    check_real,
)
from torchdp.methods.kmeans.seeding import nearest_rows
from torchdp.methods.ldps.density import DecisionGraphs, decision_graphs, has_valley
from torchdp.methods.ldps.result import LDPSSeeds
from torchdp.peaks.thinning import representatives
from torchdp.space.base import Space
from torchdp.space.duplicates import Distinct, restricted

_BANDWIDTHS = np.arange(1, 11) / 50
_RADII = np.arange(1, 11) / 20
_LOCAL_RADIUS = 0.1  # past it, the widest gap tends to count groups of clusters
_TYPICAL_DELTAS = 5  # but no peak stands out unless the radius is several typical deltas
_MIN_FRACTION = 1e-15  # a narrower kernel's exponent leaves float32
_BY_ROW = "density", "distinctiveness", "center_scores", "outlier_scores", "outliers"


class _GridPoint(NamedTuple):
    """One bandwidth and radius, with its seeds."""

    bandwidth_index: int
    radius: float
    seeds: np.ndarray
    gap: float


class SeedSearch:
    """The checked options of a search for seeds."""

    def __init__(
        self,
        n_clusters: int | None,
        bandwidth: Any,
        radius: Any,
        squared: bool,
        density_power: float,
        min_gap: float,
        outlier_threshold: float | None,
    ) -> None:
        self._k = None if n_clusters is None else check_integer("n_clusters", n_clusters)
        self._bandwidths = _BANDWIDTHS if bandwidth is None else _fractions("bandwidth", bandwidth)
        self._radii = None if radius is None else _fractions("radius", radius)
        self._power = 2 if check_flag("squared", squared) else 1
        self._density_power = check_real("density_power", density_power)
        self._min_gap = check_real("min_gap", min_gap, 0, 1, closed=True)
        self._threshold = 1.0  # which no score exceeds
        if outlier_threshold is not None:
            self._threshold = check_real("outlier_threshold", outlier_threshold, 0, 1, closed=True)

    def run(self, space: Space, distinct: Distinct, rows: Tensor) -> LDPSSeeds:
        """Return the seeds of `space`, made from `rows`, with all arrays on the host.

        Unless k is given, near-copies count once, and share their representative's values.
        """
        if self._k is not None:
            check_n_clusters(self._k, len(distinct))
            return self._run(space, distinct, rows)
        kept, to_kept = np.unique(representatives(space, distinct), return_inverse=True)
        _, first, inverse, counts = np.unique(distinct.inverse[kept], True, True, True)
        seeds = self._run(restricted(space, kept), Distinct(first, inverse, counts), rows)
        by_row = {name: getattr(seeds, name)[to_kept] for name in _BY_ROW}
        return dataclasses.replace(seeds, center_indices=kept[seeds.center_indices], **by_row)

    def _run(self, space: Space, distinct: Distinct, rows: Tensor) -> LDPSSeeds:
        graphs = decision_graphs(space, distinct, self._bandwidths, self._power)
        separated = self._k is not None or not self._min_gap or has_valley(graphs, self._bandwidths)
        graphs = graphs._replace(density=graphs.density**self._density_power)
        point, clear = self._choose(space, graphs, distinct, separated)

        density, distinctiveness = _coordinates(graphs, point.bandwidth_index, point.radius)
        outlier_scores = _score(1 - density, distinctiveness)
        outliers = outlier_scores > self._threshold
        if self._threshold < 1:
            outliers |= _far_groups_without_seed(graphs, point.seeds)
        outliers[point.seeds] = False
        outliers = outliers[distinct.first[distinct.inverse]]
        if 2 * outliers.sum() > len(outliers):  # the radius is too small to tell
            outliers[:] = False
        values = {
            "density": density,
            "distinctiveness": distinctiveness,
            "center_scores": _score(density, distinctiveness),
            "outlier_scores": outlier_scores,
        }
        return LDPSSeeds(
            center_indices=point.seeds,
            n_clusters=len(point.seeds),
            gap=point.gap,
            clear_gap=clear,
            bandwidth=float(self._bandwidths[point.bandwidth_index]),
            radius=point.radius,
            outliers=outliers,
            **{name: torch.from_numpy(each).to(float_dtype(rows)) for name, each in values.items()},
        )

    def _choose(
        self, space: Space, graphs: DecisionGraphs, distinct: Distinct, separated: bool
    ) -> tuple[_GridPoint, bool]:
        """Solve Eq. 13 on the grid, and say if the gap is clear, which needs `separated`."""
        radii = _RADII if self._radii is None else self._radii
        if self._k is not None:
            best = _least_total_distance(space, _grid(graphs, distinct, radii, self._k, self._k))
            return best, best.gap >= self._min_gap
        # The gap below the top row is left out: a wide radius makes it the widest on any data.
        refused = 0.0
        if (max_k := min(len(distinct), space.n_rows // 2)) >= 2:
            local = _local_radii(graphs, distinct) if self._radii is None else radii
            best = _widest(_grid(graphs, distinct, local, 2, max_k))
            if separated and best.gap >= self._min_gap:
                return best, True
            refused = best.gap
        return _widest(_grid(graphs, distinct, radii, 1, 1))._replace(gap=refused), False


def check_size(rows: Tensor) -> None:
    """Refuse more rows than a search over all pairs can take."""
    check_pairs(len(rows) ** 2, "LDPS", "use stclu")


def _fractions(name: str, value: Any) -> np.ndarray:
    if np.ndim(value.cpu() if isinstance(value, Tensor) else value) == 0:
        values = [value]
    else:
        values = to_host(as_tensor(value, name)).tolist()
    if not values:
        raise ValueError(f"{name} is empty. Pass at least one value, or leave it out.")
    return np.array([check_real(name, each, _MIN_FRACTION) for each in values])


def _score(density: np.ndarray, distinctiveness: np.ndarray) -> np.ndarray:
    return (1 - (1 - density) ** 2 / 2 - (1 - distinctiveness) ** 2 / 2) ** 2


def _coordinates(
    graphs: DecisionGraphs, bandwidth_index: int, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return density and distinctiveness. Delta serves every radius, which only caps it."""
    return graphs.density[bandwidth_index], np.minimum(graphs.delta[bandwidth_index] / radius, 1)


def _far_groups_without_seed(graphs: DecisionGraphs, seeds: np.ndarray) -> np.ndarray:
    """Mark the far groups that hold no seed. Only the densest row of each scores as an outlier."""
    return graphs.far_rows & ~(np.isin(graphs.indices, seeds) & (graphs.distances < 1)).any(1)


def _local_radii(graphs: DecisionGraphs, distinct: Distinct) -> np.ndarray:
    typical = np.median(graphs.delta[:, distinct.first])
    return _RADII[: _RADII.searchsorted(max(_LOCAL_RADIUS, _TYPICAL_DELTAS * typical), "right")]


def _grid(
    graphs: DecisionGraphs, distinct: Distinct, radii: np.ndarray, low: int, high: int
) -> list[_GridPoint]:
    """Return each grid point's widest gap that leaves `low` to `high` distinct seeds."""
    points = []
    for bandwidth_index, radius in itertools.product(range(len(graphs.density)), radii.tolist()):
        scores = _score(*_coordinates(graphs, bandwidth_index, radius))
        order = distinct.first[np.argsort(-scores[distinct.first], kind="stable")]
        ranked = scores[order]
        scores[order] = 0  # what is left is the copies, which rank below every distinct row
        gaps = -np.diff(ranked, append=min(ranked[-1], scores.max()))
        k = low + int(gaps[low - 1 : high].argmax())
        points.append(_GridPoint(bandwidth_index, radius, order[:k].copy(), float(gaps[k - 1])))
    return points


def _widest(points: list[_GridPoint]) -> _GridPoint:
    return max(points, key=lambda point: point.gap)


def _least_total_distance(space: Space, points: list[_GridPoint]) -> _GridPoint:
    """Return the grid point whose seeds have the least sum of distances from the rows."""
    by_seeds: dict[bytes, list[_GridPoint]] = {}
    for point in points:
        by_seeds.setdefault(np.sort(point.seeds).tobytes(), []).append(point)
    return min(map(_widest, by_seeds.values()), key=lambda c: nearest_rows(space, c.seeds)[0].sum())
