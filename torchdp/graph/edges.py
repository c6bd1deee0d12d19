"""Undirected edges with integer weights: their sums, contraction and modularity.

Whatever passes over all edges has a twin in `torchdp.distributed`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import singledispatch
from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.core.keys import MAX_INDEX, pack
from torchdp.core.workspace import Workspace
from torchdp.graph.sets import Sets
from torchdp.graph.sums import sum_by_key
from torchdp.space.base import joined, take, true_indices

#: What summing by key holds for each entry.
SORT_BYTES = 64


class Edges(NamedTuple):
    """Node ``starts[i]`` is joined to each of ``ends[i]``. Edges between the same nodes add up."""

    starts: Tensor  # (m,) int64
    ends: Tensor  # (m, w) int32 or int64
    weights: Tensor  # (m, w) integers, or booleans; 0 is no edge

    def tiles(self, work: Workspace, edge_bytes: int) -> Iterator[Edges]:
        """Cut the edges into one tile or more, given what the work on an edge allocates."""
        for part in work.slices(max(len(self.starts), 1), edge_bytes * self.ends.shape[1]):
            yield Edges(*(each[part] for each in self))

    def to(self, device: torch.device) -> Edges:
        return Edges(*(each.to(device) for each in self))

    def is_empty(self) -> bool:
        return not len(self.starts)

    def labelled(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `labels` (n, ...) of the starts (m, 1, ...) and of the ends (m, w, ...)."""
        ends = take(labels, self.ends.flatten()).unflatten(0, self.ends.shape)
        return take(labels, self.starts)[:, None], ends

    def degrees(self, n: int, work: Workspace) -> Tensor:
        """Return the summed weights (n,) of each node's edges."""
        sums = torch.zeros(n, dtype=torch.int64, device=work.device)
        for part in self.tiles(work, 24):
            weights = part.weights.long()
            sums.scatter_add_(0, part.starts, weights.sum(1))
            sums.scatter_add_(0, part.ends.flatten().long(), weights.flatten())
        return sums

    def crossing(self, labels: Tensor, work: Workspace) -> Tensor:
        """Return the summed weights (c, n) of each node's edges that leave its cluster."""
        sums, narrow = torch.zeros_like(labels), labels.T.int().contiguous()
        for part in self.tiles(work, 24 * len(labels)):
            a, b = part.labelled(narrow)
            weights = (part.weights[:, :, None].long() * (a != b)).permute(2, 0, 1)
            ends = part.ends.flatten().long().expand(len(labels), -1)
            sums.scatter_add_(1, part.starts.expand(len(labels), -1), weights.sum(2))
            sums.scatter_add_(1, ends, weights.flatten(1))
        return sums

    def cut_weights(self, labels: Tensor, k: int, sets: Sets, work: Workspace) -> Tensor:
        """Return the summed weight (c, B) between the clusters of `labels` (c, n) below `k`."""
        narrow = labels.T.to(torch.int16 if k <= 2**15 else torch.int32).contiguous()
        cut = labels.new_zeros(sets.count, len(labels))
        for part in self.tiles(work, 16 * len(labels)):
            weights = part.weights[:, :, None] * torch.ne(*part.labelled(narrow))
            if sets.count == 1:
                cut += weights.sum((0, 1))
            else:
                cut.index_add_(0, sets.of_item[part.starts], weights.sum(1))
        return cut.T

    def best_links(self, volumes: Tensor, work: Workspace) -> Tensor:
        """Return each node's strongest link by weight / (volume * volume), among single edges.

        It is a key of the strength and `MAX_INDEX` less the other end: the lowest among equals.
        """
        keys = torch.full_like(volumes, MAX_INDEX, dtype=torch.int64)
        for part in self.tiles(work, 80):
            pairs = torch.stack([part.starts, part.ends[:, 0]])
            links = part.weights[:, 0] / volumes[pairs].prod(0)
            offers = pack(links, MAX_INDEX - pairs.flip(0))
            keys.scatter_reduce_(0, pairs.flatten(), offers.flatten(), "amax")
        return keys


@singledispatch
def contract(edges: Edges, labels: Tensor, count: int, work: Workspace) -> Edges:
    """Return the edges between the `count` groups in `labels`, one for each pair that has any.

    Many edges are sorted in several passes, each of which takes its own share of the pairs.
    """
    if 32 * count**2 <= min(work.tile_bytes, 32 * edges.ends.numel()):  # a table spares the sort
        table = as_table(edges, labels, count, Sets.one(len(labels), work.device), work)[0].triu_(1)
        positions = true_indices(table > 0)
        return Edges(
            positions // count, (positions % count).int()[:, None], table.take(positions)[:, None]
        )
    passes, pieces = work.passes(SORT_BYTES * edges.ends.numel()), []
    for at in range(passes):
        keys, weights = [], []
        for part in edges.tiles(work, 40):
            a, b = part.labelled(labels)
            wanted = (a != b).logical_and_(part.weights)
            if passes > 1:
                wanted &= (a + b).remainder_(passes) == at
            positions = true_indices(wanted)
            keys.append(torch.add(a.maximum(b), a.minimum(b), alpha=count).take(positions))
            weights.append(part.weights.take(positions))
            del a, b, wanted, positions
        found = joined(keys), joined(weights)
        del keys, weights
        pieces.append(sum_by_key(*found))
        del found
    pairs, sums = map(joined, zip(*pieces))
    del pieces
    starts = pairs // count
    return Edges(starts, pairs.sub_(starts, alpha=count).int()[:, None], sums[:, None])


@singledispatch
def coarsen(edges: Edges, labels: Tensor, count: int, work: Workspace) -> Edges:
    """`contract`, for so many groups that the edges should stay spread over the ranks, if any."""
    return contract(edges, labels, count, work)


@singledispatch
def as_table(edges: Edges, labels: Tensor, count: int, sets: Sets, work: Workspace) -> Tensor:
    """Return the symmetric sums (B, count, count) of the edges between the groups in `labels`."""
    table, lines = labels.new_zeros(sets.count, count, count), sets.offset(labels, count) * count
    for part in edges.tiles(work, 32):
        places = part.labelled(labels)[1].add_(take(lines, part.starts)[:, None])
        table.view(-1).scatter_add_(0, places.flatten(), part.weights.flatten().long())
    return table + table.mT


def mixing(
    edges: Edges, degrees: Tensor, labels: Tensor, k: int, sets: Sets, work: Workspace
) -> Tensor:
    """Return (2, c, B): the share of the weight that joins two clusters, and that share by chance.

    The modularity is their difference. `labels` (c, n) are below `k`. The nodes' `degrees` count
    the edges inside a node too.
    """
    total = sets.sums(degrees).clamp_(min=1).float()
    by_chance = 1 - (sets.by_label(labels, degrees, k) / total[:, None]).square_().sum(2)
    return torch.stack([2 * edges.cut_weights(labels, k, sets, work) / total, by_chance])
