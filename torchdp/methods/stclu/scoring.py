"""Scores for the levels of a hierarchy: their silhouette, and how well they hold their ties."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from torchdp.core.result import Record
from torchdp.graph.knn_graph import Graph, contract
from torchdp.methods.stclu.hierarchy import level
from torchdp.methods.stclu.moments import Basins, Geometry

_JUDGES = 10  # the nearest rows whose ties count for modularity
_STEP = 1.15
_LONG_STEP = 1.8  # past _MANY clusters, where a level is costly to score
_MANY = 256
_ZOOM_LEVELS = 6
_ZOOMS = 4
_MOST_LEVELS = 5
_LEAST_LEVELS = 3
_DISTINCT_LEVELS = 1.5
_LEAST_SHARE = 1 / 3  # of the chosen level's score, for a summit to count
_DIP = 0.1  # the share by which a curve must fall beside a summit; less is a ripple


@dataclass(frozen=True, kw_only=True)
class Level(Record):
    """A granularity that suits the data; ``cut(level.n_clusters)`` gives its clusters.

    Attributes
    ----------
    n_clusters : int
    score : float
        From 0 to 1: silhouette times modularity. The automatic answer is scored after
        polishing, the others before. Compare scores within one result only.
    """

    n_clusters: int
    score: float


def ladder(low: int, high: int) -> list[int]:
    """Return numbers of clusters from `low` to `high`, evenly spaced on a log scale."""
    rungs = [low]
    while rungs[-1] < high:
        step = _STEP if rungs[-1] < _MANY else _LONG_STEP
        rungs.append(min(high, max(rungs[-1] + 1, round(rungs[-1] * step))))
    return rungs


def _score(silhouette: float, ties: sparse.csr_array) -> float:
    """Silhouette times modularity: the share of `ties` within clusters, less that by chance."""
    shares = ties.sum(1) / ties.sum()
    modularity = float(ties.diagonal().sum() / ties.sum() - shares @ shares)
    return max(float(silhouette), 0) * max(modularity, 0)


def score_of(labels: np.ndarray, graph: Graph, geometry: Geometry) -> float:
    """Score clusters that are no level of a hierarchy."""
    if not labels.any():
        return 0.0
    groups = geometry.moments(labels)
    silhouette = geometry.silhouettes(groups, labels, [np.arange(len(groups.sizes))])[0]
    return _score(silhouette, graph.plain(_JUDGES).between(labels))


class Scores:
    """The scores found so far, by number of clusters.

    Silhouette alone runs to two clusters or to hundreds, and modularity alone has a size that it
    prefers. A level does well on both only if its clusters are compact and also hold their ties.
    """

    def __init__(self, merges: np.ndarray, basins: Basins, graph: Graph) -> None:
        self.merges, self._basins = merges, basins
        self._ties = graph.plain(_JUDGES).between(basins.of_row)
        self.n_basins = len(merges) + 1
        self.found: dict[int, float] = {}
        self._silhouettes: dict[int, float] = {}

    def level(self, k: int) -> np.ndarray:
        """Return each basin's cluster, of `k`."""
        return level(self.merges[: self.n_basins - k], self.n_basins)

    def best(self, low: int, high: int) -> int:
        """Return the best level in ``low..high``, by a ladder and then finer ones near its top."""
        low, high = max(low, 2), min(high, self.n_basins)
        if low >= high:
            return min(low, high)
        self.add(ladder(low, high))
        for zoom in range(_ZOOMS + 1):
            known = sorted(k for k in self.found if low <= k <= high)
            at = int(np.argmax([self.found[k] for k in known]))
            if zoom < _ZOOMS:
                ends = known[max(at - 1, 0)], known[min(at + 1, len(known) - 1)]
                self.add(np.linspace(*ends, _ZOOM_LEVELS + 2).round().astype(int).tolist())
        return known[at]

    def contenders(self, best: int, count: int) -> list[int]:
        """Return the level `best` and the next best, a rung or more apart, up to `count` in all."""
        picked = [best]
        for k in sorted(self.found, key=lambda k: -self.found[k]):
            if len(picked) < count and _is_apart(k, picked, _STEP):
                picked.append(k)
        return picked

    def add(self, counts: list[int]) -> None:
        """Score those of the levels `counts` that are new."""
        counts = sorted({k for k in counts if 1 < k <= self.n_basins} - set(self.found))[::-1]
        if not counts:
            return
        levels = [self.level(k) for k in counts]
        (of_row, _, groups, geometry), ties = self._basins, self._ties
        silhouettes = geometry.silhouettes(groups, of_row, levels)
        finer = np.arange(self.n_basins)
        for k, labels, silhouette in zip(counts, levels, silhouettes):
            step = np.empty(ties.shape[0], np.int64)
            step[finer] = labels
            ties, finer = contract(ties, step), labels
            self._silhouettes[k] = float(silhouette)
            self.found[k] = _score(silhouette, ties)

    def levels(self, chosen: Level) -> tuple[Level, ...]:
        """Return `chosen` and the best levels unlike it, coarse to fine.

        Summits of the score or of the silhouette come before the levels on their slopes.
        """
        counts = np.array(sorted(self.found), np.int64)
        values = np.array([self.found[k] for k in counts])
        summit = _summits(values) | _summits(np.array([self._silhouettes[k] for k in counts]))
        summit &= values >= _LEAST_SHARE * chosen.score
        picked = [chosen]
        for at in np.lexsort((-values, ~summit)):
            k, room = int(counts[at]), _MOST_LEVELS if summit[at] else _LEAST_LEVELS
            apart = _is_apart(k, [each.n_clusters for each in picked], _DISTINCT_LEVELS)
            if apart and len(picked) < room and values[at] > 0:
                picked.append(Level(n_clusters=k, score=float(values[at])))
        return tuple(sorted(picked, key=lambda each: each.n_clusters))


def _is_apart(k: int, others: list[int], factor: float) -> bool:
    return all(max(k, other) >= factor * min(k, other) for other in others)


def _summits(values: np.ndarray) -> np.ndarray:
    """Mark the values from which the way to any higher one leads through a clear dip."""

    def dips(onward: np.ndarray) -> bool:
        higher = np.flatnonzero(onward > onward[0])
        return not len(higher) or onward[: higher[0]].min() < onward[0] - _DIP * abs(onward[0])

    return np.array([dips(values[at:]) and dips(values[at::-1]) for at in range(len(values))], bool)
