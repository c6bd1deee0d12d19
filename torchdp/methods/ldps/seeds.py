"""`torchdp.ldps_seeds`: local density peaks as seeds, and their number (Li et al. 2016)."""

from __future__ import annotations

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, as_tensor, float_dtype, to_host
from torchdp.core.options import (
    check_flag,
    check_integer,
    check_n_clusters,
    check_pairs,
    check_real,
)
from torchdp.core.result import Record, deliver
from torchdp.core.workspace import Workspace
from torchdp.methods.kmeans.seeding import nearest_rows
from torchdp.methods.ldps.density import Graphs, decision_graphs, has_valley, remembered
from torchdp.metrics import make_space, read_items
from torchdp.peaks.thinning import stand_ins
from torchdp.space.base import Space
from torchdp.space.duplicates import Distinct, distinct_rows, restricted

_BANDWIDTHS = np.arange(1, 11) / 50
_RADII = np.arange(1, 11) / 20
_LOCAL_RADIUS = 0.1  # past it, the widest gap tends to count groups of clusters
_TYPICAL_STEPS = 5  # but no peak stands out unless the radius is several typical deltas
_MIN_SHARE = 1e-15  # a narrower kernel's exponent leaves float32
_BY_ROW = "density", "distinctiveness", "center_scores", "outlier_scores", "outliers"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LDPSSeeds(Record):
    """The local density peaks, and the evidence for them.

    Attributes
    ----------
    center_indices : (n_clusters,) int64
        The seeds' rows, best score first.
    n_clusters : int
    gap : float
        The center score of the last seed less that of the next row, the paper's tau.
    clear_gap : bool
        Whether the gap found reached ``min_gap`` and, unless ``n_clusters`` was given, the density
        has a valley. If not, there is one seed, or as many as were given, and `gap` is the widest
        that was refused. The paper calls this k = -1.
    bandwidth, radius : float
        The chosen ones, as shares of the largest distance.
    density : (n,)
        Eq. 7, as a share of the largest, raised to ``density_power``.
    distinctiveness : (n,)
        Eq. 9: the distance to the nearest denser row in radii, and at most 1.
    center_scores, outlier_scores : (n,)
        Eqs. 10 and 12, from 0 to 1.
    outliers : (n,) bool
    """

    center_indices: Array
    n_clusters: int
    gap: float
    clear_gap: bool
    bandwidth: float
    radius: float
    density: Array
    distinctiveness: Array
    center_scores: Array
    outlier_scores: Array
    outliers: Array

    def __repr__(self) -> str:
        shown = f"n_clusters={self.n_clusters}, gap={self.gap:.3f}, clear_gap={self.clear_gap}"
        return f"LDPSSeeds(n_rows={len(self.density)}, {shown})"


class _Cell(NamedTuple):
    """One point of the grid, with its seeds."""

    at: int  # which bandwidth
    radius: float
    seeds: np.ndarray
    gap: float


class Search:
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
        self._bandwidths = _BANDWIDTHS if bandwidth is None else _shares("bandwidth", bandwidth)
        self._radii = None if radius is None else _shares("radius", radius)
        self._power = 2 if check_flag("squared", squared) else 1
        self._density_power = check_real("density_power", density_power)
        self._min_gap = check_real("min_gap", min_gap, 0, 1, closed=True)
        self._threshold = 1.0  # which no score exceeds
        if outlier_threshold is not None:
            self._threshold = check_real("outlier_threshold", outlier_threshold, 0, 1, closed=True)

    def run(self, space: Space, distinct: Distinct, rows: Tensor) -> LDPSSeeds:
        """Return the seeds of `space`, made from `rows`, with all arrays on the host.

        Unless their number is given, near-copies count once, and take the values of their stand-in.
        """
        if self._k is not None:
            check_n_clusters(self._k, len(distinct))
            return self._run(space, distinct, rows)
        kept, places = np.unique(stand_ins(space, distinct), return_inverse=True)
        _, first, inverse, counts = np.unique(distinct.inverse[kept], True, True, True)
        seeds = self._run(restricted(space, kept), Distinct(first, inverse, counts), rows)
        by_row = {name: getattr(seeds, name)[places] for name in _BY_ROW}
        return dataclasses.replace(seeds, center_indices=kept[seeds.center_indices], **by_row)

    def _run(self, space: Space, distinct: Distinct, rows: Tensor) -> LDPSSeeds:
        graphs = decision_graphs(space, distinct, self._bandwidths, self._power)
        parted = self._k is not None or not self._min_gap or has_valley(graphs, self._bandwidths)
        graphs = graphs._replace(density=graphs.density**self._density_power)
        cell, clear = self._choose(space, graphs, distinct, parted)

        density, distinctiveness = _coordinates(graphs, cell.at, cell.radius)
        outlier_scores = _score(1 - density, distinctiveness)
        outliers = outlier_scores > self._threshold
        if self._threshold < 1:
            outliers |= _unseeded_strays(graphs, cell.seeds)
        outliers[cell.seeds] = False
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
            center_indices=cell.seeds,
            n_clusters=len(cell.seeds),
            gap=cell.gap,
            clear_gap=clear,
            bandwidth=float(self._bandwidths[cell.at]),
            radius=cell.radius,
            outliers=outliers,
            **{name: torch.from_numpy(each).to(float_dtype(rows)) for name, each in values.items()},
        )

    def _choose(
        self, space: Space, graphs: Graphs, distinct: Distinct, parted: bool
    ) -> tuple[_Cell, bool]:
        """Solve Eq. 13 on the grid, and say whether the gap is clear. None is unless `parted`."""
        radii = _RADII if self._radii is None else self._radii
        if self._k is not None:
            best = _nearest_to_all(space, _grid(graphs, distinct, radii, self._k, self._k))
            return best, best.gap >= self._min_gap
        # The gap below the top row is left out: a wide radius makes it the widest on any data.
        refused = 0.0
        if (most := min(len(distinct), space.n_rows // 2)) >= 2:
            local = _local_radii(graphs, distinct) if self._radii is None else radii
            best = _widest(_grid(graphs, distinct, local, 2, most))
            if parted and best.gap >= self._min_gap:
                return best, True
            refused = best.gap
        return _widest(_grid(graphs, distinct, radii, 1, 1))._replace(gap=refused), False


@public_call
def ldps_seeds(
    x: Any,
    *,
    n_clusters: int | None = None,
    bandwidth: Any = None,
    radius: Any = None,
    squared: bool = False,
    density_power: float = 1.0,
    min_gap: float = 0.2,
    outlier_threshold: float | None = 0.95,
    metric: Any = "euclidean",
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> LDPSSeeds:
    """Find the rows that are dense and far from any denser row (Algorithm 1 of the paper).

    Rows are ranked by their center score, and those above the widest gap are the seeds. Bandwidth
    and radius are searched for the widest gap of all. Takes O(n^2) distances: one pass gives the
    density at every bandwidth, and radii cost nothing. No draw is random; among equal densities or
    scores the lower index comes first.

    Parameters
    ----------
    x : (n, d), or whatever `metric` compares
    n_clusters : int, optional
        Take this many seeds. The search is then for those with the least sum of distances from the
        rows, where the paper keeps to the gap.
    bandwidth, radius : float or sequence of floats, optional
        The values to search, as shares of the largest distance. By default 0.02, 0.04 ... 0.2 and
        0.05, 0.1 ... 0.5, as in the paper. Unless `n_clusters` is given, the default radii stop at
        0.1, or at five times the median distance to a denser row if that is more.
    squared : bool
        Use squared distances, as the paper's text says. Its figures come out with plain ones.
    density_power : float
        0.25 lifts the peaks of sparse clusters (Eq. 14).
    min_gap : float
        A narrower gap is not clear. Noise alone can leave a wider one, so two peaks of the density
        must also be parted by a valley, at some bandwidth. 0 turns both checks off.
    outlier_threshold : float or None
        Rows whose outlier score exceeds it are outliers, unless they are seeds or the majority.
        So is a tiny group without a seed that lies far beyond all other rows.
    """
    search = Search(
        n_clusters, bandwidth, radius, squared, density_power, min_gap, outlier_threshold
    )
    rows = read_items(x, metric)
    check_size(rows)
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    space = make_space(rows, metric, work)
    distinct = distinct_rows(space)
    return deliver(search.run(remembered(space), distinct, rows), Origin.of(x))


def check_size(rows: Tensor) -> None:
    """Refuse more rows than a search over all pairs can take."""
    check_pairs(len(rows) ** 2, "LDPS", "use stclu")


def _shares(name: str, value: Any) -> np.ndarray:
    if np.ndim(value.cpu() if isinstance(value, Tensor) else value) == 0:
        values = [value]
    else:
        values = to_host(as_tensor(value, name)).tolist()
    if not values:
        raise ValueError(f"{name} is empty. Pass at least one value, or leave it out.")
    return np.array([check_real(name, each, _MIN_SHARE) for each in values])


def _score(density: np.ndarray, distinctiveness: np.ndarray) -> np.ndarray:
    return (1 - (1 - density) ** 2 / 2 - (1 - distinctiveness) ** 2 / 2) ** 2


def _coordinates(graphs: Graphs, at: int, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The nearest denser row within a radius is the nearest of all, if there is one."""
    return graphs.density[at], np.minimum(graphs.delta[at] / radius, 1)


def _unseeded_strays(graphs: Graphs, seeds: np.ndarray) -> np.ndarray:
    """Mark the far groups that hold no seed. Only the densest row of each scores as an outlier."""
    return graphs.strays & ~(np.isin(graphs.indices, seeds) & (graphs.distances < 1)).any(1)


def _local_radii(graphs: Graphs, distinct: Distinct) -> np.ndarray:
    typical = np.median(graphs.delta[:, distinct.first])
    return _RADII[: _RADII.searchsorted(max(_LOCAL_RADIUS, _TYPICAL_STEPS * typical), "right")]


def _grid(
    graphs: Graphs, distinct: Distinct, radii: np.ndarray, low: int, high: int
) -> list[_Cell]:
    """Return each cell's widest gap that leaves from `low` to `high` seeds, all different rows."""
    cells = []
    for at, radius in itertools.product(range(len(graphs.density)), radii.tolist()):
        scores = _score(*_coordinates(graphs, at, radius))
        order = distinct.first[np.argsort(-scores[distinct.first], kind="stable")]
        ranked = scores[order]
        scores[order] = 0  # what is left is the copies, which rank below every distinct row
        gaps = -np.diff(ranked, append=min(ranked[-1], scores.max()))
        k = low + int(gaps[low - 1 : high].argmax())
        cells.append(_Cell(at, radius, order[:k].copy(), float(gaps[k - 1])))
    return cells


def _widest(cells: list[_Cell]) -> _Cell:
    return max(cells, key=lambda cell: cell.gap)


def _nearest_to_all(space: Space, cells: list[_Cell]) -> _Cell:
    """Return the cell whose seeds have the least sum of distances from the rows."""
    alike: dict[bytes, list[_Cell]] = {}
    for cell in cells:
        alike.setdefault(np.sort(cell.seeds).tobytes(), []).append(cell)
    return min(map(_widest, alike.values()), key=lambda c: nearest_rows(space, c.seeds)[0].sum())
