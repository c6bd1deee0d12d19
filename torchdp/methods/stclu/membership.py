"""How well each row belongs: small clusters, outliers, strengths and typical rows."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from torchdp.graph.knn_graph import Graph, row_maxima
from torchdp.methods.stclu.hierarchy import densest_rows, renumbered
from torchdp.peaks.decision import Peaks
from torchdp.peaks.forest import roots

_SAME_SCALE = 1.5
_NOISE_QUARTILES = 2.25
_LEAST_EXCESS = 0.01


def absorb(
    labels: np.ndarray, unwanted: np.ndarray, most: int, graph: Graph, peaks: Peaks
) -> tuple[np.ndarray, np.ndarray]:
    """Dissolve the `unwanted` clusters, and the smallest beyond `most`; the largest one stays.

    Each joins the remaining cluster to which it has most ties, or without any, its peak's parent.
    Returns labels, and the rows that moved.
    """
    sizes = np.bincount(labels, peaks.counts)
    small, own = unwanted.copy(), np.arange(len(sizes))
    small[np.argsort(-sizes, kind="stable")[most:]] = True
    small[sizes.argmax()] = False
    if not small.any():
        return labels, small[labels]
    ties = graph.between(labels)
    ties.data[small[ties.indices]] = 0
    strength, partner = row_maxima(ties)
    parent = peaks.parent[densest_rows(labels, peaks.ranks)]
    uphill = np.where(parent < 0, sizes.argmax(), labels[parent])
    target = np.where(small, np.where(strength > 0, partner, uphill), own)
    return renumbered(roots(target))[labels], small[labels]


def usual_reach(labels: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Return, for each cluster, the mean neighbor distance against which its rows are judged.

    It is the median of all rows, kept within a factor of the cluster's own. By its own median a
    cluster made of outliers would look normal, and by that of all rows no sparse cluster would.
    """
    order, sizes = np.lexsort((density, labels)), np.bincount(labels)
    own = density[order[sizes.cumsum() - sizes + sizes // 2]]
    return 1 / np.clip(np.median(density), own / _SAME_SCALE, own * _SAME_SCALE)


def outlier_scores(reach: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Map a row's mean neighbor distance to [0, 1): 0.5 is the usual, and 2/3 twice that."""
    return reach / (reach + usual)


def noise_threshold(noise: bool | float, scores: np.ndarray) -> float:
    """Return the threshold given, or for True one that lies well above the bulk of `scores`.

    The bulk's spread is read off its upper half, which is short in many dimensions, where distances
    level off, and long in few.
    """
    if noise is not True:
        return noise
    middle, high = np.quantile(scores, [0.5, 0.75])
    return float(middle + max(_NOISE_QUARTILES * (high - middle), _LEAST_EXCESS))


def outlying_clusters(labels: np.ndarray, peaks: Peaks, noise: bool | float) -> np.ndarray:
    """Mark the clusters that consist mostly of outliers."""
    scores = outlier_scores(1 / peaks.density, usual_reach(labels, peaks.density)[labels])
    return 2 * np.bincount(labels, scores > noise_threshold(noise, scores)) > np.bincount(labels)


def tie_shares(labels: np.ndarray, graph: Graph) -> sparse.csr_array:
    """Return the share (m, k) of each row's ties that go to each cluster."""
    ties = graph.to_groups(labels)
    ties.data /= np.repeat(ties.sum(1), np.diff(ties.indptr))
    return ties


def leading(groups: np.ndarray, values: np.ndarray, n_groups: int, count: int) -> np.ndarray:
    """Return (n_groups, count): the places of each group's largest `values`, padded with -1."""
    order, sizes = np.lexsort((-values, groups)), np.bincount(groups, minlength=n_groups)
    places = (sizes.cumsum() - sizes)[:, None] + np.arange(count)
    return np.where(
        np.arange(count) < sizes[:, None], order[np.minimum(places, len(order) - 1)], -1
    )


def vote(labels: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return the winner in each row of `labels`, weighted by inverse squared distance."""
    nearest = distances[:, :1]
    weights = np.divide(nearest, distances, np.ones_like(distances), where=distances > nearest)
    weights **= 2
    totals = np.zeros_like(weights)
    for label, weight in zip(labels.T, weights.T):
        totals += (labels == label[:, None]) * weight[:, None]
    return labels[np.arange(len(labels)), totals.argmax(1)]
