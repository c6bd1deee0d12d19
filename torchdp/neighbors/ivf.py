"""Approximate nearest neighbors: an inverted file index (IVF), searched by batched products.

An IVF list holds the columns nearest to one center. `Lists` are the rows' neighbor lists.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.neighbors import ivf_blocks
from torchdp.neighbors.exact import nearest_others
from torchdp.neighbors.ivf_batches import Batch, Groups, batches, squared_distances
from torchdp.neighbors.ivf_quantizer import Quantizer, draw_training_rows, keep_smallest
from torchdp.neighbors.lists import Lists, ordered
from torchdp.neighbors.topk import TopK, indices_below
from torchdp.space.base import take, true_indices
from torchdp.space.vectors import Vectors

_LIST_ROWS = 192  # enough columns that a product repays gathering its rows
_LIST_ROWS_PER_NEIGHBOR = 4
MAX_LIST_FACTOR = 8  # times the usual size; only copies of a row make larger ones
PROBES = 6, 16  # the minimum and maximum; twice that for queries, which gain nothing in return
_WANTED_RECALL = 0.95
SAMPLE_ROWS = 256


def approximate_neighbors(
    space: Vectors, k: int, rng: np.random.Generator, storage: torch.device
) -> tuple[Lists, float]:
    """Return about the `k` nearest columns of each row, on `storage`, and the recall on a sample.

    Columns are grouped into IVF lists of a fixed size, and each row is compared with the members of
    its nearest few lists, so a row costs the same whatever their number. In a fitted space self is
    left out, and each distance is offered to both of its ends: i finds j if either probes the list
    of the other. The true neighbors of a sample of rows decide how many lists are probed.
    Distances are exact; it is only that a row may miss some neighbors.

    Rows on a device with tensor cores take `torchdp.neighbors.ivf_blocks` instead, if float16
    resolves their neighbors.
    """
    sample, truth = sampled_truth(space, k, rng)
    rows = space.work.upload(sample)

    def recall(lists: Lists) -> float:
        found = take(lists.distances, rows).to(rows.device)
        within = found <= truth.distances[:, -1:] * (1 + 1e-6)  # a tie is as good
        return int(within.sum()) / within.numel()

    if ivf_blocks.suits(space, storage) and ivf_blocks.resolves(space, rows, truth):
        lists = ivf_blocks.search_all_pairs(space, k)
        if lists is None or recall(lists) < ivf_blocks.WANTED_RECALL:
            del lists
            count = list_count(space, k)
            drawn = space.work.upload(draw_training_rows(space.n_cols, count, rng))
            lists = ivf_blocks.search_lists(space, k, drawn[:count], drawn, rows, truth)
    else:
        probes, assignments = _route(space, k, rng)
        probes = probes[:, : probes_needed(space, probes, assignments, sample, truth)].copy()
        best, order = scan(space, k, probes, assignments, storage)
        del probes
        lists = rerank(space, best, order)
    return _complete(space, lists), recall(lists)


def sampled_truth(space: Vectors, k: int, rng: np.random.Generator) -> tuple[np.ndarray, Lists]:
    """Return a sample of rows, and their exact neighbors."""
    sample = np.sort(rng.choice(space.n_rows, min(space.n_rows, SAMPLE_ROWS), replace=False))
    return sample, nearest_others(space, space.work.upload(sample), k)


def scan(
    space: Vectors, k: int, probes: np.ndarray, assignments: np.ndarray, storage: torch.device
) -> tuple[TopK, np.ndarray]:
    """Compare each row with the members of its `probes`. Also returns the rows, by IVF list."""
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
    return best, by_first_probe.items


def list_size(k: int) -> int:
    """The mean number of columns in an IVF list."""
    return max(_LIST_ROWS, _LIST_ROWS_PER_NEIGHBOR * k)


def list_count(space: Vectors, k: int) -> int:
    return max(1, space.n_cols // list_size(k))


def _route(space: Vectors, k: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the lists that each row probes (n_rows, p), nearest first, and each column's list."""
    columns, n_lists = space if space.symmetric else space.among_columns(), list_count(space, k)
    quantizer = Quantizer.train(columns, n_lists, rng)
    probes = quantizer.nearest(space, min(n_lists, PROBES[1] * (1 if space.symmetric else 2)))
    assignments = (probes if space.symmetric else quantizer.nearest(columns, 1))[:, 0]
    sizes = np.bincount(assignments, minlength=n_lists)
    pieces = sizes // (MAX_LIST_FACTOR * list_size(k)) + 1
    if pieces.max() == 1:
        return probes, assignments
    pieces = pieces.astype(np.int32)
    first = pieces.cumsum(dtype=np.int32) - pieces

    def to_pieces(chosen: np.ndarray) -> np.ndarray:
        return (
            first[chosen]
            + rng.integers(2**30, size=(len(chosen), 1), dtype=np.int32) % pieces[chosen]
        )

    probes = to_pieces(probes)
    return probes, probes[:, 0] if space.symmetric else to_pieces(assignments[:, None])[:, 0]


def probes_needed(
    space: Vectors, probes: np.ndarray, assignments: np.ndarray, sample: np.ndarray, lists: Lists
) -> int:
    """Return the fewest probes that bring the sample the wanted share of its neighbors."""
    truth = to_host(lists.indices)
    meets = probes[sample, None, :] == assignments[truth, None]
    if space.symmetric:
        meets |= probes[truth] == assignments[sample, None, None]
    recalls = np.logical_or.accumulate(meets, axis=2).mean((0, 1))
    return max(PROBES[0] * (1 if space.symmetric else 2), 1 + (recalls < _WANTED_RECALL).sum())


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


def rerank(space: Vectors, best: TopK, order: np.ndarray) -> Lists:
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


def _complete(space: Vectors, lists: Lists) -> Lists:
    """Search in full for the rows that met too few columns."""
    work, k = space.work, lists.indices.shape[1]
    lacking = true_indices(~lists.distances[:, -1].isfinite())
    for part in work.slices(len(lacking), 256 * k):
        rows = work.upload(lacking[part])
        lists.put(rows, nearest_others(space, rows, k))
    return lists
