"""A score that compares clusterings of either strategy and of any number of clusters."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.methods.dlcc.labelling import vote
from torchdp.methods.dlcc.subsets import Stage
from torchdp.neighbors.exact import nearest_columns

GRAPH_NEIGHBORS = 10
_VOTERS = 5
_DIMENSION_SAMPLE = 2000
# These three were chosen on the paper's sets and 25 others, mostly of few columns.
_PRICE = 3.0
_MAX_PRICE = 0.8
_SURE_BONUS = 0.1


class Judge:
    """Weighs how well clusters are separated against how coarse they are; lower is better.

    Each row is linked to its k most similar rows. A clustering costs the mean conductance of its
    clusters (the share of a cluster's links that leave it), plus a price times its coarseness:
    the sum of the clusters' shares of the rows to the power 1.5, less a little for the share that
    lies in initial clusters. On featureless data the graph's spectral gap is of the order
    ``(k / n) ** (2 / dimension)``, and the price follows it: in the plane only a near gap is worth
    a cut, while in many dimensions overlapping clusters are.
    """

    def __init__(self, stage: Stage, subsets: Tensor) -> None:
        self.stage = stage
        k = max(1, min(GRAPH_NEIGHBORS, stage.n // 5))
        self.links = to_host(subsets[:, 1 : k + 1])
        exponent = 2 * _inverse_dimension(stage, k)
        self.price = min(_MAX_PRICE, _PRICE * (k / stage.n) ** exponent)

    def cost(self, initial: np.ndarray) -> float:
        """Return the cost of the clustering that grows from these initial clusters."""
        grown = (
            self._spread(initial)
            if self.stage.table is None
            else vote(self.stage, initial, _VOTERS)
        )
        _, labels, sizes = np.unique(grown, return_inverse=True, return_counts=True)
        ends = np.stack(np.broadcast_arrays(labels[:, None], labels[self.links])).reshape(2, -1)
        cuts = np.bincount(ends[:, ends[0] != ends[1]].ravel(), minlength=len(sizes))
        conductance = cuts / np.bincount(ends.ravel(), minlength=len(sizes)).clip(min=1)
        coarseness = ((sizes / len(labels)) ** 1.5).sum() - _SURE_BONUS * (initial >= 0).mean()
        return float(conductance.mean() + self.price * coarseness)

    def _spread(self, initial: np.ndarray) -> np.ndarray:
        """Pass labels along the links, which spares a search for each candidate."""
        labels = initial.copy()
        while True:
            rest = np.flatnonzero(labels < 0)
            offers = labels[self.links[rest]]
            labels[rest] = offers[np.arange(len(rest)), (offers >= 0).argmax(1)]
            if (labels[rest] < 0).all():
                return labels


def _inverse_dimension(stage: Stage, k: int) -> float:
    """Estimate 1 / (intrinsic dimension) from how neighbor distances grow (Levina and Bickel)."""
    rows = stage.work.upload(stage.rows)
    space = stage.measure.cloud.space.select(rows[:: -(-stage.n // _DIMENSION_SAMPLE)], rows)
    radii = to_host(nearest_columns(space, min(k + 1, stage.n)).distances).astype(np.float64)
    inner, outer = np.broadcast_arrays(radii[:, :-1], radii[:, -1:])
    ratios = outer[inner > 0] / inner[inner > 0]
    return float(np.log(ratios).mean()) if len(ratios) else 0.0
