"""Each row's k smallest scores: within one tile, and as a running top-k over many."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.keys import MAX_INDEX, index_of, least
from torchdp.core.workspace import Workspace, even_slices
from torchdp.neighbors.lists import Lists, ordered
from torchdp.space.base import Index, take, true_indices

#: The column of an entry that no candidate has filled.
UNFILLED = MAX_INDEX

_CACHED_SCORES = 2**16  # what a CPU core holds in its own cache, with room to work on them
_FEW_SCORES = 2**23  # a GPU selects among so few sooner than it launches more steps
_CROWDED = 8  # a tile in which more than one score in this many passes is not worth filtering
_GROUP = 16
_GROUPS = 4  # times k, among whose minima the k-th smallest is near that of all scores
_WAITING_BYTES = 256  # of the limit for each waiting candidate, of which sorting uses a quarter
_MAX_WAITING_ON_CPU = 2**19


def smallest(tile: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the `k` smallest scores of each row and their columns, in no order.

    They all lie in the `k` groups of columns with the smallest minima, and a minimum costs a small
    part of what a selection does. A group's columns are taken at a stride, which reads faster.
    """
    height, width = tile.shape
    size = _GROUP if width < 16 * _GROUP * k else 2 * _GROUP
    groups = width // (8 * size) * 8
    if groups < 3 * k or (not tile.is_cpu and tile.numel() <= _FEW_SCORES):
        return _select(tile, k)
    minima = tile[:, : groups * size].unflatten(1, (size, groups)).amin(1)
    best = _select(minima, k)[1]
    steps = torch.arange(0, groups * size, groups, device=tile.device)
    columns = best.new_empty(height, size * k + width - groups * size)
    torch.add(best[:, None, :], steps[:, None], out=columns[:, : size * k].unflatten(1, (size, k)))
    if width > groups * size:
        columns[:, size * k :] = torch.arange(groups * size, width, device=tile.device)
    values, positions = _select(tile.gather(1, columns), k)
    return values, columns.gather(1, positions)


def _select(tile: Tensor, k: int) -> tuple[Tensor, Tensor]:
    if not tile.is_cpu or tile.shape[1] <= k or tile.numel() < _CACHED_SCORES:
        values, positions = tile.topk(min(k, tile.shape[1]), dim=1, largest=False, sorted=False)
        return values, positions
    # NumPy finds each row's k-th score several times sooner than torch finds the columns.
    scores = tile.numpy()
    columns = np.empty((len(scores), k), np.int64)
    for strip in even_slices(len(scores), 4 * _CACHED_SCORES // scores.shape[1]):
        part = np.ascontiguousarray(scores[strip])
        within = part <= np.partition(part, k - 1, axis=1)[:, k - 1, None]
        flat = np.flatnonzero(within)
        rows = flat // part.shape[1]
        uneven = np.bincount(rows, minlength=len(part)) != k  # ties at the k-th score
        columns[strip][~uneven] = (flat - rows * part.shape[1])[~uneven[rows]].reshape(-1, k)
        columns[strip][uneven] = np.argpartition(part[uneven], k - 1, axis=1)[:, :k]
    found = torch.from_numpy(columns)
    return tile.gather(1, found), found


def indices_below(tile: Tensor, row_bounds: Tensor, col_bounds: Tensor | None = None) -> Tensor:
    """Return the flat indices in `tile` (b, r, c) of the scores below either of their bounds."""
    if tile.device.type != "cpu":
        passing = tile < row_bounds[:, :, None]
        if col_bounds is not None:
            passing |= tile < col_bounds[:, None, :]
        return true_indices(passing)
    # NumPy compares several times faster than torch, and a strip is read from memory only once.
    scores, mask = tile.numpy(), np.empty(tile.shape, bool)
    down = row_bounds.numpy()[:, :, None]
    across = None if col_bounds is None else col_bounds.contiguous().numpy()[:, None, :]
    for strip in even_slices(tile.shape[1], _CACHED_SCORES // tile[:, 0].numel()):
        np.less(scores[:, strip], down[:, strip], out=mask[:, strip])
        if across is not None:
            mask[:, strip] |= scores[:, strip] < across
    return true_indices(torch.from_numpy(mask))


class TopK:
    """The `width` smallest scores offered to each of `n` rows, and their columns.

    They are stored on `storage`, by default the device. Candidates come as whole lists to `merge`,
    or one by one to `offer`. No column may be offered to a row twice.
    """

    def __init__(
        self,
        n: int,
        width: int,
        dtype: torch.dtype,
        work: Workspace,
        storage: torch.device | None = None,
    ) -> None:
        self.lists = Lists.empty(n, width, dtype, storage or work.device)
        self.lists.distances.fill_(torch.inf)
        self.lists.indices.fill_(UNFILLED)
        self.width, self._work = width, work
        #: The most candidates to hand to `offer` at once.
        self.capacity = max(1024, work.usable // _WAITING_BYTES)
        if work.on_cpu:
            self.capacity = min(self.capacity, _MAX_WAITING_ON_CPU, max(1024, 2 * n * width))
        self._waiting: list[tuple[Tensor, Tensor, Tensor]] = []
        self._count = 0

    def bounds(self, rows: Index = slice(None)) -> Tensor:
        """Return the score that a candidate for each of `rows` has to stay below."""
        worst = take(self.lists.distances[:, -1], rows).to(self._work.device)
        return worst.masked_fill(worst <= 0, -torch.inf)

    def merge(self, rows: Index, scores: Tensor, columns: Tensor) -> None:
        """Give each of `rows`, which all differ, its own candidates (m, w)."""
        held = (take(each, rows).to(self._work.device) for each in self.lists)
        scores, columns = (torch.cat(pair, 1) for pair in zip(held, (scores, columns)))
        self.lists.put(rows, ordered(scores, columns, self.width))

    def offer(self, rows: Tensor, scores: Tensor, columns: Tensor) -> None:
        """Queue single candidates (m,) for their `rows` (m,), which may repeat."""
        if self._count + len(rows) > self.capacity:
            self._flush()
        self._waiting.append((rows.int(), scores, columns.int()))
        self._count += len(rows)

    def catch_up(self, per_row: int) -> None:
        """Merge the waiting candidates, and so tighten the `bounds`, if there are this many."""
        if self._count >= per_row * len(self.lists.indices):
            self._flush()

    def finish(self) -> Lists:
        """Return the lists, with all that was offered merged into them."""
        self._flush()
        return self.lists

    def _flush(self) -> None:
        waiting, count = self._waiting, self._count
        self._waiting, self._count = [], 0
        if not count:
            return
        rows, scores, columns = (torch.cat(parts) for parts in zip(*waiting))
        del waiting
        keys = torch.arange(count, device=rows.device).add_(rows, alpha=2**32)
        keys = least(keys[None], count)[0]
        order = index_of(keys)
        rows, counts = (keys >> 32).unique_consecutive(return_counts=True)
        del keys
        scores = torch.cat([take(scores, order), scores.new_full((1,), torch.inf)])
        columns = torch.cat([take(columns, order), columns.new_full((1,), UNFILLED)])
        del order
        starts = counts.cumsum(0) - counts
        low, most = 0, int(counts.amax())
        while low < most:  # rows with about as many candidates are padded to one width
            high = min(max(3 * low, self.width), most)
            group = true_indices((counts > low) & (counts <= high))
            steps = torch.arange(high, device=rows.device)
            for part in self._work.slices(len(group), 64 * (high + self.width)):
                at = group[part]
                positions = (starts[at, None] + steps).masked_fill_(
                    steps >= counts[at, None], count
                )
                self.merge(rows[at], scores.take(positions), columns.take(positions))
            low = high


def offer_tile(
    tile: Tensor, top: TopK, first_column: int, other: TopK | None = None, first_row: int = 0
) -> None:
    """Offer `tile` to the rows' `top`, and its transpose to the columns' `other`, if given.

    A CPU looks again only at the scores that are below a list's current worst.
    """
    tops = [top] if other is None else [top, other]
    if tile.is_cpu:
        bounds = [each.bounds() for each in tops]
        for at, side in enumerate((tile, tile.T)[: len(tops)]):
            if bounds[at].amax() == torch.inf and side.shape[1] >= 2 * _GROUPS * top.width:
                bounds[at] = bounds[at].minimum(_beyond_smallest(side, top.width))
        if all(each.amax() < torch.inf for each in bounds):
            positions = indices_below(tile[None], *(each[None] for each in bounds))
            if len(positions) * _CROWDED <= tile.numel():
                rows = torch.from_numpy(positions.numpy() // tile.shape[1])
                ends = rows, torch.sub(positions, rows, alpha=tile.shape[1])
                scores = tile.take(positions)
                sides = zip(tops, bounds, ends, ends[::-1], (first_column, first_row))
                for each, bound, here, there, first in sides:
                    offer_pairs(each, bound, here, scores, there, first)
                return
    for each, side, first in zip(tops, (tile, tile.T), (first_column, first_row)):
        scores, columns = smallest(side, each.width)
        each.merge(slice(None), scores, columns + first)


def _beyond_smallest(tile: Tensor, k: int) -> Tensor:
    """Return a score above each row's `k` smallest, and few others, from the minima of groups."""
    size = tile.shape[1] // (_GROUPS * k)
    minima = tile[:, : tile.shape[1] // size * size].unflatten(1, (size, -1)).amin(1).contiguous()
    minima.numpy().partition(k - 1, axis=1)
    return minima[:, k - 1].nextafter(minima.new_full((), torch.inf))


def offer_pairs(
    top: TopK, bounds: Tensor, rows: Tensor, scores: Tensor, columns: Tensor, first_column: int
) -> None:
    """Offer `top` those of the `scores` that are below the `bounds` of their `rows`."""
    at = true_indices(scores < take(bounds, rows))
    top.offer(take(rows, at), take(scores, at), take(columns, at).add_(first_column))
