"""Point masses: rows with far more copies than usual, which fail every test of shape."""

from __future__ import annotations

import numpy as np

from torchdp.space.duplicates import Distinct


class PointMasses:
    """A search sees only the rows `kept`: the copies within `Distinct.capped_counts`.

    Near-copies, which are not their own `representatives`, are left out as well.
    """

    def __init__(self, distinct: Distinct, representatives: np.ndarray) -> None:
        counts, own = distinct.counts, representatives == np.arange(len(representatives))
        n_representing = np.bincount(distinct.inverse[own], minlength=len(counts))
        capped = distinct.capped_counts()
        allowed = np.minimum(capped, n_representing)
        order = np.argsort(distinct.inverse, kind="stable")
        positions = np.arange(len(order)) - np.repeat(counts.cumsum() - counts, counts)
        self.kept = np.sort(order[positions < np.repeat(allowed, counts)])
        self._distinct, self._capped = distinct, (capped < counts) & (n_representing > 0)

    def outside(self, labels: np.ndarray, distances: np.ndarray, min_copies: int) -> np.ndarray:
        """Return the masses of `min_copies` rows or more that lie outside their clusters' radii.

        `labels` and `distances` give each kept row's cluster and its distance to the center. The
        answer holds one row of each, the most repeated first.
        """
        distinct, radii = self._distinct, np.full(labels.max() + 1, -np.inf)
        ordinary = ~self._capped[distinct.inverse[self.kept]]
        np.maximum.at(radii, labels[ordinary], distances[ordinary])
        masses = np.flatnonzero(self._capped & (distinct.counts >= min_copies))
        rows = distinct.first[masses[np.argsort(-distinct.counts[masses], kind="stable")]]
        positions = np.searchsorted(self.kept, rows)
        radius = radii[labels[positions]]
        return rows[np.isfinite(radius) & (distances[positions] > radius)]
