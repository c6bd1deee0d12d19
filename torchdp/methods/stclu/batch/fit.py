"""The outline: from the distances in a tile of sets to their labels."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.methods.stclu.batch.config import Config
from torchdp.methods.stclu.batch.distances import Sets
from torchdp.methods.stclu.batch.graph import (
    Graph,
    find_basins,
    knn_graph,
    n_basins,
    n_neighbors,
    raise_near_distances,
)
from torchdp.methods.stclu.batch.groups import compacted, count_clusters
from torchdp.methods.stclu.batch.hierarchy import Hierarchy
from torchdp.methods.stclu.batch.refine import absorb_lone_rows, refine_by_means
from torchdp.methods.stclu.batch.scoring import score_levels, score_rows
from torchdp.methods.stclu.batch.separation import merge_unimodal


def fit(sets: Sets, min_clusters: int, max_clusters: int | None, config: Config) -> Tensor:
    """Return the labels (B, n), in order of first appearance. Those of padding mean nothing.

    Overwrites the distances in `sets`.
    """
    graph = knn_graph(sets, config)
    basins, m = find_basins(sets, graph, min_clusters, config)
    raise_near_distances(sets, graph, config)
    tree = Hierarchy.of(basins, m, sets)
    labels, k = best_level(tree, sets, graph, config)
    for _ in range(config.merge_rounds):
        labels, k = compacted(merge_unimodal(labels, k, m, sets, graph, config), sets)
    labels = absorb_lone_rows(labels, k, sets, graph, config)
    labels = _part_few_values(labels, sets, config)
    if min_clusters > 1 or max_clusters is not None:
        labels = _within_bounds(labels, min_clusters, max_clusters, tree, sets, graph, config)
    return _by_first_row(labels.gather(1, sets.original))


def working_bytes(n: int, min_clusters: int, split: bool, config: Config) -> int:
    """Bound what `fit` holds for a set of `n` rows. `split` products copy their factors."""
    rows = torch.tensor(n)
    width, m = max(int(n_neighbors(rows, config)), 1), int(n_basins(rows, min_clusters, config))
    search = n * n * (10 + 8 * split) + 10 * n * width**2
    levels = (12 + 8 * split) * m**3 + 64 * m * m
    refinement = config.candidates * n * (32 * m + 32 * width) + 8 * split * n * n
    return 4 * n * n + n * (64 * width + 128) + max(search, levels, refinement)


def best_level(tree: Hierarchy, sets: Sets, graph: Graph, config: Config) -> tuple[Tensor, int]:
    """Refine the few best levels, and keep the one that then scores highest.

    Returns its labels (B, n) and a bound on them.
    """
    scores = score_levels(tree, sets, graph, config)
    scores, best = (
        each[:, : config.candidates] for each in scores.sort(descending=True, stable=True)
    )
    counts = best.where(scores >= 0, best[:, :1]) + 1
    k = int(counts.amax())
    labels = refine_by_means(tree.cut(counts), k, config.mean_rounds, sets, graph)
    winner = score_rows(labels, k, sets, graph, config).argmax(1)
    return labels.take_along_dim(winner[:, None, None], 1)[:, 0], k


def _part_few_values(labels: Tensor, sets: Sets, config: Config) -> Tensor:
    """If a set has few distinct rows, and most are repeated, each is a cluster."""
    distinct, repeated = sets.distinct.sum(1, True), sets.repeated.sum(1, True)
    few = (distinct <= config.few_values) & (2 * repeated > distinct)
    return torch.arange(labels.shape[1], device=labels.device).where(few, labels)


def _within_bounds(
    labels: Tensor,
    low: int,
    high: int | None,
    tree: Hierarchy,
    sets: Sets,
    graph: Graph,
    config: Config,
) -> Tensor:
    """Give each set whose number of clusters is out of bounds the level at the nearer bound."""
    found = count_clusters(labels, sets)
    wanted = found.clamp(low, high).minimum((tree.sizes > 0).sum(1, keepdim=True))
    level = tree.cut(wanted)[:, 0]
    refined = refine_by_means(level, tree.size, config.mean_rounds, sets, graph)
    level = refined.where(count_clusters(refined, sets) == wanted, level)
    return labels.where(found == found.clamp(low, high), level)


def _by_first_row(labels: Tensor) -> Tensor:
    own = torch.arange(labels.shape[1], device=labels.device).expand_as(labels)
    first = torch.zeros_like(labels).scatter_reduce_(1, labels, own, "amin", include_self=False)
    first = first.gather(1, labels)
    return ((first == own).cumsum(1) - 1).gather(1, first)
