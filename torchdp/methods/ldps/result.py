"""What the LDPS functions return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin
from torchdp.core.result import Record, Result
from torchdp.methods.kmeans.centroids import (
    nearest_centroids,
)
from torchdp.methods.kmeans.kmedoids import nearest_medoids


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LDPSSeeds(Record):
    """The local density peaks, and the evidence for them.

    Attributes
    ----------
    center_indices : (n_clusters,) int64
        The seeds' rows, best score first.
    n_clusters : int
    gap : float
        The center score of the last seed less that of the next row, the paper's tau.
    clear_gap : bool
        Whether the gap found reached ``min_gap`` and, unless ``n_clusters`` was given, the density
        has a valley. If not, there is one seed, or as many as were given, and `gap` is the widest
        that was refused. The paper calls this k = -1.
    bandwidth, radius : float
        The chosen ones, as fractions of the largest distance.
    density : (n,)
        Eq. 7, as a fraction of the largest, raised to ``density_power``.
    distinctiveness : (n,)
        Eq. 9: the distance to the nearest denser row in radii, and at most 1.
    center_scores, outlier_scores : (n,)
        Eqs. 10 and 12, from 0 to 1.
    outliers : (n,) bool
    """

    center_indices: Array
    n_clusters: int
    gap: float
    clear_gap: bool
    bandwidth: float
    radius: float
    density: Array
    distinctiveness: Array
    center_scores: Array
    outlier_scores: Array
    outliers: Array

    def __repr__(self) -> str:
        shown = f"n_clusters={self.n_clusters}, gap={self.gap:.3f}, clear_gap={self.clear_gap}"
        return f"LDPSSeeds(n_rows={len(self.density)}, {shown})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LDPSResult(Result):
    """The clusters of `ldps_means` or `ldps_medoids`.

    Attributes
    ----------
    labels, n_clusters, sizes
        Outliers have the label -1. Cluster i grew from ``seeds.center_indices[i]``.
    centroids : (n_clusters, d) or None
        The means, or the medoids' rows; None for a precomputed matrix.
    center_indices : (n_clusters,) int64 or None
        The medoids; None for `ldps_means`.
    distances : (n,)
        From each row to its own center, and from an outlier to the nearest.
    inertia : float
        Over the rows that are not outliers: the sum of squared distances to the means, or of
        distances to the medoids.
    n_iter : int
    converged : bool
        False if `max_iter` ended the run.
    clear_gap : bool
        False means that no gap of ``min_gap``, or no valley in the density, supports `n_clusters`.
    seeds : LDPSSeeds
    """

    centroids: Array | None
    center_indices: Array | None
    distances: Array
    inertia: float
    n_iter: int
    converged: bool
    seeds: LDPSSeeds

    _shown = ("clear_gap", "converged")

    @property
    def clear_gap(self) -> bool:
        return self.seeds.clear_gap

    @public_call
    def predict(self, new_x: Any) -> Array:
        """Return each new row's nearest center. No new row is called an outlier."""
        if self.center_indices is not None:
            return nearest_medoids(self._fit, self.center_indices, new_x)
        return Origin.of(new_x).restore(nearest_centroids(self._fit, self.centroids, new_x)[1])
