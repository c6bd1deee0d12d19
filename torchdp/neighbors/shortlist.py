"""Each row's smallest scores, collected from tiles without sorting any tile in full."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchdp.neighbors import screened
from torchdp.neighbors.topk import TopK, offer_tile, smallest
from torchdp.space.base import Index, Space, joined
from torchdp.space.vectors import Vectors

#: Sets the scores of masked pairs to infinity, given a tile with its rows and columns.
Mask = Callable[[Tensor, slice, slice], None]

_WAITING_BYTES = 512  # of a tile for each entry that waits, which holds 12


def shortlists(
    space: Space,
    width: int,
    accept: Callable[[Index, Tensor, Tensor], None],
    mask: Mask | None = None,
    stage: str | None = None,
    *,
    mirror: bool = True,
) -> None:
    """Find each row's `width` best scores, and call ``accept(rows, scores, columns)`` by block.

    A symmetric space computes each pair of blocks once, and offers the tile to both. That holds
    all rows' shortlists on the device at once, which ``mirror=False`` avoids at twice the work.
    """
    work, dtype = space.work, space.dtype if space.scores_are_exact else torch.float32
    enlarged = space.select()
    enlarged.work = work.with_large_tiles()
    row_blocks, col_blocks = enlarged.blocks(int(mask is not None), 48 * width)
    mirrored = mirror and space.symmetric and mask is None and row_blocks == col_blocks
    if mirrored and isinstance(space, Vectors) and screened.suits(space, row_blocks, width):
        return screened.search(space, row_blocks, width, accept, stage)
    begun: dict[int, TopK] = {}
    done: list[tuple[Tensor, Tensor]] = []
    start = 0

    def scores(score_block: Callable[[slice], Tensor], rows: slice, cols: slice) -> Tensor:
        tile = score_block(cols)
        if mask is not None:
            mask(tile, rows, cols)
        return tile

    def top_of(at: int) -> TopK:
        if at not in begun:
            begun[at] = TopK(row_blocks[at].stop - row_blocks[at].start, width, dtype, work)
        return begun[at]

    if mirrored and len(col_blocks) > 1:
        for at, rows in enumerate(row_blocks):  # on sorted rows, these set the tightest bounds
            offer_tile(space.approximate_scores(rows)(rows), top_of(at), rows.start)
    for at in work.track(range(len(row_blocks)), stage):
        rows = row_blocks[at]
        score_block = space.approximate_scores(rows)
        if len(col_blocks) == 1:
            best, columns = smallest(scores(score_block, rows, col_blocks[0]), width)
        else:
            for to in range(at + 1 if mirrored else 0, len(col_blocks)):
                cols, other = col_blocks[to], top_of(to) if mirrored else None
                offer_tile(
                    scores(score_block, rows, cols), top_of(at), cols.start, other, rows.start
                )
            best, columns = begun.pop(at).finish()
        del score_block
        done.append((best.to(dtype), columns))
        # A device accepts several blocks at once, since each call takes many launches.
        waiting = (rows.stop - start) * width * _WAITING_BYTES
        if work.on_cpu or waiting > work.tile_bytes or at == len(row_blocks) - 1:
            lists = map(joined, zip(*done))
            accept(slice(start, rows.stop), *lists)
            done, start = [], rows.stop
