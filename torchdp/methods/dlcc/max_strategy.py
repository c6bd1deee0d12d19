"""The max strategy: groups are chains of centers whose subsets overlap (Alg. 4, section IV-A)."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from torchdp.methods.dlcc.local_centers import LocalCenters
from torchdp.methods.dlcc.single_linkage import components

_ENOUGH_COVERAGE = 0.85  # the authors' code runs Alg. 4 only below this


class Hierarchy:
    """Single linkage on the overlap of the filtered centers' subsets, at every threshold.

    Attributes
    ----------
    centers : (T,) indices into the `LocalCenters`
    thresholds, counts : (L,)
        There are ``counts[i]`` groups from ``thresholds[i]`` up to the next threshold.
    non_convex : bool
        Whether Alg. 4 met a region that is not convex at the scale of a subset.
    """

    def __init__(self, candidates: LocalCenters) -> None:
        self.candidates = candidates
        self.centers, self.non_convex = _filter(candidates)
        overlaps = scipy.sparse.triu(candidates.overlaps(self.centers, self.centers), 1, "csr")
        forest = minimum_spanning_tree(_with_narrow_indices(-overlaps)).tocoo()
        self._ends, self._overlaps = (
            np.stack([forest.row, forest.col]),
            -forest.data / candidates.size,
        )
        self.thresholds = np.unique(np.append(self._overlaps, 0))
        cut = np.searchsorted(np.sort(self._overlaps), self.thresholds, side="right")
        self.counts = len(self.centers) - len(self._overlaps) + cut

    def threshold_for(self, n_clusters: int) -> float:
        """Return the lowest threshold that gives `n_clusters` groups or more, else the last."""
        level = int(np.searchsorted(self.counts, n_clusters))
        return float(self.thresholds[min(level, len(self.counts) - 1)])

    def isolation_threshold(self) -> float:
        """Return the threshold from which some center is alone in its group (Eq. 18)."""
        strongest = np.zeros(len(self.centers))
        np.maximum.at(strongest, self._ends.ravel(), np.tile(self._overlaps, 2))
        return float(strongest.min())

    def groups(self, threshold: float, max_groups: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Return centers and their groups: the `max_groups` that cover most rows, or all."""
        groups = components(len(self.centers), self._ends[:, self._overlaps > threshold])
        if max_groups is None or groups.max() < max_groups:
            return self.centers, groups
        covered = self.candidates.rows_covered(self.centers, groups)
        largest = np.sort(np.argsort(-covered, kind="stable")[:max_groups])
        kept = np.isin(groups, largest)
        return self.centers[kept], np.searchsorted(largest, groups[kept])


def chained_labels(candidates: LocalCenters, centers: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Give each row to the group with the largest fraction of subsets that hold it (Eq. 17).

    A row in no subset, or with a tie, gets -1.
    """
    counts = candidates.cover_counts(centers, groups).tocoo()
    fractions = counts.data / np.bincount(groups)[counts.row]
    best = np.zeros(candidates.n)
    np.maximum.at(best, counts.col, fractions)
    winning = fractions == best[counts.col]
    labels = np.full(candidates.n, -1)
    labels[counts.col[winning]] = counts.row[winning]
    labels[np.bincount(counts.col[winning], minlength=candidates.n) > 1] = -1
    return labels if labels.max() >= 0 else np.zeros_like(labels)


def _filter(candidates: LocalCenters) -> tuple[np.ndarray, bool]:
    """Return the centers to group, and whether Alg. 4 added any."""
    first = candidates.first_filter()
    main = _not_isolated(candidates, first)
    if not len(main):  # each cluster is one subset wide
        return first, False
    if candidates.coverage(main) >= _ENOUGH_COVERAGE:
        return main, False
    rest = np.setdiff1d(np.arange(len(candidates.rows)), main)
    to_main = _max_overlap(candidates, rest, main)
    disjoint = rest[to_main == 0]
    moved = rest[(to_main > 0) & (_max_overlap(candidates, rest, disjoint) > to_main)]
    main = main[_max_overlap(candidates, main, moved) == 0]
    centers = _not_isolated(candidates, np.sort(np.concatenate([main, disjoint, moved])))
    return centers, not np.isin(centers, main).all()


def _not_isolated(candidates: LocalCenters, centers: np.ndarray) -> np.ndarray:
    return centers[np.diff(candidates.overlaps(centers, centers).indptr) > 1]


def _max_overlap(candidates: LocalCenters, these: np.ndarray, those: np.ndarray) -> np.ndarray:
    if not len(these) or not len(those):
        return np.zeros(len(these), dtype=np.int64)
    return candidates.overlaps(these, those).max(axis=1).toarray().ravel()


def _with_narrow_indices(graph: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """SciPy's graph routines take 32-bit indices only."""
    parts = graph.data, graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return scipy.sparse.csr_array(parts, graph.shape)
