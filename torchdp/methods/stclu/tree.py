"""Nested levels around a result's own clusters: coarser ones join them, finer ones split them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import Array, to_host
from torchdp.core.result import Record
from torchdp.graph.components import count_of
from torchdp.graph.sums import leading, sum_by_label
from torchdp.graph.union_find import UnionFind
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.hierarchy import Basins, levels
from torchdp.methods.stclu.highdim.linkage import linkage
from torchdp.methods.stclu.level_scores import LevelScorer, evenly_between
from torchdp.methods.stclu.membership import absorb
from torchdp.methods.stclu.state import Fitted

_MIN_LEVELS = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Tree(Record):
    """Clusterings from coarse to fine, in which each cluster lies within one of the level before.

    Attributes
    ----------
    labels : (L, n) int64
        One level is the result's own `labels`. Noise is -1 at every level.
    parents : tuple of L int64 arrays
        For each cluster of a level, its cluster in the level before; -1 at the top.
    linkage : (K - 1, 4) float64
        SciPy's linkage matrix over the K clusters of the finest level, always as a NumPy array.
        Heights order the merges and are no distances: k clusters remain at the height log(K / k).
    """

    labels: Array
    parents: tuple[Array, ...]
    linkage: np.ndarray


def nested_levels(members: Tensor, is_noise: Tensor, listed: Sequence[int], fitted: Fitted) -> Tree:
    """Return the tree of all rows around the clusters `members` of the distinct ones.

    `listed` are the numbers of clusters that the fit found to suit the data.
    """
    state, own = fitted.state, Basins.of_labels(members, count_of(members))
    merges = [link_clusters(own, fitted)]
    coarser = np.array(_coarser_counts(merges[0], own, listed, fitted))[:, None]
    table = [*levels(merges[0], own.sets, coarser)[:, members]]
    first = len(table) - 1
    weights = state.peaks.weights.masked_fill(is_noise[state.peaks.first], 0)
    for count in _finer_counts(own.sets.n, listed, len(table), len(members), state.config):
        finer = _split(table[-1], fitted.labels(count), weights, fitted)
        if count_of(finer) > count_of(table[-1]):
            table.append(finer)
            merges.append(link_clusters(Basins.of_labels(finer, count_of(finer)), fitted))
    above = [torch.full_like(members, -1), *table]
    parents = [_of_cluster(labels, values) for labels, values in zip(table, above)]
    steps = zip(merges, [members.new_zeros(own.sets.n), *parents[first + 1 :]])
    matrix = _linkage_matrix([(to_host(order), to_host(groups)) for order, groups in steps])
    labels = torch.stack(table)[:, state.peaks.inverse].masked_fill_(is_noise, -1)
    return Tree(labels=labels, parents=tuple(parents), linkage=matrix)


def link_clusters(clusters: Basins, fitted: Fitted) -> Tensor:
    """Order all merges of finished `clusters`, as a fit does those of basins."""
    if clusters.sets.n == 1:
        return clusters.of_row.new_empty(0, 2)
    config = replace(fitted.state.config, edge_powers=fitted.state.config.edge_powers[:1])
    return linkage(clusters, fitted.graph, fitted.state.peaks, fitted.vectors, config)[0][0]


def _coarser_counts(
    merges: Tensor, own: Basins, listed: Sequence[int], fitted: Fitted
) -> list[int]:
    """Return rising counts up to the own: each the best from a quarter to half of the next."""
    counts, config = [own.sets.n], fitted.state.config
    if own.sets.n >= 4:
        scorer = LevelScorer(merges[None], own, fitted.graph, fitted.vectors, config)
        lowest = min((count for count in listed if count > 1), default=own.sets.n)
        while len(counts) == 1 or counts[-1] > min(config.top_clusters, 2 * lowest - 1):
            low, high = np.array([[counts[-1] // 4], [counts[-1] // 2]]).clip(
                min=min(2, counts[-1] // 2)
            )
            scored = scorer.score(evenly_between(low, high, config.coarser_levels))
            counts.append(int(scored.best().counts[0, 0]))
    return counts[::-1]


def _finer_counts(
    k: int, listed: Sequence[int], n_levels: int, n_rows: int, config: Config
) -> Iterator[int]:
    """Yield the `listed` counts above `k`, and others until the tree has three and a finer one."""
    missing = max(_MIN_LEVELS - n_levels, 1)
    for count in sorted(listed):
        if config.distinct_levels * k <= count <= n_rows:
            k, missing = count, missing - 1
            yield k
    for _ in range(missing):
        k *= config.level_growth
        if k * config.least_mean_size <= n_rows:
            yield k


def _split(coarse: Tensor, fine: Tensor, weights: Tensor, fitted: Fitted) -> Tensor:
    """Split the `coarse` clusters as the `fine` ones do.

    Of a fine cluster that straddles a border, the largest piece stands. Each other piece joins the
    one to which it has most edge weight on its own side.
    """
    k, count = count_of(coarse), count_of(fine)
    keys, pieces = torch.add(fine, coarse, alpha=count).unique(return_inverse=True)
    parent, sizes = keys // count, sum_by_label(pieces, weights, len(keys))
    largest = leading(parent, sizes, k, 1)[:, 0]
    unwanted = torch.ones_like(keys, dtype=torch.bool)
    unwanted.index_fill_(0, leading(keys % count, sizes, count, 1)[:, 0], False)
    unwanted.logical_or_((sizes < fitted.state.min_weight) | (sizes == 0)).index_fill_(
        0, largest, False
    )
    joined, _ = absorb(
        pieces, sizes, unwanted, len(keys), fitted.graph.within(coarse), fitted.state.peaks
    )
    # A piece without such edges follows its peak's parent, which may lie across the border.
    standing = (~unwanted).nonzero()[:, 0]
    fallback = torch.searchsorted(standing, largest)[coarse]
    return joined.where(parent[standing][joined] == coarse, fallback)


def _of_cluster(labels: Tensor, values: Tensor) -> Tensor:
    """Return for each cluster the value that all its rows share."""
    found = labels.new_zeros(count_of(labels))
    return found.scatter_reduce_(0, labels, values, "amax", include_self=False)


def _linkage_matrix(steps: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Join the finest clusters level by level. Each step holds a level's merges and parents."""
    n_leaves = len(steps[-1][1])
    node, sizes, lines = np.arange(n_leaves), [1] * n_leaves, list[tuple[float, ...]]()
    for merges, parents in reversed(steps):
        above = np.empty(parents.max() + 1, np.int64)
        above[parents] = node
        for a, b in _among_siblings(merges, parents):
            sizes.append(sizes[node[a]] + sizes[node[b]])
            height = np.log(n_leaves / (n_leaves - len(lines) - 1))
            lines.append((*sorted(node[[a, b]]), height, sizes[-1]))
            node[b] = above[parents[b]] = len(sizes) - 1
        node = above
    return np.array(lines, np.float64).reshape(-1, 4)


def _among_siblings(merges: np.ndarray, parents: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield the pairs of siblings as `merges` bring them together. The second stands for both."""
    groups = UnionFind(len(parents))
    held = [{parent: child} for child, parent in enumerate(parents.tolist())]
    for pair in merges.tolist():
        a, b = map(groups.find, pair)
        smaller, larger = sorted((held[a], held[b]), key=len)
        for parent, child in smaller.items():
            if larger.setdefault(parent, child) != child:
                yield child, larger[parent]
        groups.union(a, into=b)
        held[b] = larger
