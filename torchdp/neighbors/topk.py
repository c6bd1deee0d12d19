"""Each row's best candidates so far, when they arrive for any row in any order.

A candidate is one int64: the bits of its float32 score above its column. Scores are not negative,
so integer order is order by score and then by column, on every device and without a tie.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.workspace import Workspace, even_slices
from torchdp.space.base import take, true_places

#: The scores that a CPU core holds in its own cache with room to work on them.
CACHED_SCORES = 2**16

_COLUMN_BITS = 32
_PLACE_BITS = 11  # leaves a score 12 bits; the same for all but the widest tiles
_EMPTY = 0x7F800000 << _COLUMN_BITS  # an infinite score
_WAITING_BYTES = 256  # of the limit for each waiting candidate, of which sorting uses a quarter
_MOST_WAITING_ON_CPU = 2**19


def pack(scores: Tensor, columns: Tensor) -> Tensor:
    """Return the keys of float32 `scores`, which are overwritten, and their `columns`."""
    bits = scores.view(torch.int32).clamp_(min=0)  # a score below zero is rounding
    return bits.long().bitwise_left_shift_(_COLUMN_BITS).bitwise_or_(columns)


def scores_of(keys: Tensor) -> Tensor:
    return (keys >> _COLUMN_BITS).to(torch.int32).view(torch.float32)


def columns_of(keys: Tensor) -> Tensor:
    return keys & ((1 << _COLUMN_BITS) - 1)


def least(keys: Tensor, k: int) -> Tensor:
    """Return the `k` least of each row of `keys` (m, w), in order. Overwrites `keys`."""
    if keys.device.type != "cpu":
        return keys.topk(min(k, keys.shape[1]), dim=1, largest=False).values
    values = keys.numpy()  # NumPy's vectorized sort is many times faster than torch's
    if values.shape[1] > 4 * k:
        values.partition(k - 1, axis=1)
        values = values[:, :k]
    values.sort(axis=1)
    return keys[:, :k]


def promising(tile: Tensor, k: int) -> Tensor:
    """Return the places (m, k) of each row's least scores in `tile` (m, w), up to near-ties.

    A score's last bits make room for its place, so that selecting moves half the bytes of keys.
    """
    if k == 1:
        return tile.argmin(1, keepdim=True)
    mask = (1 << max(_PLACE_BITS, tile.shape[1].bit_length())) - 1
    places = torch.arange(tile.shape[1], dtype=torch.int32, device=tile.device)
    keys = tile.view(torch.int32).clamp(min=0).bitwise_and_(~mask).bitwise_or_(places)
    return (least(keys, k) & mask).long()


class Best:
    """The `width` least keys offered to each of `n` rows. They are stored on `home`."""

    def __init__(self, n: int, width: int, work: Workspace, home: torch.device) -> None:
        self.keys = torch.full((n, width), _EMPTY, dtype=torch.int64, device=home)
        self.width, self._work = width, work
        #: The most candidates to hand to `offer` at once.
        self.capacity = max(1024, work.usable // _WAITING_BYTES)
        if work.on_cpu:
            self.capacity = min(self.capacity, _MOST_WAITING_ON_CPU)
        self._waiting: list[tuple[Tensor, Tensor]] = []
        self._count = 0

    def bounds(self, rows: Tensor) -> Tensor:
        """Return the score that a candidate for each of `rows` has to stay below."""
        worst = scores_of(take(self.keys[:, -1], rows.flatten()).to(rows.device))
        return worst.masked_fill_(worst == 0, -torch.inf).view(rows.shape)

    def merge(self, rows: Tensor, keys: Tensor) -> None:
        """Give each of `rows` (m,), which all differ, its own `keys` (m, w)."""
        rows = rows.to(self.keys.device)
        keys = torch.cat([self.keys.index_select(0, rows).to(keys.device), keys], 1)
        self.keys.index_copy_(0, rows, least(keys, self.width).to(self.keys.device))

    def offer(self, rows: Tensor, keys: Tensor) -> None:
        """Queue single `keys` (m,) for their `rows` (m,), which may repeat, until `flush`."""
        if self._count + len(rows) > self.capacity:
            self.flush()
        self._waiting.append((rows.to(torch.int32), keys))
        self._count += len(rows)

    def flush(self) -> None:
        """Merge what `offer` has queued."""
        waiting, count = self._waiting, self._count
        self._waiting, self._count = [], 0
        if not count:
            return
        rows, keys = (torch.cat(parts) for parts in zip(*waiting))
        del waiting
        rows, order = rows.sort()
        keys = keys.index_select(0, order)
        del order
        rows, counts = rows.unique_consecutive(return_counts=True)
        starts = counts.cumsum(0) - counts
        low, most = 0, int(counts.amax())
        while low < most:  # rows with about as many candidates are padded to one width
            high = min(max(4 * low, 8), most)
            group = ((counts > low) & (counts <= high)).nonzero()[:, 0]
            steps = torch.arange(high, device=keys.device)
            for part in self._work.slices(len(group), 64 * (high + self.width)):
                at = group[part]
                places = (starts[at, None] + steps).clamp_(max=count - 1)
                offered = keys.index_select(0, places.view(-1)).view(places.shape)
                self.merge(rows[at].long(), offered.masked_fill_(steps >= counts[at, None], _EMPTY))
            low = high


def places_below(tile: Tensor, row_bounds: Tensor, col_bounds: Tensor | None = None) -> Tensor:
    """Return the flat places in `tile` (b, r, c) of the scores below either of their bounds."""
    if tile.device.type != "cpu":
        passing = tile < row_bounds[:, :, None]
        if col_bounds is not None:
            passing |= tile < col_bounds[:, None, :]
        return true_places(passing)
    # NumPy compares several times faster than torch, and a strip is read from memory only once.
    scores, mask = tile.numpy(), np.empty(tile.shape, bool)
    down = row_bounds.numpy()[:, :, None]
    across = None if col_bounds is None else col_bounds.numpy()[:, None, :]
    for strip in even_slices(tile.shape[1], CACHED_SCORES // tile[:, 0].numel()):
        np.less(scores[:, strip], down[:, strip], out=mask[:, strip])
        if across is not None:
            mask[:, strip] |= scores[:, strip] < across
    return true_places(torch.from_numpy(mask))
