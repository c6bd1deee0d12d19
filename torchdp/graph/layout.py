"""A map of a neighbor graph in the plane.

Neighbors attract and random nodes repel, with the forces of UMAP (McInnes, Healy and Melville 2018)
at a = b = 1. But all nodes move at once, each by forces that it gathers itself, so no sum needs
atomics. The groups of a hierarchy are placed first, level by level, and so the rows need few steps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.graph.components import count_of
from torchdp.graph.edges import Edges, contract
from torchdp.graph.sums import leading

_NEIGHBORS = 10  # that attract a node; as many again may do so because it is theirs
_STRANGERS = 24  # that repel it, others in each step
_REPULSION = 4.0  # the weight of all strangers, where that of all neighbors is 1
_SOFTENING = 0.05  # added to a squared distance, so that a close stranger's push is finite
_GROUP_STEPS, _ROW_STEPS = 40, 150
_FIRST_RATE = 1.5  # it falls evenly to 0; from 2 on, a node would overshoot its neighbors
_JITTER = 0.3  # of a node's start around its parent
_RADIUS = 8.0  # about that at which the forces on the rows balance
_PAIR_BYTES = 24


class Pulls(NamedTuple):
    """Who attracts each of m nodes. They run along the last axis, as in all arrays here."""

    ends: Tensor  # (w, m) int32
    shares: Tensor  # (w, m) float32; a node's sum to 1, or to 0 if it has no edge

    @classmethod
    def of(cls, ends: Tensor, weights: Tensor) -> Pulls:
        """Take the `ends` and the float `weights`, both (m, w), of each node's edges."""
        shares = weights / weights.sum(1, keepdim=True).clamp_(min=1e-30)
        return cls(ends.T.int().contiguous(), shares.T.contiguous())


def graph_layout(
    indices: Tensor, weights: Tensor, levels: Tensor, rng: np.random.Generator, work: Workspace
) -> Tensor:
    """Return a point for each row, (n, 2) float32. All tensors are on the device of `work`.

    Parameters
    ----------
    indices, weights : (n, K) integers
        Each row's neighbors, nearest first, and the weights of those edges; 0 is no edge.
    levels : (L, n) int64
        Nested clusterings from coarse to fine. Noise is -1 in all of them.
    """
    n = len(indices)
    edges = Edges(
        torch.arange(n, device=work.device), indices[:, :_NEIGHBORS], weights[:, :_NEIGHBORS]
    )
    points, above = torch.zeros(2, 1, device=work.device), levels.new_zeros(n)
    for labels in without_noise(levels, indices, work):
        k = count_of(labels)
        parents = labels.new_zeros(k).scatter_reduce_(0, labels, above, "amax")
        pulls, above = group_pulls(edges, labels, k, work), labels
        points = relaxed(_around(points, parents, rng, work), pulls, _GROUP_STEPS, rng, work)
    points = points - points.mean(1, keepdim=True)
    points *= _RADIUS / points.square().sum(0).mean().sqrt_().clamp_(min=1e-9)
    start = _around(points, above, rng, work)
    return relaxed(start, row_pulls(edges, work), _ROW_STEPS, rng, work).T.contiguous()


def without_noise(levels: Tensor, indices: Tensor, work: Workspace) -> Tensor:
    """Give noise the groups of its nearest neighbor that has any, or else one further group."""
    has_group = (levels[0] >= 0).view(torch.uint8)
    guides = torch.arange(len(indices), device=work.device)
    for rows in work.slices(len(indices), 18 * (indices.shape[1] + 1)):
        candidates = torch.cat([guides[rows, None], indices[rows].long()], 1)
        guides[rows] = candidates.gather(1, has_group[candidates].argmax(1, keepdim=True))[:, 0]
    return levels[:, guides].remainder_(levels.amax(1, keepdim=True) + 2)


def group_pulls(edges: Edges, labels: Tensor, k: int, work: Workspace) -> Pulls:
    """Let each of `k` groups be drawn to those to which it has most edge weight."""
    starts, ends, weights = contract(edges, labels, k, work)
    ends, weights, none = ends[:, 0].long(), weights[:, 0].repeat(2), starts.new_zeros(1)
    best = leading(torch.cat([starts, ends]), weights, k, _NEIGHBORS)  # its -1 picks `none`
    return Pulls.of(torch.cat([ends, starts, none])[best], torch.cat([weights, none])[best].float())


def row_pulls(edges: Edges, work: Workspace) -> Pulls:
    """Let each row be drawn to its neighbors, and to rows whose neighbor it is.

    Of the rows that have it as their j-th, that with the heaviest edge counts. So a hub's list is
    no longer than any other, and no sort is needed.
    """
    n, k = edges.ends.shape
    keys = edges.starts.new_zeros(n, k)
    for part in edges.tiles(work, 24):
        offers = torch.add(part.starts[:, None], part.weights.long(), alpha=n)
        keys.scatter_reduce_(0, part.ends.long(), offers, "amax")
    ends = torch.cat([edges.ends.int(), (keys % n).int()], 1)
    weights = torch.cat([edges.weights.float(), keys.floor_divide_(n).float()], 1)
    del keys
    ranks = torch.arange(1, k + 1, device=work.device).repeat(2)
    return Pulls.of(ends, weights.div_(ranks).sqrt_())


def relaxed(
    points: Tensor, pulls: Pulls, steps: int, rng: np.random.Generator, work: Workspace
) -> Tensor:
    """Return the `points` (2, m) after so many `steps` along the forces.

    A node's strangers are a run of a shuffled ring of all nodes, which each step turns at random.
    The runs overlap, so they are a view, and cost one look-up a node.
    """
    m = points.shape[1]
    count = min(_STRANGERS, m)
    ring = work.upload(np.resize(rng.permutation(m), 2 * m + count), torch.int32)
    tiles = [
        (part, pulls.ends[:, part].flatten(), pulls.shares[:, part])
        for part in work.slices(m, _PAIR_BYTES * _STRANGERS)
    ]
    one, softening = points.new_ones(1), points.new_full((1,), _SOFTENING)
    for step, turn in enumerate(rng.integers(m, size=steps).tolist()):
        rate, moved = _FIRST_RATE * (1 - step / steps), points.clone()
        strangers = points.index_select(1, ring[turn : turn + m + count - 1]).unfold(1, m, 1)
        for part, ends, shares in tiles:
            own = points[:, None, part]
            ways = points.index_select(1, ends).view(2, *shares.shape).sub_(own)
            squares = one.addcmul(ways[0], ways[0]).addcmul_(ways[1], ways[1])
            moved[:, part].add_(ways.mul_(shares / squares).sum(1), alpha=rate)
            ways = own - strangers[:, :, part]
            squares = softening.addcmul(ways[0], ways[0]).addcmul_(ways[1], ways[1])
            pushes = ways.div_(squares.addcmul_(squares, squares)).sum(1)
            moved[:, part].add_(pushes, alpha=rate * _REPULSION / count)
        points = moved
    return points


def _around(points: Tensor, parents: Tensor, rng: np.random.Generator, work: Workspace) -> Tensor:
    jitter = work.upload(rng.standard_normal((2, len(parents)), np.float32))
    return points.index_select(1, parents).add_(jitter, alpha=_JITTER)
