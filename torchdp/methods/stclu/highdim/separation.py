"""Two corrections to the best level: far groups are clusters, and a single cloud is one."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torchdp.graph.knn_graph import Graph
from torchdp.methods.stclu.hierarchy import renumbered
from torchdp.methods.stclu.moments import Basins, Geometry
from torchdp.methods.stclu.refine import MOST_MEANS, polish_by_ties

_FAR = 2  # root mean square radii between the means of two groups
_LEAST_GROUP = 3
_STANDARD_ERRORS = 1.25
_CLEAR_MARGIN = 5  # mean margin over its mean deviation; a cloud's piece has 2 at most


def split_far_groups(of_basin: np.ndarray, basins: Basins) -> np.ndarray:
    """Free each group that has no tie to the main part of its cluster and lies far from it.

    The scores hardly notice a group that holds a thousandth of the rows. Returns row labels.
    """
    _, island = connected_components(basins.ties, directed=False)
    geometry = basins.geometry
    keys, part_of = np.unique(of_basin * (island.max() + 1) + island, return_inverse=True)
    cluster, parts = keys // (island.max() + 1), part_of[basins.of_row]
    if len(keys) == cluster.max() + 1:
        return cluster[parts]
    groups = geometry.moments(parts)
    largest_first, own = np.lexsort((-groups.sizes, cluster)), np.arange(len(keys))
    main = largest_first[np.searchsorted(cluster, cluster)]  # `cluster` is sorted
    radius = np.sqrt(groups.variances())
    far = geometry.gaps(groups, own, main) > _FAR * np.maximum(radius, radius[main])
    return renumbered(np.where(far & (groups.sizes >= _LEAST_GROUP), own, main))[parts]


def join_clouds(
    compact: np.ndarray, graph: Graph, geometry: Geometry, dimension: float
) -> np.ndarray:
    """Merge the clusters of each connected part of the graph that is really a single cloud.

    Any cloud can be cut into compact pieces. Either of two signs tells clusters from such pieces:
    rows thin out towards the borders, or far fewer ties cross them than would between pieces of a
    cloud with the same silhouette. `compact` holds the clusters as k-means left them.
    A cluster with a clear margin of its own stands in any case.
    """
    k = compact.max() + 1
    if not 1 < k <= MOST_MEANS:
        return compact
    rows, margins, silhouettes = geometry.margins(compact)
    own = compact[rows]
    counts = np.bincount(own, minlength=k)
    mean = np.bincount(own, margins, k) / np.maximum(counts, 1)
    spread = np.bincount(own, np.abs(margins - mean[own]), k)
    clear = (mean * (counts - 2) > _CLEAR_MARGIN * spread) & (counts > 2)

    labels = polish_by_ties(compact, graph)
    keep = sparse.diags((~clear).astype(float))
    ties = sparse.csr_array(keep @ graph.between(labels) @ keep)
    ties.eliminate_zeros()
    n_parts, part = connected_components(ties, directed=False)
    sampled = np.maximum(np.bincount(part, counts), 1)
    # At even density, a quarter of the rows lie within half the mean margin of a border. Across a
    # Gaussian cloud nearly a third do.
    near = np.bincount(part[own], margins < np.abs(mean[own]) / 2, n_parts) / sampled
    thin = near < 0.25 - _STANDARD_ERRORS * np.sqrt(0.25 * 0.75 / sampled)

    volume = ties.sum(1)
    total = np.maximum(np.bincount(part, volume), 1e-150)
    by_chance = 1 - np.bincount(part, volume**2) / total**2
    leak = (1 - np.bincount(part, ties.diagonal()) / total) / np.maximum(by_chance, 1e-9)
    silhouette = np.bincount(part[own], silhouettes, n_parts) / sampled
    reach = graph.indices.shape[1] / np.bincount(part[labels])
    tight = leak < _cloud_leak(silhouette, np.bincount(part), reach, dimension)
    return renumbered(np.where((thin | tight)[part], n_parts + np.arange(k), part))[compact]


def _cloud_leak(
    silhouette: np.ndarray, pieces: np.ndarray, reach: np.ndarray, dimension: float
) -> np.ndarray:
    """The least share of ties, relative to chance, that cross between `pieces` of one cloud.

    The curve is a lower envelope over Gaussian and uniform clouds of 4 to 768 dimensions whose
    lists `reach` a hundredth of the rows. With more rows, ties shorten and fewer cross.
    """
    leak = 1 - 1.15 * np.maximum(silhouette, 0.002) ** 0.23
    leak *= 1.15 - 0.9 / pieces
    return leak * np.minimum(100 * reach, 1) ** (1 / dimension)
