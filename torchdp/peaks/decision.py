"""STClu's decision graph: K-density and the nearest denser row (Wang and Song 2016, Eq. 3, 4)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchdp.core.inputs import Array, to_host
from torchdp.core.result import Record
from torchdp.neighbors.lists import Lists
from torchdp.peaks.denser import density_ranks, nearest_denser
from torchdp.space.base import Space
from torchdp.space.duplicates import Distinct


@dataclass(frozen=True, eq=False, kw_only=True)
class Peaks(Record):
    """One entry for each distinct row, on the host and in the space's unit."""

    density: Array  # (m,) float64
    delta: Array  # (m,) float64
    parent: Array  # (m,) int64, -1 for the densest
    first: Array  # (m,) the row of x at which each first appears
    inverse: Array  # (n,) the distinct row that each row of x equals

    @property
    def gamma(self) -> np.ndarray:
        return self.density * self.delta

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.inverse)

    @cached_property
    def ranks(self) -> np.ndarray:
        return density_ranks(self.density)


def find_peaks(space: Space, lists: Lists, distinct: Distinct, k: int, exact: bool) -> Peaks:
    """Build the decision graph from the `lists` of the distinct rows in `space`.

    Copies count among a row's `k` neighbors, as they would in a search over all rows.
    """
    if len(distinct) == 1:
        density, delta, parent = np.ones(1), np.zeros(1), np.full(1, -1)
    else:
        density = k / _summed_distances(lists, distinct.counts, k)
        delta, parent = nearest_denser(space, density_ranks(density), lists, exact=exact)
    return Peaks(
        density=density, delta=delta, parent=parent, first=distinct.first, inverse=distinct.inverse
    )


def _summed_distances(lists: Lists, counts: np.ndarray, k: int) -> np.ndarray:
    distances = to_host(lists.distances[:, :k])
    if counts.max() == 1:
        sums = distances.sum(1, dtype=np.float64)
    else:
        sums, wanted = np.zeros(len(counts)), np.maximum(k - (counts - 1), 0)
        for column, neighbors in zip(distances.T, to_host(lists.indices[:, :k]).T):
            taken = np.minimum(counts[neighbors], wanted)
            sums += taken * column
            wanted -= taken
    if not sums.all():
        # Over k copies would give infinite density. They share the way to the nearest other row.
        floor = np.min(distances, where=distances > 0, initial=np.inf)
        nearest = np.maximum(distances[:, 0], floor if np.isfinite(floor) else 1)
        sums = np.where(sums > 0, sums, nearest / counts)
    return sums
