"""How far each peak of a kernel density stands out from chance, measured on neighbor lists."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree

_LOCAL_RANK = 4  # the distance to this neighbor is the scale on which rows are spaced
_DEEPEST = 700.0  # the exponent past which float64 holds nothing


def prominences(
    density: np.ndarray,
    distances: np.ndarray,
    indices: np.ndarray,
    width: float,
    counts: np.ndarray | None = None,
) -> np.ndarray:
    """Return for each row the standard errors by which a valley parts it from all denser rows.

    A level falls through the densities, and the rows above it form islands on the neighbor graph.
    When two islands meet, each holds c rows where a density flat at that level would put e. The
    lesser ``2 (sqrt(c) - sqrt(e))``, which for a Poisson count is in standard errors, goes to the
    lower of the two peaks. Rows that are no peak get about 0, and the densest row infinity.

    Takes O(n K log n) on the host.

    Parameters
    ----------
    density : (n,)
        Positive; the sum of ``exp(-(d / width)^2)`` over all rows, the row itself included.
    distances, indices : (n, K)
        Each row's nearest others.
    counts : (n,), optional
        How many equal rows each stands for.
    """
    n = len(density)
    counts = np.ones(n) if counts is None else counts
    order = np.argsort(-density, kind="stable")
    edges = _falling_edges(density, distances, indices, width)
    edges += [(int(order[0]), row, 0.0) for row in order.tolist()]  # what no path joins
    holder, ranks = list(range(n)), np.argsort(order).tolist()
    held, area = counts.tolist(), (counts / density).tolist()

    def peak_of(row: int) -> int:
        while holder[row] != row:
            holder[row] = holder[holder[row]]
            row = holder[row]
        return row

    found = np.full(n, np.inf)
    for one, other, level in edges:
        high, low = sorted((peak_of(one), peak_of(other)), key=ranks.__getitem__)
        if high != low:
            found[low] = 2 * min(held[at] ** 0.5 - (level * area[at]) ** 0.5 for at in (high, low))
            holder[low] = high
            held[high] += held[low]
            area[high] += area[low]
    return found


def _falling_edges(
    density: np.ndarray, distances: np.ndarray, indices: np.ndarray, width: float
) -> list[tuple[int, int, float]]:
    """Return the edges at which islands meet, each with its level, the highest first.

    An edge is as high as its lower end, times the kernel at its middle: a small group's lists
    reach across a void. The kernel is no narrower than the rows at either end are spaced.
    """
    n, k = indices.shape
    spacing = np.maximum(distances[:, min(_LOCAL_RANK, k) - 1].astype(np.float64), width)
    halves = distances / (2 * np.maximum(spacing[:, None], spacing[indices]))
    top = math.log(density.max()) + 1  # depths stay above 0, which would be no edge
    depths = top - np.log(np.minimum(density[:, None], density[indices]))
    depths += np.minimum(halves, _DEEPEST**0.5) ** 2
    ends = indices.ravel().astype(np.int32), np.arange(n + 1) * k
    tree = minimum_spanning_tree(scipy.sparse.csr_matrix((depths.ravel(), *ends), (n, n))).tocoo()
    order = np.argsort(tree.data, kind="stable")
    levels = np.exp(top - tree.data[order])
    return list(zip(tree.row[order].tolist(), tree.col[order].tolist(), levels.tolist()))
