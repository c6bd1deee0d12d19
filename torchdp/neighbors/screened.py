"""The CPU's shortlists among one set of vectors: near rows in float32, and the rest in 8 bits.

The rows are put into blocks of near ones. A row's own block then sets so tight a bound that few
pairs of other blocks can beat it. Products in 8 bits rule out the others, and those few are scored
one by one. So the shortlists prove as much as those from float32 tiles do.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.workspace import even_slices
from torchdp.neighbors.topk import TopK, offer_pairs, offer_tile
from torchdp.space import int8
from torchdp.space.base import take
from torchdp.space.vectors import Vectors

_MIN_BLOCKS, _MIN_BLOCK_ROWS = 4, 512
_SAMPLE_ROWS = 1024
_AXES = 32
_PAIR_COST = 32  # scores of a float32 tile that take as long as one on its own
_WAITING = 8  # candidates a row, from which tighter bounds repay merging them
_STRIP_ROWS = 32


def suits(space: Vectors, blocks: list[slice], width: int) -> bool:
    """Whether a symmetric `space` in these `blocks` gains by `search`, and has room for it."""
    return (
        space.work.on_cpu
        and len(blocks) >= _MIN_BLOCKS
        and blocks[0].stop >= max(_MIN_BLOCK_ROWS, 8 * width)
        and int8.MIN_COLUMNS <= space.d <= int8.MAX_COLUMNS
        and int8.available()
        and not space.row_points.centered_bytes  # single rows are read from the cache
        and space.work.can_spare(space.n_rows * space.d)
    )


def search(
    space: Vectors,
    blocks: list[slice],
    width: int,
    accept: Callable[[Tensor, Tensor, Tensor], None],
    stage: str | None,
) -> None:
    """Find each row's `width` best scores, and call ``accept(rows, scores, columns)`` by block."""
    order = _near_order(space, blocks)
    tiles = _Tiles(space.select(order, order), blocks, width)
    for at in range(len(blocks)):
        tiles.offer_in_full(at, at)
    for at in range(len(blocks) - 1):  # the next block tightens the bounds most
        tiles.offer(at, range(at + 1, at + 2))
    for at in space.work.track(range(len(blocks)), stage):
        tiles.offer(at, range(at + 2, len(blocks)))
        scores, columns = tiles.tops.pop(at).finish()
        tiles.columns.pop(at, None)
        accept(order[blocks[at]], scores, order.take(columns))


class _Left(NamedTuple):
    """A block as the rows of its tiles."""

    rounded: int8.Rows
    order: Tensor  # of the `rounded` rows, by their bounds
    probes: Tensor


class _Tiles:
    """Each block's best scores so far, and the two ways to offer them a tile."""

    def __init__(self, space: Vectors, blocks: list[slice], width: int) -> None:
        self.space, self.blocks = space, blocks
        self.tops = {
            at: TopK(rows.stop - rows.start, width, torch.float32, space.work)
            for at, rows in enumerate(blocks)
        }
        self.columns: dict[int, int8.Columns] = {}
        self._credit = 2  # screening stops for good once it has failed more often than not

    def offer_in_full(self, at: int, to: int) -> None:
        rows, cols = self.blocks[at], self.blocks[to]
        tile, other = self.space.approximate_scores(rows)(cols), self.tops[to] if to > at else None
        offer_tile(tile, self.tops[at], cols.start, other, rows.start)

    def offer(self, at: int, others: range) -> None:
        left = self._left(at) if len(others) and self._credit > 0 else None
        for to in others:
            screened = left is not None and self._credit > 0 and self._screen(left, at, to)
            self._credit += 1 if screened else -1
            if not screened:
                self.offer_in_full(at, to)

    def _left(self, at: int) -> _Left:
        space, rows = self.space, self.blocks[at]
        self.tops[at].catch_up(1)
        order = _order(self.tops[at].bounds())
        rounded = int8.Rows.of(space.centered(order + rows.start))
        return _Left(rounded, order, space.row_points.probes(space.stored_rows(rows)))

    def _screen(self, left: _Left, at: int, to: int) -> bool:
        """Offer the pairs that 8 bits cannot rule out, unless they are too many."""
        space, rows, cols = self.space, self.blocks[at], self.blocks[to]
        if to not in self.columns:
            self.columns[to] = int8.Columns.of(space.centered(cols))
        tops = self.tops[at], self.tops[to]
        for top in tops:
            top.catch_up(_WAITING)
        tile = int8.lower_bounds(left.rounded, self.columns[to])
        bounds = [top.bounds() for top in tops]
        positions = _below_either(tile.numpy(), bounds[0][left.order].numpy(), bounds[1].numpy())
        if len(positions) * _PAIR_COST > tile.numel():
            return False
        lines = positions // tile.shape[1]
        here = take(left.order, torch.from_numpy(lines))
        there = torch.from_numpy(positions - lines * tile.shape[1])
        lifted = space.col_points.lifted(slice(0, space.col_points.n))
        stored = take(space.numbers(space.stored_cols(cols)), there)
        scores = int8.paired_products(left.probes, lifted, here, stored)
        offer_pairs(tops[0], bounds[0], here, scores, there, cols.start)
        offer_pairs(tops[1], bounds[1], there, scores, here, rows.start)
        return True


def _below_either(tile: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Return the flat indices of the scores below their row's or column's bound, and a few more.

    The rows' bounds, `down`, are about in order. So a strip takes its largest, and is read once.
    """
    mask = np.empty(tile.shape, bool)
    for strip in even_slices(len(tile), _STRIP_ROWS):
        np.less(tile[strip], np.maximum(across, down[strip].max()), out=mask[strip])
    return np.flatnonzero(mask)


def _near_order(space: Vectors, blocks: list[slice]) -> Tensor:
    """Order the rows so that each block holds near ones, by halving them on their main axes."""
    n = space.n_rows
    sample = space.centered(torch.arange(0, n, -(-n // _SAMPLE_ROWS)))
    axes = sample[:_AXES].T
    for _ in range(2):
        axes = torch.linalg.qr(sample.T @ (sample @ axes)).Q
    parts = space.work.slices(n, space.centered_bytes)
    points = torch.cat([space.centered(rows) @ axes for rows in parts])

    def halved(rows: Tensor, blocks: list[slice]) -> list[Tensor]:
        if len(blocks) == 1:
            return [rows]
        half, some = len(blocks) // 2, take(points, rows).double()
        count = blocks[half].start - blocks[0].start
        some -= some.mean(0)
        along = some @ torch.linalg.eigh(some.T @ some).eigenvectors[:, -1]
        for _ in range(3):  # 2-means, with the sizes fixed
            along = some @ take(some, _order(along)[count:]).sum(0)
        rows = rows[_order(along)]
        return halved(rows[:count], blocks[:half]) + halved(rows[count:], blocks[half:])

    return torch.cat(halved(torch.arange(n), blocks))


def _order(values: Tensor) -> Tensor:
    return torch.from_numpy(np.argsort(values.numpy()))
