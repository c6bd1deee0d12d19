"""Moving single rows between clusters."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.methods.stclu.batch.distances import Sets
from torchdp.methods.stclu.batch.graph import Graph
from torchdp.methods.stclu.batch.groups import Groups, edge_ends


def refine_by_means(labels: Tensor, k: int, rounds: int, sets: Sets, graph: Graph) -> Tensor:
    """Refine `labels` (B, ..., n) by k-means, in which a row may move only to a neighbor's cluster.

    Plain k-means would cut through rings, and through large clusters beside small ones.
    """
    for _ in range(rounds):
        choices = torch.cat([labels[..., None], edge_ends(labels, graph)], -1)
        squares = Groups.of(labels, k, sets).to_means().mT.gather(-1, choices)
        labels = choices.gather(-1, squares.argmin(-1, True))[..., 0]
    return labels


def refine_by_votes(labels: Tensor, k: int, rounds: int, graph: Graph) -> Tensor:
    """Give each row the label (B, n) that it has most edge weight to, in and out."""
    count, n = labels.shape
    for _ in range(rounds):
        own = labels[:, :, None]
        tally = labels.new_zeros(count, n, k).scatter_(2, own, 1)
        tally.scatter_add_(2, edge_ends(labels, graph), graph.weights)
        places = torch.add(own, graph.ends, alpha=k).flatten(1)
        tally.view(count, -1).scatter_add_(1, places, graph.weights.flatten(1))
        labels = tally.argmax(2)
    return labels


def absorb_lone_rows(labels: Tensor, k: int, may_stand: Tensor, sets: Sets) -> Tensor:
    """Move each row that is alone in its cluster to the nearest larger one, unless `may_stand`."""
    groups = Groups.of(labels, k, sets)
    sizes = groups.sizes[:, :, 0]
    squares, nearest = groups.to_means().masked_fill_(groups.sizes < 2, torch.inf).min(1)
    return nearest.where((sizes.gather(1, labels) == 1) & ~may_stand & squares.isfinite(), labels)
