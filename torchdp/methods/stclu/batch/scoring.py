"""The score of a clustering: its silhouette times its modularity, as in `stclu`."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.methods.stclu.batch.config import Config
from torchdp.methods.stclu.batch.distances import Sets
from torchdp.methods.stclu.batch.graph import Graph
from torchdp.methods.stclu.batch.groups import Groups, edge_table, one_hot, spread
from torchdp.methods.stclu.batch.hierarchy import Hierarchy

_FAR = 2.0**120  # the squared distance to a cluster without rows


def score_levels(tree: Hierarchy, sets: Sets, graph: Graph, config: Config) -> Tensor:
    """Score the levels (B, m) with basins standing in for rows; -1 unless a set has the level.

    One cluster has no score either: whether a set is one cloud is tested later.
    """
    levels, sizes, m = tree.levels, tree.sizes, tree.size
    members = one_hot(levels, m, torch.ones_like(sizes))
    edges = edge_table(tree.of_row, m, graph)
    # Two basins are together at the first so many levels, and at no later one.
    together = (levels[..., None].short() == levels[:, :, None].short()).sum(1, dtype=torch.int16)
    parting = edges.new_zeros(len(edges), m).scatter_add_(
        1, m - together.flatten(1).long(), edges.flatten(1)
    )
    volumes = torch.zeros_like(levels).scatter_add_(2, levels, spread(edges.sum(2), levels))
    sums = sets.work.matmul(members.flatten(1, 2), tree.sums / sizes.clamp(min=1)[:, None]).view_as(
        members
    )
    scores = _silhouette(sums, levels, sizes, config) * _modularity(
        parting.cumsum(1).flip(1), volumes
    )
    counts = torch.arange(1, m + 1, device=levels.device)
    return scores.masked_fill_((counts == 1) | (counts > (sizes > 0).sum(1, keepdim=True)), -1)


def score_rows(labels: Tensor, k: int, sets: Sets, graph: Graph, config: Config) -> Tensor:
    """Score the labellings (B, L, n) of the rows."""
    edges = edge_table(labels, k, graph)
    silhouette = _silhouette(Groups.of(labels, k, sets).sums, labels, sets.distinct.float(), config)
    return silhouette * _modularity(edges.diagonal(dim1=2, dim2=3).sum(2), edges.sum(3))


def _silhouette(sums: Tensor, labels: Tensor, weights: Tensor, config: Config) -> Tensor:
    """The mean silhouette (B, L) by root mean squared distances, of items of `weights` rows each.

    `sums` (B, L, k, items), which is overwritten, adds up the squared distances from a cluster's
    rows to one row of an item.
    """
    weights, own = weights[:, None].expand_as(labels), labels[:, :, None]
    sizes = labels.new_zeros(sums.shape[:3]).scatter_add_(2, labels, weights.long()).float()
    others = sizes.gather(2, labels) - 1
    inner = (sums.gather(2, own)[:, :, 0] / others).sqrt_()
    absent, shares = (sizes == 0).float() * _FAR, 1 / sizes.clamp(min=1)
    torch.addcmul(absent[..., None], sums, shares[..., None], out=sums)
    outer = sums.scatter_(2, own, _FAR).amin(2).sqrt_()
    each = ((outer - inner) / outer.maximum(inner)).nan_to_num_(0).where(others > 0, 0)
    total = each.clamp_(max=config.clear_silhouette).mul_(weights).sum(2)
    return (total / weights.sum(2)).clamp_(min=0)


def _modularity(inside: Tensor, volumes: Tensor) -> Tensor:
    """From the edge weight `inside` (B, L) all clusters, and each one's whole weight (B, L, k)."""
    total = volumes.sum(2).clamp_(min=1).float()
    shares = volumes.float() / total[..., None]
    return (inside.float() / total - shares.square_().sum(2)).clamp_(min=0)
