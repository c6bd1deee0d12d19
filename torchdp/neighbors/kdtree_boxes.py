"""Few columns on an accelerator: k-d boxes, so that only nearby tiles are computed."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.neighbors.topk import smallest
from torchdp.space.base import take
from torchdp.space.vectors import Vectors

_LEAF_ROWS = 64
_LEVELS_PER_STEP = 3
_WIDEN = 4
_MIN_SAVING = 4  # a search through more than one leaf in this many is left to plain tiles


class Leaves(NamedTuple):
    """The ``2**depth`` equal leaves of a k-d tree, filled up with repeats, and their boxes."""

    members: Tensor  # (leaves, size) int64
    repeats: Tensor  # (leaves, size) bool
    low: Tensor  # (leaves, d)
    high: Tensor  # (leaves, d)

    @classmethod
    def of(cls, space: Vectors, most: int) -> Leaves:
        """Halve the rows of `space` along their widest axis until no leaf has more than `most`."""
        work, n = space.work, space.n_rows
        depth = max(0, math.ceil(math.log2(n / most)))
        total = -(-n // 2**depth) * 2**depth
        item = space.d * space.dtype.itemsize
        storage = work.device if total * (2 * item + 64) <= work.tile_bytes else torch.device("cpu")
        extra = torch.arange(total - n, device=storage) * (n // max(1, total - n))
        indices = torch.cat([torch.arange(n, device=storage), extra])
        points = torch.empty(total, space.d, dtype=space.dtype, device=storage)
        for part in work.slices(total, space.item_bytes):
            points[part] = space.row_points.exact(space.stored_rows(work.upload(indices[part])))
        order = torch.arange(total, device=storage)
        for level in range(depth):
            points = points.view(2**level, -1, space.d)
            widest = (points.amax(1, keepdim=True) - points.amin(1, keepdim=True)).argmax(2, True)
            along = points.gather(2, widest.expand(-1, points.shape[1], 1))
            positions = along.sort(dim=1, stable=True).indices
            points = points.gather(1, positions.expand_as(points))
            order = order.view(2**level, -1).gather(1, positions[:, :, 0])
        points, order = points.view(2**depth, -1, space.d), order.view(2**depth, -1)
        low, high = work.upload(points.amin(1)), work.upload(points.amax(1))
        return cls(indices[order], order >= n, low, high)


def suits(space: Vectors, width: int) -> bool:
    """Whether there are enough columns that skipping boxes repays sorting them."""
    return _first_beam(space, width) * _MIN_SAVING * _LEAF_ROWS <= space.n_cols


def search(space: Vectors, width: int, accept: Callable[[Tensor, Tensor, Tensor], None]) -> Tensor:
    """Find the `width` nearest columns, and call ``accept(rows, squares, columns)`` in batches.

    Each leaf of rows is compared with its nearest leaves of columns. A row is done if every other
    leaf's box lies beyond its last candidate; if not, its leaf tries again with more leaves.
    Returns the rows, few or none, for which that would cover much of the data.
    """
    work = space.work
    cols = Leaves.of(space.among_columns(), _LEAF_ROWS)
    most = min(_LEAF_ROWS, max(2, _LEAF_ROWS * space.n_rows // space.n_cols))
    rows = cols if space.symmetric else Leaves.of(space, most)
    pending = torch.arange(len(rows.low), device=work.device)
    beam = _first_beam(space, width)
    while len(pending) and beam * _MIN_SAVING <= len(cols.low):
        pair_bytes = 2 * space.dtype.itemsize + 4
        gathered = rows.members.shape[1] * pair_bytes + space.item_bytes
        leaf_bytes = beam * cols.members.shape[1] * gathered + rows.members.shape[1] * 256 * width
        if leaf_bytes > work.tile_bytes:
            break
        unproven = []
        for part in work.slices(len(pending), leaf_bytes, "neighbors"):
            leaves = pending[part]
            near, clearance = _nearest_leaves(rows.low[leaves], rows.high[leaves], cols, beam)
            asked, repeats = (_fetch(work, each, leaves) for each in rows[:2])
            squares, columns = _compare(space, asked, cols, near, width)
            proven = (squares.amax(2) <= clearance[:, None]) & squares.isfinite().all(2)
            done = (proven & ~repeats).flatten().nonzero()[:, 0]
            slack = 1 - 8 * torch.finfo(space.dtype).eps  # `exact_pairs` adds in another order
            squares, columns = squares.flatten(0, 1)[done] * slack, columns.flatten(0, 1)[done]
            accept(asked.flatten()[done], squares, columns)
            unproven.append(~proven.all(1))
        pending = pending[torch.cat(unproven)]
        beam *= _WIDEN
    return work.upload(take(rows.members, pending)[~take(rows.repeats, pending)])


def _first_beam(space: Vectors, width: int) -> int:
    return 3**space.d * 2 + 4 * width // _LEAF_ROWS


def _fetch(work: Workspace, table: Tensor, leaves: Tensor) -> Tensor:
    return work.upload(take(table, leaves))


def _nearest_leaves(low: Tensor, high: Tensor, cols: Leaves, beam: int) -> tuple[Tensor, Tensor]:
    """Descend from the root with the `beam` nearest nodes of each box (m, d).

    Returns the leaves reached (m, beam), and a squared gap (m,) that no other leaf falls below.
    """
    depth, d = len(cols.low).bit_length() - 1, low.shape[1]
    nodes = torch.zeros(len(low), 1, dtype=torch.int64, device=low.device)
    clearance = torch.full((len(low),), torch.inf, dtype=low.dtype, device=low.device)
    above = 0
    for level in reversed(range(depth, beam.bit_length() - 1, -_LEVELS_PER_STEP)):
        children = torch.arange(2 ** (level - above), device=low.device)
        nodes = (nodes[:, :, None] * len(children) + children).flatten(1)
        node_low = cols.low.view(2**level, -1, d).amin(1)[nodes].sub_(high[:, None])
        node_high = cols.high.view(2**level, -1, d).amax(1)[nodes].neg_().add_(low[:, None])
        gaps = torch.maximum(node_low, node_high).clamp_(min=0).square_().sum(2)
        gaps, positions = gaps.topk(beam + 1, dim=1, largest=False)
        nodes, clearance = nodes.gather(1, positions[:, :-1]), torch.minimum(clearance, gaps[:, -1])
        above = level
    return nodes, clearance


def _compare(
    space: Vectors, asked: Tensor, cols: Leaves, near: Tensor, width: int
) -> tuple[Tensor, Tensor]:
    """Return the smallest squares from `asked` (b, r) into its leaves `near`, and their columns."""
    count = len(asked)
    indices, repeats = (_fetch(space.work, a, near.flatten()).view(count, 1, -1) for a in cols[:2])
    here = space.row_points.exact(space.stored_rows(asked.flatten())).view(count, -1, 1, space.d)
    there = space.col_points.exact(space.stored_cols(indices.flatten())).view(count, 1, -1, space.d)
    tile = (here[..., 0] - there[..., 0]).square_()
    for axis in range(1, space.d):
        gaps = here[..., axis] - there[..., axis]
        tile.addcmul_(gaps, gaps)
        del gaps
    squares, positions = smallest(tile.masked_fill_(repeats, torch.inf).flatten(0, 1), width)
    columns = indices[:, 0].gather(1, positions.view(count, -1))
    return squares.view(count, -1, width), columns.view(count, -1, width)
