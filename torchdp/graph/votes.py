"""Each row's edges summed by cluster, and rounds in which rows move to where most of them lead."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial, singledispatch
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.graph.edges import SORT_BYTES, Edges
from torchdp.graph.sets import Sets
from torchdp.graph.sums import sum_by_key
from torchdp.kernels import dispatch
from torchdp.space.base import take, true_indices


class Shares(NamedTuple):
    """Each cluster's share of the edges in its set."""

    values: Tensor  # (c, B, k)
    sets: Sets

    def lines(self, positions: Tensor) -> Tensor:
        """Return the line in ``values.view(-1, k)`` of these flat `positions` in (c, n)."""
        n, count = self.sets.n, self.sets.count
        if count == 1:
            return positions // n
        return torch.add(self.sets.of_item[positions % n], positions // n, alpha=count)


#: From labels (c, n) to the labels that rows prefer.
Ballot = Callable[[Tensor, Shares], Tensor]


def vote(
    edges: Edges,
    degrees: Tensor,
    labels: Tensor,
    k: int,
    rounds: int,
    sets: Sets,
    work: Workspace,
    keep: bool = True,
) -> Tensor:
    """Move each row to the cluster that has most of its edge weight beyond chance, `rounds` times.

    `edges` has one line for each row, in order, and sums to `degrees`. The labellings `labels`
    (c, n), all below `k`, are refined side by side. A row stays unless it gains; else it takes the
    first of the best clusters. With `keep`, no cluster is emptied.
    """
    total = sets.sums(degrees).clamp_(min=1).float()[:, None]
    ballot = choose_ballot(edges, degrees, labels, k, work)
    for _ in range(rounds):
        shares = Shares(sets.by_label(labels, degrees, k) / total, sets)
        before, labels = labels, ballot(labels, shares)
        labels = keep_clusters(before, labels, k, sets) if keep else labels
        if work.on_cpu and torch.equal(before, labels):
            break
    return labels


@singledispatch
def choose_ballot(edges: Edges, degrees: Tensor, labels: Tensor, k: int, work: Workspace) -> Ballot:
    """Return the quickest way to count the votes that fits the budget. All give the same."""
    (c, n), width = labels.shape, edges.ends.shape[1]
    if work.on_cpu and n * (4 * c * k + 40 * width) <= work.usable // 4:
        return _RunningTable(edges, degrees, labels, k, work)
    fits = n * (c * (4 * k + 16) + 2 * width) <= work.tile_bytes
    if fits and dispatch.offers_for_graph("ballot", work.device, n):
        return partial(_fused_ballot, edges, edges.weights.short(), degrees, work)
    if not work.on_cpu and c * n * (14 * k + 24 * width) <= work.tile_bytes:
        return partial(_dense_ballot, edges.ends.long(), edges.weights.int(), degrees)
    return partial(_sparse_ballot, edges, degrees, work)


def keep_clusters(old: Tensor, new: Tensor, k: int, sets: Sets) -> Tensor:
    """Return the labels `new` (c, n), but if all rows would leave a cluster of `old`, none do."""
    places, spare = sets.offset(old, k), sets.count * k
    staying = old.new_zeros((len(old), 2 * spare), dtype=torch.bool)
    staying.scatter_(1, torch.add(places, old != new, alpha=spare), True)
    return torch.where(staying.gather(1, places), new, old)


@singledispatch
def to_other_clusters(
    edges: Edges, labels: Tensor, k: int, asked: Tensor, work: Workspace
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Sum the edges from the rows `asked` to each cluster but their own.

    `asked` holds rising flat indices in `labels` (c, n). Yields, for one share of them after
    another, the place, the cluster and the sum of each pair that has an edge, in rising order.
    """
    passes = work.passes(2 * edges.ends.shape[1] * len(asked) * SORT_BYTES)
    for some in asked.tensor_split(passes) if len(asked) else ():
        pairs, sums = sums_to_other_clusters(edges, labels, k, some, work)
        yield pairs // k, pairs % k, sums


def sums_to_other_clusters(
    edges: Edges, labels: Tensor, k: int, asked: Tensor, work: Workspace
) -> tuple[Tensor, Tensor]:
    """One pass of `to_other_clusters`. Returns ``index * k + cluster`` and the sums."""
    (c, n), narrow = labels.shape, labels.T.int().contiguous()
    marks = torch.zeros(c * n, dtype=torch.bool, device=work.device).index_fill_(0, asked, True)
    marks, keys, weights = marks.view(c, n).T.contiguous(), [], []
    for part in edges.tiles(work, 16 * c):
        a, b = part.labelled(narrow)
        crossing = (a != b).logical_and_(part.weights[:, :, None])
        for outgoing, marked in zip((True, False), part.labelled(marks)):
            positions = true_indices(crossing & marked)
            edge, which = positions // c, positions % c
            ends = take(part.starts, edge // b.shape[1]), part.ends.take(edge).long()
            row, other = (each.add_(which, alpha=n) for each in ends[:: 1 if outgoing else -1])
            keys.append(labels.take(other).add_(row, alpha=k))
            weights.append(part.weights.take(edge))
    return sum_by_key(torch.cat(keys), torch.cat(weights).long())


def _gains(sums: Tensor, degrees: Tensor, shares: Tensor) -> Tensor:
    """Return the weight beyond chance; minus infinity for a cluster to which no edge leads."""
    return torch.addcmul(sums, degrees, shares, value=-1).masked_fill_(sums == 0, -torch.inf)


def _preferred(gains: Tensor, labels: Tensor) -> Tensor:
    best, target = gains.max(-1)
    return torch.where(best > gains.gather(-1, labels[..., None])[..., 0], target, labels)


def _fused_ballot(
    edges: Edges, weights: Tensor, degrees: Tensor, work: Workspace, labels: Tensor, shares: Shares
) -> Tensor:
    if dispatch.offers_for_graph("ballot", work.device, len(degrees)):
        args = edges.ends, weights, degrees, labels, shares.values, shares.sets.of_item
        if (moved := dispatch.fused("ballot", work.device, *args)) is not None:
            return moved
    return _sparse_ballot(edges, degrees, work, labels, shares)


def _dense_ballot(
    ends: Tensor, weights: Tensor, degrees: Tensor, labels: Tensor, shares: Shares
) -> Tensor:
    (c, _, k), (n, width) = shares.values.shape, ends.shape
    table = torch.zeros(c, n, k, dtype=torch.int32, device=labels.device)
    table.scatter_add_(2, labels[:, ends], weights.expand(c, n, width))
    positions = torch.add(labels[:, :, None], ends, alpha=k).view(c, -1)
    table.view(c, -1).scatter_add_(1, positions, weights.reshape(1, -1).expand(c, -1))
    del positions
    return _preferred(
        _gains(table, degrees[:, None], shares.sets.each(shares.values.mT).mT), labels
    )


def _sparse_ballot(
    edges: Edges, degrees: Tensor, work: Workspace, labels: Tensor, shares: Shares
) -> Tensor:
    tempted, staying = tempted_rows(edges.crossing(labels, work), degrees, labels, shares)
    sums = to_other_clusters(edges, labels, shares.values.shape[2], tempted, work)
    moves = best_moves(sums, degrees, shares, tempted, staying)
    return labels.flatten().index_copy(0, *moves).view_as(labels)


def tempted_rows(
    outside: Tensor, degrees: Tensor, labels: Tensor, shares: Shares
) -> tuple[Tensor, Tensor]:
    """Return the flat indices of the rows with more weight `outside` than gain where they are.

    No other row can gain by a move. Also returns those gains.
    """
    staying = _gains(degrees - outside, degrees, shares.sets.at_label(shares.values, labels))
    tempted = true_indices(outside > staying)
    return tempted, staying.take(tempted)


def best_moves(
    to_clusters: Iterator[tuple[Tensor, Tensor, Tensor]],
    degrees: Tensor,
    shares: Shares,
    tempted: Tensor,
    staying: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the `tempted` rows for which a move beats `staying`, and where each goes.

    `to_clusters` yields what `to_other_clusters` does for them.
    """
    n, k = len(degrees), shares.values.shape[2]
    best, targets = staying.clone(), torch.full_like(tempted, k)
    for positions, clusters, sums in to_clusters:
        gains = _gains(
            sums,
            take(degrees, positions % n),
            shares.values.take(shares.lines(positions) * k + clusters),
        )
        lines = torch.searchsorted(tempted, positions)
        losers = gains < take(best.scatter_reduce_(0, lines, gains, "amax"), lines)
        targets.scatter_reduce_(0, lines, clusters.masked_fill_(losers, k), "amin")
    movers = true_indices(best > staying)
    return take(tempted, movers), take(targets, movers)


class _RunningTable:
    """The CPU's shortcut: one table of rows by clusters, corrected for the few rows that move."""

    def __init__(
        self, edges: Edges, degrees: Tensor, labels: Tensor, k: int, work: Workspace
    ) -> None:
        n, width = edges.ends.shape
        parts = edges.weights.int().flatten().numpy(), edges.ends.flatten().numpy()
        outgoing = sparse.csr_array((*parts, np.arange(n + 1, dtype=np.int32) * width), (n, n))
        self._sides = outgoing, outgoing.T.tocsr()
        self._degrees, self._labels, self._work = degrees, labels, work
        self._table = torch.zeros(len(labels), n, k, dtype=torch.int32)
        for table, own in zip(self._table.numpy(), labels.int().numpy()):
            for side in self._sides:
                towards = side.data, own.take(side.indices), side.indptr
                table += sparse.csr_array(towards, (n, k)).toarray()

    def __call__(self, labels: Tensor, shares: Shares) -> Tensor:
        self._follow(labels)
        n, k = self._table.shape[1:]
        inside = self._table.gather(2, labels[:, :, None])[:, :, 0]
        staying = _gains(inside, self._degrees, shares.sets.at_label(shares.values, labels))
        tempted, moved = true_indices(self._degrees - inside > staying), labels.clone()
        for part in self._work.slices(len(tempted), 48 * k):
            at = tempted[part]
            sums, degrees = take(self._table.view(-1, k), at), take(self._degrees, at % n)
            gains = _gains(
                sums, degrees[:, None].float(), take(shares.values.view(-1, k), shares.lines(at))
            )
            moved.view(-1)[at] = _preferred(gains, labels.take(at))
        return moved

    def _follow(self, labels: Tensor) -> None:
        n, k = self._table.shape[1:]
        movers = true_indices(labels != self._labels)
        for side in self._sides if len(movers) else ():
            reached = side[movers.numpy() % n]
            counts, weights = np.diff(reached.indptr), torch.from_numpy(reached.data)
            lines = reached.indices.astype(np.int64) * k
            for own, signed in ((self._labels, -weights), (labels, weights)):
                positions = lines + (movers // n * (n * k) + own.take(movers)).numpy().repeat(
                    counts
                )
                self._table.view(-1).scatter_add_(0, torch.from_numpy(positions), signed)
        self._labels = labels
