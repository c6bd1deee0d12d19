"""Each row's smallest scores, collected from tiles without sorting any tile in full."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdp.neighbors.lists import ordered
from torchdp.neighbors.topk import CACHED_SCORES, places_below
from torchdp.space.base import Space

#: Sets the scores of barred pairs to infinity, given a tile with its rows and columns.
Bar = Callable[[Tensor, slice, slice], None]
_Hits = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and scores

_GROUP = 16
_CROWDED = 8  # a tile in which more than one score in this many passes is not worth filtering


def smallest(tile: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the `k` smallest scores of each row and their columns, in no order.

    They all lie in the `k` groups of columns with the smallest minima, and a minimum costs a small
    part of what a selection does.
    """
    height, width = tile.shape
    groups = width // _GROUP
    if groups < 4 * k:
        values, places = tile.topk(min(k, width), dim=1, largest=False, sorted=False)
        return values, places
    minima = tile[:, : groups * _GROUP].unflatten(1, (_GROUP, groups)).amin(1)
    best = minima.topk(k, dim=1, largest=False, sorted=False).indices
    steps = torch.arange(0, groups * _GROUP, groups, device=tile.device)
    rest = torch.arange(groups * _GROUP, width, device=tile.device).expand(height, -1)
    columns = torch.cat([(best[:, None, :] + steps[:, None]).flatten(1), rest], 1)
    values, places = tile.gather(1, columns).topk(k, dim=1, largest=False, sorted=False)
    return values, columns.gather(1, places)


class Collector:
    """The `width` smallest scores so far for one block of rows."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._best: tuple[Tensor, Tensor] | None = None

    def offer(self, tile: Tensor, first_column: int) -> None:
        values, places = smallest(tile, self.width)
        self.merge(values, places + first_column)

    def share(self, other: Collector, tile: Tensor, first_row: int, first_column: int) -> None:
        """Take `tile`, and give its transpose to `other`, which collects for its columns."""
        self.offer(tile, first_column)
        other.offer(tile.T, first_row)

    def finish(self) -> tuple[Tensor, Tensor]:
        assert self._best is not None
        best, self._best = self._best, None
        return best

    def merge(self, values: Tensor, columns: Tensor) -> None:
        if self._best is not None:
            values = torch.cat([self._best[0], values], 1)
            columns = torch.cat([self._best[1], columns], 1)
        if values.shape[1] > self.width:
            values, columns = self._select(values, columns)
        self._best = values, columns

    def _select(self, values: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        values, places = values.topk(self.width, dim=1, largest=False, sorted=False)
        return values, columns.gather(1, places)


class HostCollector(Collector):
    """The CPU's shortcut: only scores below a row's current worst are looked at again."""

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self._worst: np.ndarray | None = None
        self._waiting: list[_Hits] = []
        self._count = 0

    def offer(self, tile: Tensor, first_column: int) -> None:
        hits = self._hits(tile, None)
        if hits is None:
            self._offer_all(tile, first_column)
        else:
            self._queue(hits[0], hits[1] + first_column, hits[2])

    def share(self, other: Collector, tile: Tensor, first_row: int, first_column: int) -> None:
        assert isinstance(other, HostCollector)
        hits = None if other._worst is None else self._hits(tile, torch.from_numpy(other._worst))
        if hits is None:
            self._offer_all(tile, first_column)
            other._offer_all(tile.T, first_row)
        else:
            self._queue(hits[0], hits[1] + first_column, hits[2])
            other._queue(hits[1], hits[0] + first_row, hits[2])

    def finish(self) -> tuple[Tensor, Tensor]:
        self._flush()
        return super().finish()

    def _hits(self, tile: Tensor, col_bounds: Tensor | None) -> _Hits | None:
        """Return the entries below their row's worst or their column's bound; None if many."""
        if self._worst is None:
            return None
        bounds = (
            torch.from_numpy(self._worst)[None],
            None if col_bounds is None else col_bounds[None],
        )
        places = places_below(tile[None], *bounds).numpy()
        if len(places) * _CROWDED > tile.numel():
            return None
        rows = places // tile.shape[1]
        return rows, places - rows * tile.shape[1], tile.numpy().ravel()[places]

    def _queue(self, rows: np.ndarray, columns: np.ndarray, scores: np.ndarray) -> None:
        assert self._worst is not None
        better = np.flatnonzero(scores < self._worst[rows])
        self._waiting.append((rows[better], columns[better], scores[better]))
        self._count += len(better)
        if self._count > len(self._worst) * self.width:
            self._flush()

    def _offer_all(self, tile: Tensor, first_column: int) -> None:
        if tile.dtype != torch.float32 or tile.shape[1] >= 4 * _GROUP * self.width:
            return super().offer(tile, first_column)
        columns = torch.arange(first_column, first_column + tile.shape[1])
        parts = tile.split(max(1, CACHED_SCORES // tile.shape[1]))
        lists = [ordered(part.contiguous(), columns, self.width) for part in parts]
        self.merge(*(torch.cat(each) for each in zip(*lists)))

    def merge(self, values: Tensor, columns: Tensor) -> None:
        super().merge(values, columns)
        assert self._best is not None
        if self._best[0].shape[1] == self.width:
            self._worst = self._best[0].amax(1).numpy()

    def _select(self, values: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        if values.dtype != torch.float32:
            return super()._select(values, columns)
        return ordered(values, columns, self.width)

    def _flush(self) -> None:
        waiting, count = self._waiting, self._count
        self._waiting, self._count = [], 0
        if not count:
            return
        assert self._worst is not None
        height = len(self._worst)
        rows, columns, scores = (np.concatenate(parts) for parts in zip(*waiting))
        order = np.argsort(rows.astype(np.min_scalar_type(height)), kind="stable")  # a radix sort
        counts = np.bincount(rows, minlength=height)
        most = counts.max()
        slots = np.arange(count) + np.repeat(
            most * np.arange(height) - counts.cumsum() + counts, counts
        )
        values = np.full((height, most), np.inf, scores.dtype)
        places = np.zeros((height, most), np.int64)
        values.ravel()[slots], places.ravel()[slots] = scores[order], columns[order]
        self.merge(torch.from_numpy(values), torch.from_numpy(places))


def shortlists(
    space: Space,
    width: int,
    accept: Callable[[slice, Tensor, Tensor], None],
    bar: Bar | None = None,
    stage: str | None = None,
    *,
    mirror: bool = True,
) -> None:
    """Find each row's `width` best scores, and call ``accept(rows, scores, columns)`` by block.

    A symmetric space computes each pair of blocks once, and offers the tile to both. That holds
    all rows' shortlists on the device at once, which ``mirror=False`` avoids at twice the work.
    """
    work = space.work
    roomy = space.select()
    roomy.work = work.roomy()
    row_blocks, col_blocks = roomy.blocks(item_bytes=48 * width)
    make = HostCollector if work.on_cpu else Collector
    mirrored = mirror and space.symmetric and bar is None and row_blocks == col_blocks
    collectors = [make(width) for _ in row_blocks]
    if mirrored:  # in data that is sorted by group, the diagonal sets the tightest bounds
        for rows, collector in zip(row_blocks, collectors):
            collector.offer(space.screen(rows)(rows), rows.start)
    for at in work.track(range(len(row_blocks)), stage):
        rows = row_blocks[at]
        scores_to = space.screen(rows)
        for to in range(at + 1 if mirrored else 0, len(col_blocks)):
            cols = col_blocks[to]
            tile = scores_to(cols)
            if bar is not None:
                bar(tile, rows, cols)
            if mirrored:
                collectors[at].share(collectors[to], tile, rows.start, cols.start)
            else:
                collectors[at].offer(tile, cols.start)
            del tile
        del scores_to
        accept(rows, *collectors[at].finish())
