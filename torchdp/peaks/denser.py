"""Each row's nearest denser row: the delta and parent of every density-peak method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.neighbors.exact import has_few_columns, nearest_columns
from torchdp.neighbors.lists import Lists, ordered
from torchdp.space.base import Space, take

_FIRST_WIDTH = 12
_WIDEN = 6
_FEW_PEAKS = 256  # so few are compared with all rows sooner than a tree is built
_EXACT_PEAKS = 512
_SECOND_HAND = 32  # neighbors' neighbors that a peak is compared with
_LANDMARKS = 4096
_MANY_PAIRS = 2**27  # from here on it pays to leave out the columns that are not dense enough


class Denser(NamedTuple):
    """On the host. The densest row has parent -1, and its largest distance as delta."""

    delta: np.ndarray  # (n,) float64, in the space's unit
    parent: np.ndarray  # (n,) int64


def density_ranks(density: np.ndarray) -> np.ndarray:
    """Return each row's place from the densest (0) down. The lower index counts as denser."""
    ranks = np.empty(len(density), np.int64)
    ranks[np.argsort(-density, kind="stable")] = np.arange(len(density))
    return ranks


def nearest_denser(
    space: Space, ranks: np.ndarray, lists: Lists | None = None, *, exact: bool = True
) -> Denser:
    """Link each row to its nearest row of lower rank (Rodriguez and Laio 2014, Eq. 2).

    A row with a denser row among its neighbor `lists` takes the first of them. The rest, the local
    peaks, are each compared with all denser rows; in few dimensions they look through ever longer
    lists instead, in near-linear time. Among equally near rows the lowest index wins.

    With ``exact=False`` the time is near-linear in any dimension. The 512 densest peaks and the
    512 that seem most isolated are searched in full. Each other peak is linked to the nearest
    denser row among its neighbors' neighbors or the densest peaks: its delta is an upper bound.
    """
    n = space.n_rows
    search = _Search(space, ranks)
    width = 0 if lists is None else lists.indices.shape[1]
    if lists is not None and width:
        search.read(np.arange(n), lists)
    peaks = search.unlinked()
    if has_few_columns(space):
        while len(peaks) > _FEW_PEAKS and (width := _WIDEN * width or _FIRST_WIDTH) * _WIDEN < n:
            home = space.work.storage_device(16 * len(peaks) * width)
            asked = space if len(peaks) == n - 1 else space.select(space.work.upload(peaks))
            rows = np.arange(n) if asked is space else peaks
            search.read(rows, nearest_columns(asked, width, stage="delta", home=home))
            peaks = search.unlinked()
    elif not exact and len(peaks) > 2 * _EXACT_PEAKS:
        peaks = peaks[np.argsort(ranks[peaks])]
        densest, rest = peaks[:_EXACT_PEAKS], peaks[_EXACT_PEAKS:]
        if lists is not None and width:
            search.ask_neighbors(rest, lists)
        landmarks = np.sort(np.append(peaks[:_LANDMARKS], ranks.argmin()))
        search.compare(rest[search.parent[rest] < 0], landmarks)
        isolated = rest[np.argsort(-search.delta[rest], kind="stable")[:_EXACT_PEAKS]]
        peaks = np.append(densest, isolated)
    search.compare_with_all(peaks)
    top = int(ranks.argmin())
    search.delta[top] = float(_farthest(space, top))
    return Denser(search.delta, search.parent)


class _Search:
    """The links so far, and the ways to find more."""

    def __init__(self, space: Space, ranks: np.ndarray) -> None:
        self.space, self.work, self.ranks = space, space.work, ranks
        self.placed = self.work.upload(ranks)
        self.delta, self.parent = np.zeros(len(ranks)), np.full(len(ranks), -1)

    def unlinked(self) -> np.ndarray:
        return np.flatnonzero((self.parent < 0) & (self.ranks > 0))

    def read(self, rows: np.ndarray, lists: Lists) -> None:
        """Link each of `rows` to the first denser row in its list, if there is one."""
        for part in self.work.slices(len(rows), 32 * lists.indices.shape[1]):
            distances, indices = (self.work.upload(each[part]) for each in lists)
            denser = self.placed[indices] < self.work.upload(self.ranks[rows[part], None])
            first = denser.to(torch.uint8).argmax(1, keepdim=True)
            links = indices.gather(1, first).masked_fill_(~denser.gather(1, first), -1)
            self._link(rows[part], distances.gather(1, first), links)

    def ask_neighbors(self, peaks: np.ndarray, lists: Lists) -> None:
        """Try the denser rows that the shortest paths of two steps through `lists` lead to."""
        work, k = self.work, lists.indices.shape[1]
        for part in work.slices(len(peaks), 48 * k * k + 96 * _SECOND_HAND):
            rows = work.upload(peaks[part])
            near, between = (work.upload(take(each, rows)) for each in lists)
            paths, ends = (work.upload(take(each, between.flatten())) for each in lists)
            paths, ends = paths.add_(near.view(-1, 1)).view(len(rows), -1), ends.view(len(rows), -1)
            paths.masked_fill_(self.placed[ends] >= self.placed[rows, None], torch.inf)
            paths, places = paths.topk(min(_SECOND_HAND, k * k), dim=1, largest=False, sorted=False)
            ends = ends.gather(1, places)
            distances = self.space.paired(rows, ends).masked_fill_(paths.isinf(), torch.inf)
            distances, links = ordered(distances, ends, 1)
            self._link(peaks[part], distances, links.masked_fill_(distances.isinf(), -1))

    def compare_with_all(self, peaks: np.ndarray) -> None:
        n = len(self.ranks)
        if len(peaks) * n < _MANY_PAIRS:
            return self.compare(peaks, None)
        ranks = self.ranks[peaks]
        for low, high in ((0, n // 32), (n // 32, n // 4)):  # peaks tend to be dense
            self.compare(peaks[(low <= ranks) & (ranks < high)], np.flatnonzero(self.ranks < high))
        self.compare(peaks[ranks >= n // 4], None)

    def compare(self, peaks: np.ndarray, among: np.ndarray | None) -> None:
        """Link each of `peaks` to its nearest denser row `among` some, in rising order, or all."""
        if not len(peaks):
            return
        rows = self.work.upload(peaks)
        cols = None if among is None else self.work.upload(among)
        ranks = self.placed[rows], self.placed if cols is None else self.placed[cols]
        found = nearest_columns(self.space.select(rows, cols), 1, ranks=ranks, stage="delta")
        self._link(peaks, found.distances, found.indices if cols is None else cols[found.indices])

    def _link(self, rows: np.ndarray, distances: Tensor, links: Tensor) -> None:
        self.delta[rows], self.parent[rows] = to_host(distances)[:, 0], to_host(links)[:, 0]


def _farthest(space: Space, row: int) -> Tensor:
    one = space.select(space.work.upload(np.array([row])))
    if space.screen_is_exact:
        return torch.stack([one.distances(*tile).amax() for tile in one.tiles()]).amax()
    everyone = torch.arange(space.n_cols, device=space.work.device)
    return one.paired(everyone[:1], everyone[None]).amax()
