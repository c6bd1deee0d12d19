"""Each row's smallest scores, collected from tiles without sorting any tile in full."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdp.neighbors.lists import ordered
from torchdp.space.base import Space

#: Sets the scores of barred pairs to infinity, given a tile with its rows and columns.
Bar = Callable[[Tensor, slice, slice], None]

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
        self._merge(values, places + first_column)

    def finish(self) -> tuple[Tensor, Tensor]:
        assert self._best is not None
        best, self._best = self._best, None
        return best

    def _merge(self, values: Tensor, columns: Tensor) -> None:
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
        self._waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._count = 0

    def offer(self, tile: Tensor, first_column: int) -> None:
        if self._worst is None:
            return super().offer(tile, first_column)
        flipped = not tile.is_contiguous()  # read a transposed tile in the order it is stored
        scores = (tile.T if flipped else tile).numpy()
        hits = np.flatnonzero(scores < (self._worst if flipped else self._worst[:, None]))
        if len(hits) * _CROWDED > scores.size:
            return super().offer(tile, first_column)
        major = hits // scores.shape[1]
        minor = hits - major * scores.shape[1]
        rows, columns = (minor, major) if flipped else (major, minor)
        self._waiting.append((rows, columns + first_column, scores.ravel()[hits]))
        self._count += len(hits)
        if self._count > len(self._worst) * self.width:
            self._flush()

    def finish(self) -> tuple[Tensor, Tensor]:
        self._flush()
        return super().finish()

    def _merge(self, values: Tensor, columns: Tensor) -> None:
        super()._merge(values, columns)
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
        self._merge(torch.from_numpy(values), torch.from_numpy(places))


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
    row_blocks, col_blocks = space.blocks(item_bytes=48 * width)
    make = HostCollector if work.on_cpu else Collector
    mirrored = mirror and space.symmetric and bar is None and row_blocks == col_blocks
    collectors = [make(width) for _ in row_blocks]
    for at in work.track(range(len(row_blocks)), stage):
        rows = row_blocks[at]
        scores_to = space.screen(rows)
        for to in range(at if mirrored else 0, len(col_blocks)):
            cols = col_blocks[to]
            tile = scores_to(cols)
            if bar is not None:
                bar(tile, rows, cols)
            collectors[at].offer(tile, cols.start)
            if mirrored and to != at:
                collectors[to].offer(tile.T, rows.start)
            del tile
        del scores_to
        accept(rows, *collectors[at].finish())
