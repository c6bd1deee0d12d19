"""The statistical significance of each peak of a kernel density, measured on the k-NN graph."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from torchdp.graph.union_find import UnionFind

_LOCAL_RANK = 4  # the distance to this neighbor is the scale on which rows are spaced
_MAX_EXPONENT = 700.0  # the exponent past which float64 holds nothing


def prominences(
    density: np.ndarray,
    distances: np.ndarray,
    indices: np.ndarray,
    bandwidth: float,
    counts: np.ndarray | None = None,
) -> np.ndarray:
    """Return each row's prominence as a density peak, in standard errors (an excess-mass test).

    As a density level is lowered, the rows above it form connected components of the k-NN graph.
    When two components merge, each has c rows where a density flat at that level would put e. The
    smaller ``2 (sqrt(c) - sqrt(e))``, which for a Poisson count is in standard errors, goes to the
    lower of the two peaks. Rows that are not peaks get about 0, and the densest row infinity.

    Takes O(n K log n) on the host.

    Parameters
    ----------
    density : (n,)
        Positive; the sum of ``exp(-(d / bandwidth)^2)`` over all rows, the row itself included.
    distances, indices : (n, K)
        Each row's nearest others.
    counts : (n,), optional
        How many equal rows each stands for.
    """
    n = len(density)
    counts = np.ones(n) if counts is None else counts
    order = np.argsort(-density, kind="stable")
    edges = _merge_edges(density, distances, indices, bandwidth)
    edges += [(int(order[0]), row, 0.0) for row in order.tolist()]  # disconnected parts
    peaks, ranks = UnionFind(n), np.argsort(order).tolist()
    sizes, volumes = counts.tolist(), (counts / density).tolist()

    scores = np.full(n, np.inf)
    for one, other, level in edges:
        high, low = sorted((peaks.find(one), peaks.find(other)), key=ranks.__getitem__)
        if high != low:
            excess = (sizes[at] ** 0.5 - (level * volumes[at]) ** 0.5 for at in (high, low))
            scores[low] = 2 * min(excess)
            peaks.union(low, into=high)
            sizes[high] += sizes[low]
            volumes[high] += volumes[low]
    return scores


def _merge_edges(
    density: np.ndarray, distances: np.ndarray, indices: np.ndarray, bandwidth: float
) -> list[tuple[int, int, float]]:
    """Return the edges at which components merge, each with its level, the highest first.

    An edge is as high as its lower end, times the kernel at its middle: a small group's neighbors
    lie across empty space. The kernel is no narrower than the spacing of the rows at either end.
    """
    n, k = indices.shape
    spacing = np.maximum(distances[:, min(_LOCAL_RANK, k) - 1].astype(np.float64), bandwidth)
    half_lengths = distances / (2 * np.maximum(spacing[:, None], spacing[indices]))
    top = math.log(density.max()) + 1  # costs stay above 0, which would be no edge
    costs = top - np.log(np.minimum(density[:, None], density[indices]))
    costs += np.minimum(half_lengths, _MAX_EXPONENT**0.5) ** 2
    ends = indices.ravel().astype(np.int32), np.arange(n + 1) * k
    tree = minimum_spanning_tree(scipy.sparse.csr_matrix((costs.ravel(), *ends), (n, n))).tocoo()
    order = np.argsort(tree.data, kind="stable")
    levels = np.exp(top - tree.data[order])
    return list(zip(tree.row[order].tolist(), tree.col[order].tolist(), levels.tolist()))
