"""The local centers of DLCC, and how their subsets overlap. All of it is on the host."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse


@dataclass(frozen=True)
class LocalCenters:
    """The T rows that are deepest in some subset, most frequent first, then by row.

    The strategies filter these candidates. An array named `centers` holds indices into them.
    """

    rows: np.ndarray  # (T,)
    frequency: np.ndarray  # (T,) the subsets in which each is deepest
    depth: np.ndarray  # (T,) its depth in its own subset, LD
    rank: np.ndarray  # (T,) 1 plus the number of deeper members there
    subsets: np.ndarray  # (T, s) its own subset, most similar first
    n: int

    @property
    def size(self) -> int:
        return int(self.subsets.shape[1])

    @cached_property
    def membership(self) -> scipy.sparse.csr_array:
        """(T, n), 1 where a row is in a center's subset."""
        starts = np.arange(len(self.rows) + 1) * self.size
        ones = np.ones(self.subsets.size, dtype=np.int32)
        return scipy.sparse.csr_array(
            (ones, self.subsets.flatten(), starts), (len(self.rows), self.n)
        )

    def first_filter(self) -> np.ndarray:
        """Return the centers that recur and are nearly deepest in their own subset, if any."""
        kept = np.flatnonzero((self.rank <= 2) & (self.frequency >= 2))
        return kept if len(kept) else np.arange(len(self.rows))

    def overlaps(self, these: np.ndarray, those: np.ndarray) -> scipy.sparse.csr_array:
        """Return the rows that each pair of subsets shares: s times the paper's M."""
        return self.membership[these] @ self.membership[those].T

    def coverage(self, centers: np.ndarray) -> float:
        """Return the fraction of all rows that lie in these centers' subsets, P."""
        return np.count_nonzero(np.bincount(self.subsets[centers].ravel())) / self.n

    def cover_counts(self, centers: np.ndarray, groups: np.ndarray) -> scipy.sparse.csc_array:
        """Return (G, n): in how many of each group's subsets a row lies."""
        ones, columns = np.ones(len(centers), dtype=np.int32), np.arange(len(centers))
        grouping = scipy.sparse.csr_array((ones, (groups, columns)))
        return (grouping @ self.membership[centers]).tocsc()

    def rows_covered(self, centers: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return (G,): how many rows lie in some subset of each group."""
        return np.bincount(self.cover_counts(centers, groups).indices)

    def unique_neighbors(self, centers: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return for each row the only group in whose subsets it lies, or -1."""
        counts = self.cover_counts(centers, groups)
        single = np.flatnonzero(np.diff(counts.indptr) == 1)
        only_group = np.full(self.n, -1)
        only_group[single] = counts.indices[counts.indptr[single]]
        return only_group
