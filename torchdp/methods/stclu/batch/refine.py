"""Moving single rows between clusters."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.methods.stclu.batch.config import Config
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


def absorb_lone_rows(labels: Tensor, k: int, sets: Sets, graph: Graph, config: Config) -> Tensor:
    """Move each row that is alone in its cluster, of `labels` (B, n), to the nearest larger one.

    It stays if it is far from all of those, and either it is repeated or all rows are few.
    """
    groups = Groups.of(labels, k, sets)
    squares, lone = groups.to_means(), groups.sizes[:, :, 0].gather(1, labels) == 1
    own, others = squares.gather(1, labels[:, None])[:, 0], sets.distinct & ~lone
    usual = own.where(others, 0).sum(1, True) / others.sum(1, True)
    least, nearest = squares.masked_fill_(groups.sizes < 2, torch.inf).min(1)
    far = least > usual * (config.lone_factor + config.lone_scatter / graph.dimension[:, None])
    may_stay = sets.repeated | (sets.distinct.sum(1, True) <= config.few_rows)
    return nearest.where(lone & ~(far & may_stay), labels)
