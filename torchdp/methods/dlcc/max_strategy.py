"""The max strategy: groups are chains of centers whose subsets overlap (Alg. 4, section IV-A)."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from torchdp.methods.dlcc.single_linkage import components
from torchdp.methods.dlcc.subsets import LocalCenters

_ENOUGH_COVERAGE = 0.85  # the authors' code runs Alg. 4 only below this


class Hierarchy:
    """Single linkage on the overlap of the filtered centers' subsets, at every threshold.

    Attributes
    ----------
    centers : (T,) places in the `LocalCenters`
    thresholds, counts : (L,)
        There are ``counts[i]`` groups from ``thresholds[i]`` up to the next threshold.
    bent : bool
        Whether Alg. 4 met a region that is not convex at the scale of a subset.
    """

    def __init__(self, found: LocalCenters) -> None:
        self.found = found
        self.centers, self.bent = _filter(found)
        overlaps = scipy.sparse.triu(found.overlaps(self.centers, self.centers), 1, "csr")
        forest = minimum_spanning_tree(_with_narrow_indices(-overlaps)).tocoo()
        self._ends, self._shares = np.stack([forest.row, forest.col]), -forest.data / found.size
        self.thresholds = np.unique(np.append(self._shares, 0))
        cut = np.searchsorted(np.sort(self._shares), self.thresholds, side="right")
        self.counts = len(self.centers) - len(self._shares) + cut

    def threshold_for(self, n_clusters: int) -> float:
        """Return the least threshold that gives `n_clusters` groups or more, else the last."""
        level = int(np.searchsorted(self.counts, n_clusters))
        return float(self.thresholds[min(level, len(self.counts) - 1)])

    def lone_threshold(self) -> float:
        """Return the threshold from which some center is alone in its group (Eq. 18)."""
        strongest = np.zeros(len(self.centers))
        np.maximum.at(strongest, self._ends.ravel(), np.tile(self._shares, 2))
        return float(strongest.min())

    def groups(self, threshold: float, most: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Return centers and their groups: the `most` groups that reach the most rows, or all."""
        groups = components(len(self.centers), self._ends[:, self._shares > threshold])
        if most is None or groups.max() < most:
            return self.centers, groups
        reached = self.found.rows_reached(self.centers, groups)
        largest = np.sort(np.argsort(-reached, kind="stable")[:most])
        kept = np.isin(groups, largest)
        return self.centers[kept], np.searchsorted(largest, groups[kept])


def chained_labels(found: LocalCenters, centers: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Give each row to the group in the largest share of whose subsets it lies (Eq. 17).

    A row in no subset, or with a tie, gets -1.
    """
    reach = found.reach(centers, groups).tocoo()
    shares = reach.data / np.bincount(groups)[reach.row]
    best = np.zeros(found.n)
    np.maximum.at(best, reach.col, shares)
    winning = shares == best[reach.col]
    labels = np.full(found.n, -1)
    labels[reach.col[winning]] = reach.row[winning]
    labels[np.bincount(reach.col[winning], minlength=found.n) > 1] = -1
    return labels if labels.max() >= 0 else np.zeros_like(labels)


def _filter(found: LocalCenters) -> tuple[np.ndarray, bool]:
    """Return the centers to group, and whether Alg. 4 added any."""
    first = found.first_filter()
    main = _not_isolated(found, first)
    if not len(main):  # each cluster is one subset wide
        return first, False
    if found.coverage(main) >= _ENOUGH_COVERAGE:
        return main, False
    rest = np.setdiff1d(np.arange(len(found.rows)), main)
    to_main = _most_overlap(found, rest, main)
    apart = rest[to_main == 0]
    moved = rest[(to_main > 0) & (_most_overlap(found, rest, apart) > to_main)]
    main = main[_most_overlap(found, main, moved) == 0]
    centers = _not_isolated(found, np.sort(np.concatenate([main, apart, moved])))
    return centers, not np.isin(centers, main).all()


def _not_isolated(found: LocalCenters, centers: np.ndarray) -> np.ndarray:
    return centers[np.diff(found.overlaps(centers, centers).indptr) > 1]


def _most_overlap(found: LocalCenters, these: np.ndarray, those: np.ndarray) -> np.ndarray:
    if not len(these) or not len(those):
        return np.zeros(len(these), dtype=np.int64)
    return found.overlaps(these, those).max(axis=1).toarray().ravel()


def _with_narrow_indices(graph: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """SciPy's graph routines take 32-bit indices only."""
    parts = graph.data, graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return scipy.sparse.csr_array(parts, graph.shape)
