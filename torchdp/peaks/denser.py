"""Each row's nearest denser row: the delta and parent of every density-peak method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.distributed.search import farthest
from torchdp.distributed.shards import Shards
from torchdp.graph.placement import Placement
from torchdp.neighbors.exact import has_few_columns, nearest_columns
from torchdp.neighbors.lists import Lists, joined, ordered
from torchdp.space.base import Space, take, true_indices

_FIRST_WIDTH = 12
_WIDEN = 6
_FEW_PEAKS = 256  # so few are compared with all rows sooner than a tree is built
_EXACT_PEAKS = 512
_SECOND_HAND = 32  # neighbors' neighbors that a peak is compared with
_LANDMARKS = 4096
_MANY_PAIRS = 2**21  # from here on a CPU gains by leaving out columns that are not dense enough


class Denser(NamedTuple):
    """The densest row has parent -1, and its largest distance as delta."""

    delta: Tensor  # (n,) in the space's unit and dtype
    parent: Tensor  # (n,) int64


def density_ranks(density: Tensor) -> Tensor:
    """Return each row's rank from the densest (0) down. The lower index counts as denser."""
    order = density.argsort(descending=True, stable=True)
    return torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device=order.device))


def nearest_denser(
    space: Space,
    ranks: Tensor,
    lists: Lists | None = None,
    *,
    exact: bool = True,
    placement: Placement | None = None,
) -> Denser:
    """Link each row to its nearest row of lower rank (Rodriguez and Laio 2014, Eq. 2).

    A row with a denser row among its neighbor `lists` takes the first of them. The rest, the local
    peaks, are each compared with all denser rows; in few dimensions they look through ever longer
    lists instead, in near-linear time. Among equally near rows the lowest index wins. The answer is
    on the device of `ranks`. With a `placement`, the lists are those of the rows held here.

    With ``exact=False`` the time is near-linear in any dimension. The 512 densest peaks and the
    512 that seem most isolated are searched in full. Each other peak is linked to the nearest
    denser row among its neighbors' neighbors or the densest peaks: its delta is an upper bound.
    """
    n = space.n_rows
    search, placement = _Search(space, ranks), placement or Placement(n)
    width = 0 if lists is None else lists.indices.shape[1]
    if lists is not None and width:
        links = search.first_denser(placement.own(search.ranks), lists)
        search.found = Lists(*map(placement.collect, links))
    else:
        search.found.indices.fill_(-1)
    peaks, top = search.unlinked(), search.ranks.argmin()[None]
    if has_few_columns(space):
        while len(peaks) > _FEW_PEAKS and (width := _WIDEN * width or _FIRST_WIDTH) * _WIDEN < n:
            storage = space.work.storage_device(16 * len(peaks) * width)
            everyone = len(peaks) == n - 1
            rows, asked = (slice(0, n), space) if everyone else (peaks, space.select(peaks))
            longer = nearest_columns(asked, width, stage="delta", storage=storage)
            search.found.put(rows, search.first_denser(take(search.ranks, rows), longer))
            del longer
            peaks = search.unlinked()
    elif not exact and len(peaks) > 2 * _EXACT_PEAKS:
        peaks = peaks[search.ranks[peaks].argsort()]
        densest, rest = peaks[:_EXACT_PEAKS], peaks[_EXACT_PEAKS:]
        if lists is not None and width:
            search.ask_neighbors(rest, lists, placement)
        landmarks = torch.cat([peaks[:_LANDMARKS], top]).sort().values
        search.compare(rest[search.found.indices[rest, 0] < 0], landmarks)
        isolated = search.found.distances[rest, 0].argsort(descending=True, stable=True)
        peaks = torch.cat([densest, rest[isolated[:_EXACT_PEAKS]]])
    search.compare_with_all(peaks)
    delta, parent = (each[:, 0] for each in search.found)
    delta.index_copy_(0, top, _farthest(space.select(top))[None])
    return Denser(delta.to(ranks.device), parent.to(ranks.device))


def nearest_denser_on_host(
    space: Space, density: np.ndarray, lists: Lists | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return delta, in float64, and the parents, for methods that go on in NumPy."""
    delta, parent = nearest_denser(space, density_ranks(torch.from_numpy(density)), lists)
    return delta.double().numpy(), parent.numpy()


class _Search:
    """The links so far, and the ways to find more."""

    def __init__(self, space: Space, ranks: Tensor) -> None:
        self.space, self.work, self.ranks = space, space.work, space.work.upload(ranks)
        self.found = Lists.empty(len(ranks), 1, space.dtype, self.work.device)

    def unlinked(self) -> Tensor:
        return true_indices(self.found.indices[:, 0] * self.ranks < 0)  # not the top, of rank 0

    def first_denser(self, ranks: Tensor, lists: Lists) -> Lists:
        """Link each row of these `ranks` to the first denser row in its list, or else to -1."""
        parts = []
        for part in self.work.slices(len(ranks), 24 * lists.indices.shape[1]):
            distances, indices = (self.work.upload(each[part]) for each in lists)
            denser, first = (self.ranks.take(indices) < ranks[part, None]).max(1, True)
            links = indices.gather(1, first).long().masked_fill_(~denser, -1)
            parts.append(Lists(distances.gather(1, first).to(self.space.dtype), links))
        return joined(parts or [Lists.empty(0, 1, self.space.dtype, self.work.device)])

    def ask_neighbors(self, peaks: Tensor, lists: Lists, placement: Placement) -> None:
        """Try the denser rows that the shortest paths of two steps through `lists` lead to."""
        work, k = self.work, lists.indices.shape[1]
        for part in work.slices(len(peaks), 48 * k * k + 96 * _SECOND_HAND):
            rows = peaks[part]
            some, lines = placement.select(rows)
            near, between = (work.upload(take(each, lines)) for each in lists)
            paths, ends = map(work.upload, placement.fetch(between.flatten(), *lists))
            paths, ends = paths.add_(near.view(-1, 1)).view(-1, k * k), ends.view(-1, k * k)
            paths.masked_fill_(self.ranks[ends] >= self.ranks[some.own(rows), None], torch.inf)
            paths, positions = paths.topk(
                min(_SECOND_HAND, k * k), dim=1, largest=False, sorted=False
            )
            ends, unfit = some.collect(ends.gather(1, positions)), some.collect(paths.isinf())
            distances = self.space.exact_pairs(rows, ends).masked_fill_(unfit, torch.inf)
            distances, links = ordered(distances, ends, 1)
            self.found.put(rows, Lists(distances, links.masked_fill_(distances.isinf(), -1)))

    def compare_with_all(self, peaks: Tensor) -> None:
        n = len(self.ranks)
        if not self.work.on_cpu or len(peaks) * n < _MANY_PAIRS:
            return self.compare(peaks, None)
        ranks = self.ranks[peaks]
        for low, high in ((0, n // 32), (n // 32, n // 4)):  # peaks tend to be dense
            self.compare(peaks[(low <= ranks) & (ranks < high)], true_indices(self.ranks < high))
        self.compare(peaks[ranks >= n // 4], None)

    def compare(self, peaks: Tensor, among: Tensor | None) -> None:
        """Link each of `peaks` to its nearest denser row `among` some, in rising order, or all."""
        if not len(peaks):
            return
        ranks = self.ranks[peaks], self.ranks if among is None else self.ranks[among]
        near = nearest_columns(self.space.select(peaks, among), 1, ranks=ranks, stage="delta")
        self.found.put(peaks, near if among is None else near._replace(indices=among[near.indices]))


def _farthest(one: Space) -> Tensor:
    if isinstance(one, Shards):
        return farthest(one)
    if one.scores_are_exact:
        return torch.stack([one.distances(*tile).amax() for tile in one.tiles()]).amax()
    if (table := one.small_table()) is not None:
        return table.amax()
    everyone = torch.arange(one.n_cols, device=one.work.device)
    return one.exact_pairs(everyone[:1], everyone[None]).amax()
