"""Sums over the clusters of a labelling, from distances and edges alone.

Labels are (B, n), or (B, L, n) for L labellings of each set, and lie below a bound k.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.methods.stclu.batch.distances import Sets
from torchdp.methods.stclu.batch.graph import Graph


class Groups(NamedTuple):
    members: Tensor  # (B, ..., k, n) 1 at each cluster's distinct rows, else 0
    sizes: Tensor  # (B, ..., k, 1)
    sums: Tensor  # (B, ..., k, n) of the squared distances from each cluster's rows to each row

    @classmethod
    def of(cls, labels: Tensor, k: int, sets: Sets) -> Groups:
        members = one_hot(labels, k, sets.distinct.float())
        sums = sets.work.matmul(members.flatten(1, -2), sets.squares).view_as(members)
        return cls(members, members.sum(-1, keepdim=True), sums)

    def to_means(self) -> Tensor:
        """Return the squared distances (B, ..., k, n) from the means, each without the row itself.

        In many dimensions a row is near any mean that it is part of.
        """
        own = self.sums * self.members
        others = (self.sizes - self.members).clamp_(min=1)
        return (self.sums - (own.sum(-1, keepdim=True) / 2 - own) / others) / others


def one_hot(labels: Tensor, k: int, values: Tensor) -> Tensor:
    """Return (B, ..., k, n), with the rows' `values` (B, n) at their labels."""
    table = values.new_zeros(*labels.shape[:-1], k, labels.shape[-1])
    index = labels.unsqueeze(-2)
    return table.scatter_(-2, index, spread(values, index))


def spread(values: Tensor, like: Tensor) -> Tensor:
    """Expand `values` (B, w) over the middle axes of `like`."""
    return values.reshape(len(values), *[1] * (like.ndim - 2), -1).expand(*like.shape[:-1], -1)


def edge_ends(labels: Tensor, graph: Graph) -> Tensor:
    """Return the labels (B, ..., n, K) of each row's neighbors."""
    return labels.gather(-1, spread(graph.ends.flatten(1), labels)).view(*labels.shape, -1)


def edge_table(labels: Tensor, k: int, graph: Graph) -> Tensor:
    """Return the int64 weights (B, ..., k, k) between clusters. An edge counts at both ends."""
    pairs = edge_ends(labels, graph).add_(labels[..., None], alpha=k).flatten(-2)
    table = labels.new_zeros(*labels.shape[:-1], k * k)
    table = table.scatter_add_(-1, pairs, spread(graph.weights.flatten(1), pairs))
    table = table.unflatten(-1, (k, k))
    return table + table.mT


def count_clusters(labels: Tensor, sets: Sets) -> Tensor:
    """Return how many `labels` (B, n) the distinct rows have, (B, 1)."""
    return _in_use(labels, sets).sum(1, keepdim=True)


def compacted(labels: Tensor, sets: Sets) -> tuple[Tensor, int]:
    """Close the gaps among the `labels` (B, n) of distinct rows. Also return a bound on them."""
    counts = _in_use(labels, sets).cumsum(1)
    return (counts.gather(1, labels) - 1).clamp_(min=0), int(counts.amax())


def _in_use(labels: Tensor, sets: Sets) -> Tensor:
    return torch.zeros_like(labels).scatter_add_(1, labels, sets.distinct.long()) > 0
