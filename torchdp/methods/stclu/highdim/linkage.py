"""The top of the hierarchy in many dimensions: merge by the clusters' means, helped by the ties."""

from __future__ import annotations

import numpy as np

from torchdp.graph.knn_graph import contract
from torchdp.methods.stclu.hierarchy import holders, join_parts, merge_by_ties, renumbered
from torchdp.methods.stclu.moments import Basins
from torchdp.peaks.decision import Peaks

_MOST_DENSE = 1000  # clusters compared all with all; columns of 1,024 would collide in the cache
_SIZE_POWER = 0.5  # 1 is Ward's rule, which favours equal sizes; 0 leaves outliers to the last
_TIE_POWER = 0.15
_LEAST_TIE = 0.01


def merge_by_means(basins: Basins, peaks: Peaks) -> np.ndarray:
    """Order all merges of the basins.

    The ties alone merge them down to 1,000. From there the cheapest pair goes first, at

        sqrt(n_a n_b / (n_a + n_b)) * (1 - cos(mean_a, mean_b)) / (tie_ab / expected + 0.01)^0.15

    with the angle taken at the mean of all rows. A broad class has many basins that share few ties
    but one direction, which is where a merge by ties alone goes wrong.
    """
    of_row, ties, groups, geometry = basins
    n = len(groups.sizes)
    early = np.empty((0, 2), np.int64)
    if n > _MOST_DENSE:
        early = join_parts(merge_by_ties(ties, _MOST_DENSE), of_row, peaks)[: n - _MOST_DENSE]
    holder = holders(early, n)
    labels = renumbered(holder)
    sizes = np.bincount(labels, groups.sizes)
    late = _greedy(geometry.gram(groups, labels), sizes, contract(ties, labels).toarray())
    return np.concatenate([early, np.unique(holder)[late]])


def _greedy(gram: np.ndarray, sizes: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """Merge down to one cluster in O(k^2), cheapest pair first."""
    n = len(sizes)
    volume, total = ties.sum(1), ties.sum()
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    barred = np.zeros(n)

    def costs(a: int) -> np.ndarray:
        angle = np.maximum(1 - gram[a] / lengths[a] / lengths, 1e-9)
        size = sizes[a] * sizes / (sizes[a] + sizes)
        tie = ties[a] * total / (volume[a] * volume) + _LEAST_TIE
        row = size**_SIZE_POWER * angle / tie**_TIE_POWER + barred
        row[a] = np.inf
        return row

    table = np.array([costs(a) for a in range(n)])
    floor = table.min(1)  # no row's cheapest cost is lower; it is looked up again when it leads
    merges = np.empty((n - 1, 2), np.int64)
    for step in range(n - 1):
        while True:
            a = int(floor.argmin())
            b = int(table[a].argmin())
            if table[a, b] == floor[a]:
                break
            floor[a] = table[a, b]
        a, b = sorted((a, b))
        merges[step] = b, a
        share = sizes[a] / (sizes[a] + sizes[b])
        for side in (gram, gram.T):
            side[a] = share * side[a] + (1 - share) * side[b]
        for side in (ties, ties.T):
            side[a] += side[b]
        sizes[a] += sizes[b]
        volume[a] += volume[b]
        lengths[a], barred[b] = np.sqrt(max(gram[a, a], 1e-300)), np.inf
        table[:, b] = np.inf
        table[a] = table[:, a] = costs(a)
        np.minimum(floor, table[a], out=floor)
        floor[a], floor[b] = table[a].min(), np.inf
    return merges
