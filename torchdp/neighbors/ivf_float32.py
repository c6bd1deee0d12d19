"""The IVF scan in float32: each list meets all the rows that probe it, in batched products.

In a fitted space each distance is offered to both of its ends: i finds j if either probes the list
of the other.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.neighbors.ivf_batches import Batch, Groups, batches, keep_smallest, squared_distances
from torchdp.neighbors.lists import Lists, ordered
from torchdp.neighbors.topk import TopK, indices_below
from torchdp.space.base import take, true_indices
from torchdp.space.vectors import Vectors

PROBES = 6, 16  # the minimum and maximum; twice that for queries, which gain nothing in return
_WANTED_RECALL = 0.95


def most_probes(space: Vectors) -> int:
    return PROBES[1] * (1 if space.symmetric else 2)


def probes_needed(space: Vectors, own: np.ndarray, theirs: np.ndarray) -> int:
    """Return the fewest probes that bring a sample the wanted share of its neighbors.

    The sample's probes are `own` (m, p), and those of its true neighbors `theirs` (m, k, p). Only
    in a fitted space do their later ones count.
    """
    meets = own[:, None] == theirs[:, :, :1]
    if space.symmetric:
        meets |= theirs == own[:, None, :1]
    recalls = np.logical_or.accumulate(meets, axis=2).mean((0, 1))
    return max(PROBES[0] * (1 if space.symmetric else 2), 1 + (recalls < _WANTED_RECALL).sum())


def scan(
    space: Vectors, k: int, probes: np.ndarray, assignments: np.ndarray, storage: torch.device
) -> Lists:
    """Compare each row with the members of its `probes`, given each column's list."""
    work, n = space.work, space.n_rows
    n_lists = max(probes.max(), assignments.max()) + 1
    members = Groups.inverting(assignments[:, None], n_lists)
    by_first_probe = Groups.inverting(probes[:, :1], n_lists)

    best = TopK(n, k, torch.float32, work, storage)
    item_bytes = space.item_bytes + 48 * k
    for batch in batches(work, by_first_probe, members, item_bytes, "own IVF lists"):
        keep_smallest(best, batch, score_batch(space, batch, without_self=space.symmetric))
    mutual = torch.from_numpy(probes).to(storage) if space.symmetric else None
    by_later_probe = Groups.inverting(probes[:, 1:], n_lists)
    for batch in batches(work, by_later_probe, members, space.item_bytes, "neighbors"):
        offer_better(best, batch, score_batch(space, batch), mutual)
    del mutual, by_later_probe
    return _rerank(space, best, by_first_probe.items)


def score_batch(space: Vectors, batch: Batch, *, without_self: bool = False) -> Tensor:
    """Return the squared distances (b, r, c) between the rows and columns of `batch`."""
    sides = (
        (space.row_points, space.stored_rows(batch.rows.indices.flatten())),
        (space.col_points, space.stored_cols(batch.cols.indices.flatten())),
    )
    rows, cols = (points.exact(index) for points, index in sides)
    lifts = tuple(None if p.zero_norm is None else take(p.zero_norm, index) for p, index in sides)
    tile = squared_distances(space.work, batch, rows, cols, lifts)
    if without_self:
        tile.masked_fill_(batch.rows.indices[:, :, None] == batch.cols.indices[:, None], torch.inf)
    return tile


def offer_better(best: TopK, batch: Batch, tile: Tensor, probes: Tensor | None) -> None:
    """Offer the scores that improve a row's top k and, given all rows' `probes`, a column's."""
    _, height, width = tile.shape
    rows, cols = batch.rows.indices.flatten(), batch.cols.indices.flatten()
    row_bounds = best.bounds(rows).view(-1, height)
    col_bounds = None if probes is None else best.bounds(cols).view(-1, width)
    if probes is not None:
        row_lists = take(probes[:, 0], rows).to(tile.device)
        col_probes = take(probes, cols).to(tile.device)
    for positions in indices_below(tile, row_bounds, col_bounds).split(best.capacity // 2):
        scores = take(tile.view(-1), positions)
        down = (
            positions.int() if tile.numel() < 2**31 else positions
        ) // width  # int32 divides faster
        across = positions - down * width
        if len(tile) > 1:
            across += down // height * width
        at, to = take(rows, down), take(cols, across)
        useful = true_indices(scores < take(row_bounds.view(-1), down))
        best.offer(take(at, useful), take(scores, useful), take(to, useful))
        if col_bounds is not None:  # a column that probes the row's list finds the pair itself
            apart = take(col_probes, across).sub_(take(row_lists, down)[:, None]).abs_().amin(1)
            useful = true_indices((apart > 0) & (scores < take(col_bounds.view(-1), across)))
            best.offer(take(to, useful), take(scores, useful), take(at, useful))


def _rerank(space: Vectors, best: TopK, order: np.ndarray) -> Lists:
    """Recompute the distances from differences, by IVF list. Missing neighbors stay infinite."""
    work, (scores, indices) = space.work, best.finish()
    lists = Lists(scores.to(space.dtype), indices)
    for part in work.slices(len(order), 256 * best.width, "distances"):
        rows = work.upload(order[part], torch.int64)
        columns = take(indices, rows).to(work.device).clamp_(max=space.n_cols - 1)
        missing = take(scores, rows).to(work.device).isinf()
        distances = space.exact_pairs(rows, columns).masked_fill_(missing, torch.inf)
        lists.put(rows, ordered(distances, columns, best.width))
    return lists
