"""`dc_score`: the depth-based connectivity score (Wang et al. 2025, section IV-B)."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from torchdp.core.calls import public_call
from torchdp.core.inputs import as_rows, as_tensor, float_dtype, to_host
from torchdp.core.options import check_integer
from torchdp.core.workspace import Workspace
from torchdp.depth.similarity import DepthSimilarity
from torchdp.methods.dlcc.single_linkage import Linkage, components


@public_call
def dc_score(
    similarity: Any,
    labels: Any,
    *,
    min_cluster_size: int = 3,
    device: Any = None,
    memory_limit: int | None = None,
) -> float:
    """Return the DC score (Eq. 20): similarity within clusters less that between, both local.

    Unlike the silhouette it does not ask clusters to be convex. Higher is better, and scores are
    comparable on one similarity only. Takes O(n^2 log n).

    Where the paper is silent: the similarity is symmetrized, one equal to a threshold reaches it,
    and a cluster's threshold is the last at which it is one DBCA cluster plus outliers.

    Parameters
    ----------
    similarity : DepthSimilarity or (n, n)
    labels : (n,) integers
        Negative labels are noise: such rows add nothing, and lie outside every cluster.
    min_cluster_size : int
        Detached parts of a cluster with fewer rows count as its outliers.

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.randn(120, 2, generator=torch.Generator().manual_seed(0))
    >>> x += 12 * torch.eye(3, 2).repeat(40, 1)  # three groups of 40 rows
    >>> similarity, rows = torchdp.depth_similarity(x), torch.arange(120)
    >>> torchdp.dc_score(similarity, rows % 3) > torchdp.dc_score(similarity, rows % 2)
    True
    """
    min_size = check_integer("min_cluster_size", min_cluster_size)
    given = similarity.matrix if isinstance(similarity, DepthSimilarity) else similarity
    matrix, clusters = as_rows(given, "similarity"), as_tensor(labels, "labels")
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"similarity has shape {tuple(matrix.shape)}, but must be square. "
            "Pass depth_similarity(x), not x."
        )
    if clusters.shape != matrix.shape[:1] or clusters.is_floating_point():
        raise ValueError(
            f"labels has shape {tuple(clusters.shape)} and dtype {clusters.dtype}. "
            f"Pass one integer for each of the {len(matrix)} rows."
        )
    work = Workspace(matrix, device=device, memory_limit=memory_limit)
    numbers = to_host(clusters.to(torch.int64))
    numbers = np.where(numbers < 0, -1, np.searchsorted(np.unique(numbers[numbers >= 0]), numbers))
    return dc(Linkage(work, matrix.to(float_dtype(matrix)), min_size), numbers)


def dc(linkage: Linkage, labels: np.ndarray) -> float:
    """Return DC (Eq. 20) of `labels` in 0..k-1. Rows labelled -1 add nothing to it."""
    if linkage.n == 1:
        return 0.0
    labels = labels + 1
    thresholds, core_rows = _cores(linkage, labels)
    weakest = float(linkage.tree.weights[-1])
    sums, counts, nearest, outer_sums, outer_counts = list(
        _row_terms(linkage, labels, thresholds, core_rows, weakest)
    )
    sums, counts = np.where(core_rows, sums, nearest), np.where(core_rows, counts, 1)
    sizes = np.bincount(labels)

    def mean(totals: np.ndarray, terms: np.ndarray, otherwise: float) -> np.ndarray:
        totals, terms = np.bincount(labels, totals), np.bincount(labels, terms)
        return np.where(terms > 0, totals / np.maximum(terms, 1), otherwise)

    between = mean(outer_sums + weakest * (outer_counts == 0), outer_counts.clip(min=1), 0)
    return float((sizes * (mean(sums, counts, 1) - between))[1:].sum() / linkage.n)


def _cores(linkage: Linkage, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cluster's eta, and which rows are not its outliers.

    Build the tree strongest edge first. Eta is the last edge that makes a component of `min_size`
    rows or joins two; all later ones only attach outliers.
    """
    edges = linkage.forest(labels)
    last = np.full(labels.max() + 1, -1)
    tiny = np.bincount(labels)[labels[edges.ends[0]]] < linkage.min_size
    deciding = np.flatnonzero(np.logical_or(*linkage.bridges(edges)) | tiny)
    np.maximum.at(last, labels[edges.ends[0, deciding]], deciding)
    thresholds = np.append(edges.weights, np.inf)[last]
    strong = edges.weights >= thresholds[labels[edges.ends[0]]]
    component = components(linkage.n, edges.ends[:, strong])
    min_sizes = np.minimum(linkage.min_size, np.bincount(labels)[labels])
    return thresholds, np.bincount(component)[component] >= min_sizes


def _row_terms(
    linkage: Linkage,
    labels: np.ndarray,
    thresholds: np.ndarray,
    core_rows: np.ndarray,
    weakest: float,
) -> np.ndarray:
    """Return five terms (5, n) for each row.

    They are the sum and count of its similarities to near core rows of its cluster, its similarity
    to the nearest of them, and the sum and count of those to near rows of other clusters.
    """
    upload, dtype = linkage.work.upload, linkage.matrix.dtype
    clusters, core = upload(labels, torch.int32), upload(core_rows)
    row_thresholds = upload(thresholds[labels], dtype)
    terms = []
    for part in linkage.row_tiles:
        tile, same = linkage.tile(part), clusters[part, None] == clusters
        outside = ~same & (tile >= weakest)
        same &= core
        same[:, part].diagonal().fill_(False)
        nearest = tile.masked_fill(~same, -torch.inf).amax(1)
        same &= tile >= row_thresholds[part, None]
        within, between = ([(tile * m).sum(1), m.sum(1).to(dtype)] for m in (same, outside))
        terms.append(torch.stack([*within, nearest, *between]))
    return to_host(torch.cat(terms, 1)).astype(np.float64)
