"""Moving single rows between clusters, without changing how many clusters there are.

Each function takes a batch of labellings (c, n) with each one's number of clusters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdp.graph.votes import keep_clusters, vote
from torchdp.methods.stclu.context import Context
from torchdp.space.base import take, true_indices


def refine_by_means(labels: Tensor, counts: Sequence[int], context: Context) -> Tensor:
    """Refine `labels` by rounds of k-means.

    k-means would cut through rings, and through large clusters beside small ones, so a row may
    move only to a cluster that holds one of its neighbors.
    """
    config = context.config
    rounds = min(config.mean_rounds, max(1, 3 * config.refined_rows // (2 * context.n_rows)))

    def refine(labels: Tensor, k: int, wanted: int) -> Tensor:
        for _ in range(rounds * wanted):
            nearest = context.vectors.nearest_means(labels, k).to(labels.device)
            labels = keep_clusters(labels, _among_neighbors(labels, nearest, context), k)
        return labels

    return _by_setting(refine, labels, counts, [int(k <= config.max_means) for k in counts])


def refine_by_votes(labels: Tensor, counts: Sequence[int], context: Context) -> Tensor:
    """Refine `labels` by votes with all edges alike, since the heavy ones only repeat the basins.

    No more neighbors vote than a cluster has rows on average, or other clusters would win.
    """
    n, width = context.n_rows, context.graph.indices.shape[1]
    rounds = _affordable(context.config.vote_rounds, context)

    def refine(labels: Tensor, k: int, voters: int) -> Tensor:
        edges = context.graph.unweighted(voters)
        return vote(
            edges,
            edges.degrees(n, context.work),
            labels,
            k,
            rounds,
            context.config.settled_share,
            context.work,
        )

    return _by_setting(refine, labels, counts, [min(max(n // k, 2), width) for k in counts])


def refine_by_weights(labels: Tensor, k: int, context: Context) -> Tensor:
    """Refine one labelling (n,) by votes with the edges' own weights."""
    rounds = _affordable(context.config.weighted_vote_rounds, context) if k > 1 else 0
    settled = context.config.settled_share
    return vote(
        context.graph.edges(), context.degrees, labels[None], k, rounds, settled, context.work
    )[0]


def _affordable(rounds: int, context: Context) -> int:
    return rounds if context.n_rows <= context.config.refined_rows else min(rounds, 2)


def _by_setting(
    refine: Callable[[Tensor, int, int], Tensor],
    labels: Tensor,
    counts: Sequence[int],
    settings: list[int],
) -> Tensor:
    """Call ``refine(labels, k, setting)`` on all the labellings that share a setting at once."""
    if len(set(settings)) == 1:
        return refine(labels, max(counts), settings[0])
    refined = torch.empty_like(labels)
    for setting in set(settings):
        which = [at for at, own in enumerate(settings) if own == setting]
        index = torch.tensor(which).to(labels.device)
        refined[index] = refine(labels[index], max(counts[at] for at in which), setting)
    return refined


def _among_neighbors(labels: Tensor, wishes: Tensor, context: Context) -> Tensor:
    """Grant each row its wish if one of its neighbors is in that cluster."""
    graph, n, moved = context.graph, context.n_rows, labels.clone()
    positions = true_indices(wishes != labels)
    some, lines = graph.placement.select(positions % n)
    positions = some.own(positions)
    for part in context.work.slices(len(positions), 32 * graph.indices.shape[1]):
        at, line = positions[part], lines[part]
        wish = wishes.take(at)
        theirs = labels.take(take(graph.indices, line) + (at - at % n)[:, None])
        granted = (theirs == wish[:, None]).logical_and_(take(graph.weights, line)).any(1)
        moved.view(-1).index_copy_(0, at, torch.where(granted, wish, labels.take(at)))
    return graph.placement.merged(labels, moved)
