"""Rows with far more copies than usual, which would fail every test of a cluster's shape."""

from __future__ import annotations

import numpy as np

from torchdp.space.duplicates import Distinct


class Spikes:
    """A search sees only the rows `kept`: the copies within `Distinct.capped_counts`.

    Rows that are not their own entry of `stand_ins` are near-copies, and are left out as well.
    """

    def __init__(self, distinct: Distinct, stand_ins: np.ndarray) -> None:
        counts, own = distinct.counts, stand_ins == np.arange(len(stand_ins))
        standing = np.bincount(distinct.inverse[own], minlength=len(counts))
        capped = distinct.capped_counts()
        allowed = np.minimum(capped, standing)
        order = np.argsort(distinct.inverse, kind="stable")
        places = np.arange(len(order)) - np.repeat(counts.cumsum() - counts, counts)
        self.kept = np.sort(order[places < np.repeat(allowed, counts)])
        self._distinct, self._capped = distinct, (capped < counts) & (standing > 0)

    def outside(self, labels: np.ndarray, lengths: np.ndarray, least: int) -> np.ndarray:
        """Return the spikes of `least` rows or more that lie beyond the rest of their clusters.

        `labels` and `lengths` give each kept row's cluster and its distance to the center. The
        answer holds one row of each spike, the tallest first.
        """
        distinct, radii = self._distinct, np.full(labels.max() + 1, -np.inf)
        plain = ~self._capped[distinct.inverse[self.kept]]
        np.maximum.at(radii, labels[plain], lengths[plain])
        spikes = np.flatnonzero(self._capped & (distinct.counts >= least))
        rows = distinct.first[spikes[np.argsort(-distinct.counts[spikes], kind="stable")]]
        places = np.searchsorted(self.kept, rows)
        radius = radii[labels[places]]
        return rows[np.isfinite(radius) & (lengths[places] > radius)]
