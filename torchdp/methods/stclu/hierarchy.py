"""Basins of the neighbor graph, and the order in which they merge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from torchdp.core.inputs import Array
from torchdp.core.result import Record
from torchdp.graph.knn_graph import Graph, contract, row_maxima
from torchdp.peaks.decision import Peaks
from torchdp.peaks.forest import roots

_CLIMB = 2  # so few that a true cluster has several basins, and few basins straddle two
_MERGING_SHARE = 0.4


@dataclass(frozen=True, eq=False, kw_only=True)
class Hierarchy(Record):
    """Every number of clusters, from one up to a cluster for each row."""

    uphill: Array  # (m,) the denser row that each row follows; a basin's peak follows itself
    merges: Array  # (B - 1, 2) in order: the first basin, with all it holds, joins the second

    @property
    def n_basins(self) -> int:
        return len(self.merges) + 1

    def basins(self) -> np.ndarray:
        return renumbered(roots(self.uphill))

    def labels(self, k: int, gamma: np.ndarray) -> np.ndarray:
        """Return level `k`. Past the number of basins, rows of large gamma start new ones."""
        if k <= self.n_basins:
            return level(self.merges[: self.n_basins - k], self.n_basins)[self.basins()]
        uphill = self.uphill.copy()
        followers = np.flatnonzero(uphill != np.arange(len(uphill)))
        freed = followers[np.argsort(-gamma[followers], kind="stable")[: k - self.n_basins]]
        uphill[freed] = freed
        return renumbered(roots(uphill))


def renumbered(labels: np.ndarray) -> np.ndarray:
    """Close the gaps in non-negative `labels`, keeping their order."""
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def climb(graph: Graph, ranks: np.ndarray) -> np.ndarray:
    """Link each row to the most strongly tied denser row among its very nearest, or to itself."""
    near, own = graph.indices[:, :_CLIMB], np.arange(len(ranks))
    ties = np.where(ranks[near] < ranks[:, None], graph.weights[:, :_CLIMB], 0)
    return np.where(ties.max(1) > 0, near[own, ties.argmax(1)], own)


def holders(merges: np.ndarray, n_basins: int) -> np.ndarray:
    """Return the basin that holds each basin after `merges`."""
    links = np.arange(n_basins)
    links[merges[:, 0]] = merges[:, 1]
    return roots(links)


def level(merges: np.ndarray, n_basins: int) -> np.ndarray:
    """Return each basin's cluster after `merges`."""
    return renumbered(holders(merges, n_basins))


class MergeLog:
    """Merges that are found in parallel rounds, to be read back strongest first."""

    def __init__(self, n_basins: int) -> None:
        self._ceiling = np.full(n_basins, np.inf)
        self._merges = [np.empty((0, 2), np.int64)]
        self._strengths = [np.empty(0)]

    def add(self, gone: np.ndarray, kept: np.ndarray, strength: np.ndarray) -> None:
        """Note a round. No merge ranks before those that built its two sides."""
        strength = np.minimum(strength, np.minimum(self._ceiling[gone], self._ceiling[kept]))
        merges = np.column_stack([gone, kept])
        np.minimum.at(self._ceiling, holders(merges, len(self._ceiling))[gone], strength)
        self._merges.append(merges)
        self._strengths.append(strength)

    def ordered(self) -> np.ndarray:
        order = np.argsort(-np.concatenate(self._strengths), kind="stable")
        return np.concatenate(self._merges)[order]


def merge_by_ties(ties: sparse.csr_array, target: int) -> np.ndarray:
    """Merge basins by average linkage, tie / (volume * volume), until at most `target` remain.

    In each round the clusters with the strongest best links all follow them, so the rounds number
    O(log B). It stops early if no tie is left.
    """
    log, names = MergeLog(ties.shape[0]), np.arange(ties.shape[0])
    while len(names) > target:
        volume, own = ties.sum(1), np.arange(len(names))
        rows = np.repeat(own.astype(np.int32), np.diff(ties.indptr))
        linkage = ties.data / volume[ties.indices]
        linkage[rows == ties.indices] = 0
        best, partner = row_maxima(sparse.csr_array((linkage, ties.indices, ties.indptr)))
        if not (linked := best > 0).any():
            break
        best[linked] /= volume[linked]
        moves = linked & (best >= np.quantile(best[linked], 1 - _MERGING_SHARE))
        # Following only links that are at least as strong as one's own leaves no cycle.
        rank = np.argsort(np.argsort(-best, kind="stable"))
        moves[rank[partner] > rank] = False
        if not moves.any():
            moves[partner[best.argmax()]], partner[partner[best.argmax()]] = True, best.argmax()
        log.add(names[moves], names[partner[moves]], best[moves])
        ties = contract(ties, renumbered(roots(np.where(moves, partner, own))))
        names = names[~moves]
    return log.ordered()


def join_parts(merges: np.ndarray, basins: np.ndarray, peaks: Peaks) -> np.ndarray:
    """Complete `merges`: each part left joins the part of its peak's parent, the nearest first."""
    parts = holders(merges, basins.max() + 1)[basins]
    tops = densest_rows(renumbered(parts), peaks.ranks)
    tops = tops[peaks.parent[tops] >= 0]
    tops = tops[np.argsort(peaks.delta[tops], kind="stable")]
    return np.concatenate([merges, np.column_stack([parts[tops], parts[peaks.parent[tops]]])])


def densest_rows(labels: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return the row of lowest rank in each cluster."""
    best = np.full(labels.max() + 1, len(ranks))
    np.minimum.at(best, labels, ranks)
    by_rank = np.empty_like(ranks)
    by_rank[ranks] = np.arange(len(ranks))
    return by_rank[best]
