"""The score of a clustering: its silhouette times its modularity.

Silhouette alone runs to two clusters or to hundreds, and modularity alone has a size that it
prefers. A clustering does well on both only if its clusters are compact and also hold their edges.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.result import Record
from torchdp.graph.edges import coarsen, modularities
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.hierarchy import Basins, levels

_ZOOM_LEVELS = 20
_ZOOMS = 3
_MAX_LEVELS = 5
_MIN_LEVELS = 3
_DISTINCT_LEVELS = 1.5
_MIN_SHARE = 1 / 3  # of the chosen level's score, for a local maximum to be listed
_DIP = 0.1  # the share by which a curve must fall beside a local maximum; less is a ripple


@dataclass(frozen=True, kw_only=True)
class Level(Record):
    """A granularity that suits the data; ``cut(level.n_clusters)`` gives its clusters.

    Attributes
    ----------
    n_clusters : int
    score : float
        From 0 to 1: silhouette times modularity. The automatic answer is scored after
        refinement (up to 50,000 rows), the others before. Groups of near-copies are scored by
        their tightness alone. Compare scores within one result only.
    """

    n_clusters: int
    score: float


class Choice(NamedTuple):
    """What a branch selects."""

    labels: Tensor
    score: float
    selection: str  # "graph", or "outward" if that test's clusters stand
    scores: LevelScores


def geometric_grid(low: int, high: int, config: Config) -> list[int]:
    """Return numbers of clusters from `low` to `high`, evenly spaced on a log scale."""
    grid = [low]
    while grid[-1] < high:
        step = config.grid_step if grid[-1] < config.coarse_grid_from else config.coarse_grid_step
        grid.append(min(high, max(grid[-1] + 1, round(grid[-1] * step))))
    return grid


def scores_of(labels: Tensor, k: int, context: Context) -> np.ndarray:
    """Score each labelling in `labels` (c, n), all below `k`."""
    vectors, rows = context.vectors, context.vectors.sample(context.config.sample)
    numbers = torch.arange(len(labels), device=labels.device)
    own = labels[:, rows].add_(numbers[:, None], alpha=k)
    level_of = numbers[:, None].expand(-1, k).flatten()
    silhouettes = vectors.silhouettes(vectors.moments(labels, k), None, level_of, rows, own)
    return _scores(silhouettes, modularities(*context.modularity_graph, labels, k, context.work))[0]


def _scores(silhouettes: Tensor, modularity: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores and the silhouettes on the host."""
    both = to_host(torch.stack([silhouettes.to(modularity.device), modularity]))
    return both.clip(min=0).prod(0, dtype=np.float64), both[0]


class LevelScores:
    """The scores of a hierarchy's levels that are known so far, by number of clusters."""

    def __init__(self, merges: Tensor, basins: Basins, context: Context) -> None:
        self.merges, self._basins, self._context = merges, basins, context
        edges, degrees = context.modularity_graph
        self._edges = coarsen(edges, basins.of_row, basins.size, context.work)
        self._degrees = sum_by_label(basins.of_row, degrees, basins.size)
        self._rows = context.vectors.sample(context.config.level_sample)
        self.found: dict[int, float] = {}
        self._silhouettes: dict[int, float] = {}

    def best(self, low: int, high: int) -> int:
        """Return the best level in ``low..high``, by a grid and then finer ones near its top."""
        low, high = max(low, 2), min(high, self._basins.size)
        if low >= high:
            return min(low, high)
        self.add(geometric_grid(low, high, self._context.config))
        for zoom in range(_ZOOMS + 1):
            known = sorted(k for k in self.found if low <= k <= high)
            at = int(np.argmax([self.found[k] for k in known]))
            if zoom < _ZOOMS:
                ends = known[max(at - 1, 0)], known[min(at + 1, len(known) - 1)]
                self.add(np.linspace(*ends, _ZOOM_LEVELS + 2).round().astype(int).tolist())
        return known[at]

    def candidates(self, best: int, count: int) -> list[int]:
        """Return the level `best` and the next best, a step or more apart, up to `count` in all."""
        picked, config = [best], self._context.config
        for k in sorted(self.found, key=lambda k: -self.found[k]):
            if len(picked) < count and _is_apart(k, picked, config.grid_step):
                picked.append(k)
        needed = config.finer_candidate_share * self.found.get(best, 0)
        return [k for k in picked if k <= 2 * best or self.found[k] >= needed]

    def add(self, counts: list[int]) -> None:
        """Score those of the levels `counts` that are new: the fine, then the coarse."""
        new = sorted({k for k in counts if 1 < k <= self._basins.size} - set(self.found))[::-1]
        n_fine = sum(k > self._context.config.dense_groups for k in new)
        for batch in filter(None, (new[:n_fine], new[n_fine:])):
            scores, silhouettes = self._score(batch)
            self.found.update(zip(batch, scores.tolist()))
            self._silhouettes.update(zip(batch, silhouettes.tolist()))

    def levels(self, chosen: Level) -> tuple[Level, ...]:
        """Return `chosen` and the best levels unlike it, coarse to fine.

        Local maxima of the score or of the silhouette come before the levels on their slopes.
        """
        counts = np.array(sorted(self.found), np.int64)
        values = np.array([self.found[k] for k in counts])
        peak = _local_maxima(values) | _local_maxima(
            np.array([self._silhouettes[k] for k in counts])
        )
        peak &= values >= _MIN_SHARE * chosen.score
        picked = [chosen]
        for at in np.lexsort((-values, ~peak)):
            k, room = int(counts[at]), _MAX_LEVELS if peak[at] else _MIN_LEVELS
            apart = _is_apart(k, [each.n_clusters for each in picked], _DISTINCT_LEVELS)
            if apart and len(picked) < room and values[at] > 0:
                picked.append(Level(n_clusters=k, score=float(values[at])))
        return tuple(sorted(picked, key=lambda each: each.n_clusters))

    def _score(self, counts: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Score the levels `counts`, which fall."""
        context, basins, finest = self._context, self._basins, counts[0]
        table = levels(self.merges, counts)
        modularity = modularities(self._edges, self._degrees, table, finest, context.work)
        rows, own = self._rows, basins.of_row[self._rows]
        silhouettes = basins.moments.silhouettes(context.vectors, table, counts, rows, own)
        return _scores(silhouettes, modularity)


def _is_apart(k: int, others: list[int], factor: float) -> bool:
    return all(max(k, other) >= factor * min(k, other) for other in others)


def _local_maxima(values: np.ndarray) -> np.ndarray:
    """Mark the values from which the way to any higher one leads through a clear dip."""

    def dips(onward: np.ndarray) -> bool:
        higher = np.flatnonzero(onward > onward[0])
        return not len(higher) or onward[: higher[0]].min() < onward[0] - _DIP * abs(onward[0])

    return np.array([dips(values[at:]) and dips(values[at::-1]) for at in range(len(values))], bool)
