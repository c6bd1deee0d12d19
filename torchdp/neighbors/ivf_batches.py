"""Many small tables of distances, each between its own rows and columns, as batched products."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.neighbors.topk import TopK, smallest
from torchdp.space.base import take, true_indices

_PAIR_BYTES = 16  # a score, and what selecting among the scores holds
_ITEM_BYTES = 512  # beside its coordinates: a row's indices, bounds and probes


class Groups(NamedTuple):
    """Lists of indices, on the host: list g is ``items[starts[g] : starts[g + 1]]``."""

    starts: np.ndarray
    items: np.ndarray

    @classmethod
    def inverting(cls, choices: np.ndarray, n_groups: int) -> Groups:
        """List, for each group, the rows of `choices` (n, p) that name it, in rising order."""
        n, p = choices.shape
        entries = np.ones(n * p, bool), choices.ravel(), np.arange(n + 1) * p
        inverted = scipy.sparse.csr_array(entries, shape=(n, n_groups)).tocsc()
        return cls(inverted.indptr.astype(np.int64), inverted.indices)

    @classmethod
    def single(cls, n: int) -> Groups:
        """One group that holds ``range(n)``."""
        return cls(np.array([0, n]), np.arange(n))

    @classmethod
    def of_table(cls, table: np.ndarray) -> Groups:
        return cls(np.arange(len(table) + 1) * table.shape[1], table.ravel())


class Side(NamedTuple):
    """The rows, or the columns, of each table in a batch."""

    indices: Tensor  # (b, m) int64; a short list repeats its last entry
    padding: Tensor | None  # (b, m) bool, or None if no list is short


class Batch(NamedTuple):
    groups: np.ndarray  # (b,)
    rows: Side
    cols: Side


def batches(
    work: Workspace, rows: Groups, cols: Groups, item_bytes: int, stage: str | None = None
) -> Iterator[Batch]:
    """Cover each group's table of `rows` by `cols` with batches that fit a tile.

    Tables of like shape share a batch. One that is larger than a tile is cut into pieces, each a
    batch of its own, so no row of a group appears twice in a batch.
    """
    work, item_bytes = work.with_large_tiles(), item_bytes + _ITEM_BYTES
    heights, widths = np.diff(rows.starts), np.diff(cols.starts)
    order = np.lexsort((heights, np.ceil(4 * np.log2(widths + 1))))
    order = order[(heights * widths)[order] > 0]
    runs: list[list[int]] = []
    tall = wide = 0
    for group, height, width in zip(*(a.tolist() for a in (order, heights[order], widths[order]))):
        tall, wide = max(tall, height), max(wide, width)
        cost = tall * wide * _PAIR_BYTES + (tall + wide) * item_bytes
        if runs and (len(runs[-1]) + 1) * cost <= work.tile_bytes:
            runs[-1].append(group)
        else:
            runs.append([group])
            tall, wide = height, width
    for run in work.track(runs, stage):
        groups = np.array(run)
        tall, wide = int(heights[groups].max()), int(widths[groups].max())
        height, width = tall, wide
        if len(run) == 1:
            height, width = work.tile_shape(tall, wide, _PAIR_BYTES, item_bytes)
        for across in np.array_split(np.arange(wide), -(-wide // width)):
            columns = _side(work, cols, groups, across)
            for down in np.array_split(np.arange(tall), -(-tall // height)):
                yield Batch(groups, _side(work, rows, groups, down), columns)


def squared_distances(
    work: Workspace, batch: Batch, rows: Tensor, cols: Tensor, lifts: tuple[Tensor | None, ...] = ()
) -> Tensor:
    """Return float32 squared distances (b, r, c), infinite at padding.

    `rows` (b r, d) and `cols` (b c, d) hold the batch's coordinates and are overwritten. Each table
    is centered on its own first column, so a product keeps the digits that tell neighbors apart.
    `lifts` adds a term to the square of each row and of each column.
    """
    rows, cols = (each.view(len(batch.groups), -1, each.shape[1]) for each in (rows, cols))
    origin = cols[:, :1].clone()
    rows, cols = rows.sub_(origin).float(), cols.sub_(origin).float()
    norms = [torch.linalg.vector_norm(each, dim=2).square_() for each in (rows, cols)]
    for norm, lift in zip(norms, lifts):
        if lift is not None:
            norm += lift.view(norm.shape)
    for norm, side in zip(norms, (batch.rows, batch.cols)):
        if side.padding is not None:
            norm.masked_fill_(side.padding, torch.inf)
    return work.matmul(rows, cols.mul_(-2).mT).add_(norms[0][:, :, None]).add_(norms[1][:, None])


def _side(work: Workspace, lists: Groups, groups: np.ndarray, steps: np.ndarray) -> Side:
    positions, last = lists.starts[groups, None] + steps, lists.starts[groups + 1, None] - 1
    padding = positions > last
    indices = work.upload(lists.items[np.minimum(positions, last)], torch.int64)
    return Side(indices, work.upload(padding) if padding.any() else None)


def keep_smallest(best: TopK, batch: Batch, tile: Tensor) -> None:
    """Merge the smallest entries of `tile`, in whose batch no row appears twice, into `best`."""
    count, height, _ = tile.shape
    tile = tile.flatten(0, 1)
    scores, positions = tile.min(1, keepdim=True) if best.width == 1 else smallest(tile, best.width)
    columns = batch.cols.indices.gather(1, positions.view(count, -1)).view(count * height, -1)
    rows = batch.rows.indices.flatten()
    if batch.rows.padding is not None:
        real = true_indices(~batch.rows.padding)
        rows, scores, columns = (take(each, real) for each in (rows, scores, columns))
    best.merge(rows, scores, columns)
