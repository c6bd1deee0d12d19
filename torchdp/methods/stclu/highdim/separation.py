"""A single cloud is one cluster, into however many compact pieces a level cuts it."""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.components import count_of
from torchdp.graph.edges import contract
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.refine import refine_by_weights

#: Even a random graph with K edges a row has a cut that spares this share of them, over sqrt(K).
_RANDOM_CUT = 1.4


def merge_unimodal(compact: Tensor, dimension: float, context: Context) -> Tensor:
    """Merge the clusters of each connected part of the graph that is really a single cloud.

    Any cloud can be cut into compact pieces. Either of two signs tells clusters from such pieces:
    rows thin out towards the borders, or far fewer edges cross them than would between pieces of a
    cloud with the same silhouette. `compact` holds the clusters as k-means left them.
    A cluster with a clear margin of its own stands in any case.
    """
    config, work, graph = context.config, context.work, context.graph
    k = count_of(compact)
    if not 1 < k <= config.max_means:
        return compact
    rows = context.vectors.sample(config.sample)
    margins, silhouettes = to_host(torch.stack(context.vectors.margins(compact, k, rows)))
    own = to_host(compact[rows].short())
    counts = np.bincount(own, minlength=k)
    mean = np.bincount(own, margins, k) / np.maximum(counts, 1)
    spread = np.bincount(own, np.abs(margins - mean[own]), k)
    clear = (mean * (counts - 2) > config.clear_margin * spread) & (counts > 2)
    if np.count_nonzero(~clear) < 2:
        return compact

    labels = refine_by_weights(compact, k, context)
    starts, ends, weights = contract(graph.edges(), labels, k, work)
    volumes = sum_by_label(labels, context.degrees, k)
    sizes, volumes = to_host(torch.stack([sum_by_label(labels, None, k), volumes]))
    a, b, weights = to_host(torch.stack([starts, ends[:, 0], weights[:, 0]]))
    between = sparse.csr_array((weights.astype(np.float64), (a, b)), (k, k))
    inside = (volumes - between.sum(0) - between.sum(1)) * ~clear
    open_ = ~clear[a] & ~clear[b]
    between = sparse.csr_array((weights[open_].astype(np.float64), (a[open_], b[open_])), (k, k))
    n_parts, part = connected_components(between, directed=False)
    sampled = np.maximum(np.bincount(part, counts), 1)
    # At even density, a quarter of the rows lie within half the mean margin of a border. Across a
    # Gaussian cloud nearly a third do.
    near = np.bincount(part[own], margins < np.abs(mean[own]) / 2, n_parts) / sampled
    doubt, pieces = config.thinning_errors * np.sqrt(0.25 * 0.75 / sampled), np.bincount(part)
    thin = near < 0.25 - doubt
    # Few edges cross a cloud's longest axis, so two halves must at least not crowd at their border.
    crowded = (pieces == 2) & (near > 0.25 + doubt / 2)

    volume = inside + between.sum(0) + between.sum(1)
    total = np.maximum(np.bincount(part, volume), 1e-150)
    by_chance = 1 - np.bincount(part, volume**2) / total**2
    cut_ratio = (1 - np.bincount(part, inside) / total) / np.maximum(by_chance, 1e-9)
    silhouette = np.bincount(part[own], silhouettes, n_parts) / sampled
    width = graph.indices.shape[1]
    of_cloud = _cloud_cut_ratio(silhouette, pieces, width / np.bincount(part, sizes), dimension)
    of_cloud = of_cloud.clip(max=1 - _RANDOM_CUT / width**0.5)
    tight = ~crowded & (cut_ratio < config.cut_share * of_cloud)
    targets = np.where((thin | tight)[part], n_parts + np.arange(k), part)
    kept, targets = np.unique(targets, return_inverse=True)
    return compact if len(kept) == k else work.upload(targets)[compact]


def _cloud_cut_ratio(
    silhouette: np.ndarray, pieces: np.ndarray, covered: np.ndarray, dimension: float
) -> np.ndarray:
    """The least share of edges, relative to chance, that cross between `pieces` of one cloud.

    The curve is a lower envelope over Gaussian and uniform clouds of 4 to 768 dimensions of whose
    rows a list has `covered` a hundredth. With more rows, edges shorten and fewer cross.
    """
    ratio = 1 - 1.15 * np.maximum(silhouette, 0.002) ** 0.23
    ratio *= 1.15 - 0.9 / pieces
    return ratio * np.minimum(100 * covered, 1) ** (1 / dimension)
