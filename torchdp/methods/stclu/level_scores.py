"""The scores of a hierarchy's levels before refinement, and the few levels that a result lists."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.result import Record
from torchdp.graph.edges import coarsen, mixing
from torchdp.graph.graph import Graph
from torchdp.graph.sets import Sets
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.hierarchy import Basins, levels
from torchdp.methods.stclu.margins import mean_margins
from torchdp.methods.stclu.scoring import Scores, entropies
from torchdp.methods.stclu.vectors import Moments, RowVectors
from torchdp.space.base import joined

_PADDING = 3  # levels are measured together if the finest has under so many times the clusters
_FEW_PRODUCTS = 2**26  # or if padding them all costs a CPU less than another pass
_MIN_LISTED, _MAX_LISTED = 3, 5


@dataclass(frozen=True, kw_only=True)
class Level(Record):
    """A granularity that suits the data; ``cut(level.n_clusters)`` gives its clusters.

    Attributes
    ----------
    n_clusters : int
    score : float
        From 0 to 1. The automatic answer is scored after refinement, the others before. Groups of
        near-copies are scored by their tightness alone. Compare scores within one result only.
    """

    n_clusters: int
    score: float


class Groups(NamedTuple):
    """A level that is no coarser than those whose means are pooled from its own."""

    of_basin: Tensor
    counts: np.ndarray  # (B,)
    moments: Moments

    @classmethod
    def of(
        cls, of_basin: Tensor, counts: np.ndarray, basins: Basins, vectors: RowVectors
    ) -> Groups:
        return cls(of_basin, counts, vectors.moments(of_basin[basins.of_row][None], counts.max()))


class Scored(NamedTuple):
    """L levels of each set. One that was not measured has the score 0."""

    counts: np.ndarray  # (L, B)
    trees: np.ndarray  # (L, B) the order of merges that each is from
    scores: np.ndarray  # (L, B)
    margins: np.ndarray  # (L, B)

    def joined(self, other: Scored) -> Scored:
        return Scored(*map(np.concatenate, zip(self, other)))

    def at(self, places: np.ndarray) -> Scored:
        """Return the levels at `places` (L, B)."""
        return Scored(*(np.take_along_axis(each, places, 0) for each in self))

    def best(self) -> Scored:
        return self.at(self.scores.argmax(0)[None])


def geometric_grid(low: int, high: int, config: Config) -> np.ndarray:
    """Return numbers of clusters from `low` to `high` or just past it, even on a log scale."""
    grid = [low]
    while grid[-1] < high:
        grid.append(max(grid[-1] + 1, round(grid[-1] * config.grid_step)))
    return np.array(grid)


def evenly_between(low: np.ndarray, high: np.ndarray, most: int) -> np.ndarray:
    """Return up to `most` counts (L, B) from `low` to `high`; all of them if they are so few."""
    gaps = np.minimum(high - low, most - 1)
    steps = np.minimum(np.arange(gaps.max() + 1)[:, None], gaps)
    return low + steps * (high - low) // np.maximum(gaps, 1)


class LevelScorer:
    """Scores the levels of some orders of `merges` (T, M, 2), with basins standing in for rows."""

    def __init__(
        self,
        merges: Tensor,
        basins: Basins,
        graph: Graph,
        vectors: RowVectors,
        config: Config,
        groups: Groups | None = None,
    ) -> None:
        self._merges, self._basins, self._vectors, self._config = merges, basins, vectors, config
        (edges, degrees), (of_row, sets), self._work = graph.unweighted, basins, graph.work
        self._graph = graph
        self._edges = coarsen(edges, of_row, sets.n, graph.work)
        self._degrees = sum_by_label(of_row, degrees, sets.n)
        self._sizes = sum_by_label(of_row, None, sets.n)
        if groups is None:
            counts = sets.sizes.clip(max=config.dense_groups)
            groups = Groups.of(levels(merges[0], sets, counts[None])[0], counts, basins, vectors)
        self._groups = groups

    def score(self, counts: np.ndarray, trees: np.ndarray | int = 0, prune: bool = False) -> Scored:
        """Score the levels `counts` (L, B), or (L, 1) for all sets.

        With `prune`, skip those finer than all whose modularity comes near the best; and in the
        orders after the first, which go by the edges, those finer than the best.
        """
        sets, config = self._basins.sets, self._config
        counts = np.minimum(counts, sets.sizes)
        trees, k = np.broadcast_to(trees, counts.shape), int(counts.max())
        tiles = self._work.with_large_tiles().slices(len(counts), 64 * sets.count * sets.width)
        tables = [levels(self._merges, sets, counts[part], trees[part]) for part in tiles]
        parts = [self._on_graph(table, k, sets) for table in tables]
        cut, by_chance, entropy = to_host(joined(parts, 1)).astype(np.float64)
        wanted, modularity = counts > 1, by_chance - cut
        if prune:
            fair = modularity >= config.least_modularity * modularity.max(0)
            others = np.where(trees > 0, modularity, -1)
            wanted &= counts <= np.where(fair & (trees == 0), counts, 0).max(0)
            wanted &= (trees == 0) | (counts <= np.where(others == others.max(0), counts, 0).max(0))
        margin = self._margins(joined(tables), np.where(wanted, counts, 0)) * wanted
        return Scored(counts, trees, Scores(margin, cut, by_chance, entropy).total(config), margin)

    def _on_graph(self, table: Tensor, k: int, sets: Sets) -> Tensor:
        shares = mixing(self._edges, self._degrees, table, k, sets, self._work)
        return torch.stack(
            [
                *shares,
                entropies(
                    sets.by_label(table, self._sizes, k), self._graph, self._vectors.d, self._config
                ),
            ]
        )

    def _margins(self, table: Tensor, counts: np.ndarray) -> np.ndarray:
        """Measure the levels in `table`, those of like size together. A count of 0 is skipped."""
        vectors, (of_row, sets), groups = self._vectors, self._basins, self._groups
        most, widths, found = self._config.level_sample, counts.max(1), np.zeros(counts.shape)
        own, rising, parts = of_row[vectors.sample(most)[0]], widths.argsort(kind="stable"), []
        left = rising = rising[widths[rising] > 0]
        if not len(rising):
            return found
        table = torch.stack([table[at] for at in rising])
        while len(left):
            k, size = int(widths[left[-1]]), groups.moments.sizes.shape[2]
            padded = k * len(left) * own.numel() * vectors.d
            few = padded < _FEW_PRODUCTS * (1 if vectors.work.on_cpu else 1000)
            count = len(left) if few else np.count_nonzero(widths[left] > k // _PADDING)
            if k > size:
                count = np.count_nonzero(widths[left[-count:]] > size)
            count = min(
                int(count), max(1, vectors.work.usable // (64 * sets.count * k * vectors.d))
            )
            labels, left = table[len(left) - count : len(left)].clamp(max=k - 1), left[:-count]
            if k > size:
                clusters = vectors.moments(labels[:, of_row], k)
            else:
                places = sets.offset(groups.of_basin, size).expand_as(labels)
                above = labels.new_zeros(count, sets.count * size).scatter_(1, places, labels)
                clusters = groups.moments.merged(above.view(count, -1, size), k)
            parts.append(
                mean_margins(vectors, clusters, labels[:, own], most, self._config.margin_weight)
            )
        found[rising] = to_host(joined(parts[::-1]))
        return found


def listed_levels(
    counts: np.ndarray, scores: np.ndarray, chosen: Level, config: Config
) -> tuple[Level, ...]:
    """Return `chosen` and the best unlike it of the rising `counts`, coarse to fine.

    Local maxima of the score, or of the score without its preference for many clusters, come before
    the levels on their slopes.
    """
    plain = scores / np.log(counts) ** config.entropy_power
    peak, picked = _local_maxima(scores, config) | _local_maxima(plain, config), [chosen]
    for at in np.lexsort((-scores, ~peak)):
        k, others = int(counts[at]), np.array([each.n_clusters for each in picked])
        apart = (np.maximum(k, others) >= config.distinct_levels * np.minimum(k, others)).all()
        if apart and len(picked) < (_MAX_LISTED if peak[at] else _MIN_LISTED) and scores[at] > 0:
            picked.append(Level(n_clusters=k, score=float(scores[at])))
    return tuple(sorted(picked, key=lambda each: each.n_clusters))


def _local_maxima(values: np.ndarray, config: Config) -> np.ndarray:
    """Mark the values from which the way to any higher one leads through a clear dip."""

    def dips(onward: np.ndarray) -> bool:
        higher = np.flatnonzero(onward > onward[0])
        return not len(higher) or onward[: higher[0]].min() < (1 - config.level_dip) * onward[0]

    return np.array([dips(values[at:]) and dips(values[at::-1]) for at in range(len(values))], bool)
