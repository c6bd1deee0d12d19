"""Moving single rows between clusters."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchdp.graph.graph import Graph
from torchdp.graph.votes import keep_clusters
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.vectors import RowVectors


def refine_by_means(
    labels: Tensor, k: int, graph: Graph, vectors: RowVectors, config: Config
) -> Tensor:
    """Refine `labels` (c, n), all below `k`, by rounds of k-means.

    k-means would cut through rings, and through large clusters beside small ones, so a row may
    move only to a cluster that holds one of its neighbors.
    """
    for _ in range(_rounds(config.mean_rounds, graph, config) if k <= config.dense_groups else 0):
        nearest = vectors.nearest_means(labels, k).to(labels.device)
        before, moved = labels, graph.granted(labels, nearest)
        labels = keep_clusters(before, moved, k, graph.sets)
        if graph.work.on_cpu and before.equal(labels):
            break
    return labels


def refine_by_votes(
    labels: Tensor, k: int, usual: np.ndarray, graph: Graph, config: Config, keep: bool = False
) -> Tensor:
    """Refine `labels` (c, n) by votes with all edges alike: the heavy ones only repeat the basins.

    No more neighbors vote than each of the `usual` (B,) number of clusters has rows, or other
    clusters would win. A splinter of another cluster is voted away, unless all are to `keep`.
    """
    voters = (graph.sets.sizes // usual).clip(min=2)
    return graph.equal_votes(labels, k, _rounds(config.vote_rounds, graph, config), voters, keep)


def refine_by_weights(labels: Tensor, k: int, graph: Graph, config: Config) -> Tensor:
    """Refine `labels` (c, n) by votes with the edges' own weights."""
    return graph.weighted_votes(labels, k, _rounds(config.weighted_vote_rounds, graph, config))


def _rounds(wanted: int, graph: Graph, config: Config) -> int:
    """With many rows, few of them lie on a border, and the first rounds settle those."""
    return wanted if graph.sets.width <= config.refined_rows else -(-wanted // 3)


def refined_level(
    labels: Tensor,
    counts: np.ndarray,
    low_dimensional: bool,
    by_edges: np.ndarray,
    graph: Graph,
    vectors: RowVectors,
    config: Config,
) -> Tensor:
    """Refine a level (n,) that was asked for, with its `counts` (B,) of clusters."""
    k = int(counts.max())
    if low_dimensional:
        return refine_by_weights(labels[None], k, graph, config)[0]
    compact = refine_by_means(labels[None], k, graph, vectors, config)
    compact = labels.where(graph.sets.each(by_edges), compact)
    return refine_by_votes(compact, k, counts, graph, config, keep=True)[0]
