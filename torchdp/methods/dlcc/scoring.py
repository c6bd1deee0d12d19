"""A score that compares clusterings of either strategy and of any number of clusters."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.methods.dlcc.fit_set import FitSet
from torchdp.methods.dlcc.labelling import vote
from torchdp.neighbors.exact import nearest_columns

GRAPH_NEIGHBORS = 10
_VOTING_NEIGHBORS = 5
_DIMENSION_SAMPLE = 2000
# These three were chosen on the paper's sets and 25 others, mostly of few columns.
_PENALTY = 3.0
_MAX_PENALTY = 0.8
_INITIAL_BONUS = 0.1


class Scorer:
    """Weighs how well clusters are separated against how coarse they are; lower is better.

    The graph joins each row to its k most similar rows. A clustering costs the mean conductance of
    its clusters (the fraction of a cluster's edges that leave it), plus a penalty times its
    coarseness: the sum of the clusters' relative sizes to the power 1.5, less a little for the
    fraction of rows in initial clusters. On data without clusters the graph's spectral gap is of
    the order ``(k / n) ** (2 / dimension)``, and the penalty follows it: in the plane only nearly
    disconnected clusters are worth a cut, while in many dimensions overlapping ones are.
    """

    def __init__(self, fit_set: FitSet, subsets: Tensor) -> None:
        self.fit_set = fit_set
        k = max(1, min(GRAPH_NEIGHBORS, fit_set.n // 5))
        self.neighbors = to_host(subsets[:, 1 : k + 1])
        exponent = 2 * _inverse_dimension(fit_set, k)
        self.penalty = min(_MAX_PENALTY, _PENALTY * (k / fit_set.n) ** exponent)

    def cost(self, initial: np.ndarray) -> float:
        """Return the cost of the clustering that grows from these initial clusters."""
        grown = (
            self._propagate(initial)
            if self.fit_set.matrix is None
            else vote(self.fit_set, initial, _VOTING_NEIGHBORS)
        )
        _, labels, sizes = np.unique(grown, return_inverse=True, return_counts=True)
        ends = np.stack(np.broadcast_arrays(labels[:, None], labels[self.neighbors])).reshape(2, -1)
        cuts = np.bincount(ends[:, ends[0] != ends[1]].ravel(), minlength=len(sizes))
        conductance = cuts / np.bincount(ends.ravel(), minlength=len(sizes)).clip(min=1)
        coarseness = ((sizes / len(labels)) ** 1.5).sum() - _INITIAL_BONUS * (initial >= 0).mean()
        return float(conductance.mean() + self.penalty * coarseness)

    def _propagate(self, initial: np.ndarray) -> np.ndarray:
        """Propagate labels along the edges, which spares a search for each candidate."""
        labels = initial.copy()
        while True:
            rest = np.flatnonzero(labels < 0)
            neighbor_labels = labels[self.neighbors[rest]]
            labels[rest] = neighbor_labels[np.arange(len(rest)), (neighbor_labels >= 0).argmax(1)]
            if (labels[rest] < 0).all():
                return labels


def _inverse_dimension(fit_set: FitSet, k: int) -> float:
    """Estimate 1 / (intrinsic dimension) from how neighbor distances grow (Levina and Bickel)."""
    rows = fit_set.work.upload(fit_set.rows)
    space = fit_set.measure.data.space.select(rows[:: -(-fit_set.n // _DIMENSION_SAMPLE)], rows)
    radii = to_host(nearest_columns(space, min(k + 1, fit_set.n)).distances).astype(np.float64)
    inner, outer = np.broadcast_arrays(radii[:, :-1], radii[:, -1:])
    ratios = outer[inner > 0] / inner[inner > 0]
    return float(np.log(ratios).mean()) if len(ratios) else 0.0
