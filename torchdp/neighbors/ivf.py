"""Approximate nearest neighbors: inverted lists, searched by batched matrix products."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.neighbors import ivf_blocks
from torchdp.neighbors.exact import nearest_others
from torchdp.neighbors.ivf_batches import Batch, Groups, batches, squared_gaps
from torchdp.neighbors.ivf_centers import Cells, draw_training_rows, keep_least
from torchdp.neighbors.lists import Lists, ordered
from torchdp.neighbors.topk import TopK, places_below
from torchdp.space.base import take, true_indices
from torchdp.space.vectors import Vectors

_CELL_ROWS = 192  # enough columns that a product repays gathering its rows
_CELL_ROWS_PER_NEIGHBOR = 4
_LARGEST_CELL = 8  # times the usual size; only copies of a row make larger ones
_PROBES = 6, 16  # the least and the most; twice that for queries, which gain nothing in return
_WANTED_RECALL = 0.95
SAMPLE_ROWS = 256


def approximate_neighbors(
    space: Vectors, k: int, rng: np.random.Generator, home: torch.device
) -> tuple[Lists, float]:
    """Return about the `k` nearest columns of each row, on `home`, and the recall on a sample.

    Columns are grouped into cells of a fixed size, and each row is compared with the members of
    its nearest few cells, so a row costs the same whatever their number. In a fitted space self is
    left out, and each distance is offered to both of its ends: i finds j if either probes the cell
    of the other. The true neighbors of a sample of rows decide how many cells are probed.
    Distances are exact; it is only that a list may miss some neighbors.

    Rows on a device with tensor cores take `torchdp.neighbors.ivf_blocks` instead, if float16
    resolves their neighbors.
    """
    sample, truth = _sampled_truth(space, k, rng)
    rows = space.work.upload(sample)

    def recall(lists: Lists) -> float:
        found = take(lists.distances, rows).to(rows.device)
        within = found <= truth.distances[:, -1:] * (1 + 1e-6)  # a tie is as good
        return int(within.sum()) / within.numel()

    if ivf_blocks.suits(space, home) and ivf_blocks.resolves(space, rows, truth):
        lists = ivf_blocks.search_all_pairs(space, k)
        if lists is None or recall(lists) < ivf_blocks.WANTED_RECALL:
            del lists
            count = _cell_count(space, k)
            drawn = space.work.upload(draw_training_rows(space.n_cols, count, rng))
            lists = ivf_blocks.search_lists(space, k, drawn[:count], drawn, rows, truth)
    else:
        probes, owners = _route(space, k, rng, None)
        probes = probes[:, : _probes_needed(space, probes, owners, sample, truth)].copy()
        best, order = _scan(space, k, probes, owners, home)
        del probes
        lists = _rerank(space, best, order)
    return _complete(space, lists), recall(lists)


class Catalog:
    """The cells of some columns, for queries that arrive in batches of like rows."""

    def __init__(self, columns: Vectors, k: int, rng: np.random.Generator) -> None:
        self.cells, self._rng, self._n_probes = _train(columns, k, rng), rng, 0
        self.owners = self.cells.nearest(columns, 1)[:, 0]

    def search(self, space: Vectors, k: int) -> Lists:
        """Search a space with these columns. The first batch decides how many cells are probed."""
        probes, owners = _route(space, k, self._rng, self)
        if not self._n_probes:
            sample, truth = _sampled_truth(space, k, self._rng)
            self._n_probes = _probes_needed(space, probes, owners, sample, truth)
        probes = probes[:, : self._n_probes].copy()
        return _complete(space, _rerank(space, *_scan(space, k, probes, owners, space.work.device)))


def _sampled_truth(space: Vectors, k: int, rng: np.random.Generator) -> tuple[np.ndarray, Lists]:
    sample = np.sort(rng.choice(space.n_rows, min(space.n_rows, SAMPLE_ROWS), replace=False))
    return sample, nearest_others(space, space.work.upload(sample), k)


def _scan(
    space: Vectors, k: int, probes: np.ndarray, owners: np.ndarray, home: torch.device
) -> tuple[TopK, np.ndarray]:
    """Compare each row with the members of its `probes`. Also returns the rows, cell by cell."""
    work, n = space.work, space.n_rows
    n_cells = max(probes.max(), owners.max()) + 1
    members = Groups.inverting(owners[:, None], n_cells)
    residents = Groups.inverting(probes[:, :1], n_cells)

    best = TopK(n, k, torch.float32, work, home)
    item_bytes = space.item_bytes + 48 * k
    for batch in batches(work, residents, members, item_bytes, "own cells"):
        keep_least(best, batch, _tile(space, batch, without_self=space.symmetric))
    mutual = torch.from_numpy(probes).to(home) if space.symmetric else None
    visitors = Groups.inverting(probes[:, 1:], n_cells)
    for batch in batches(work, visitors, members, space.item_bytes, "neighbors"):
        _keep_better(best, batch, _tile(space, batch), mutual)
    return best, residents.items


def _cell_size(k: int) -> int:
    return max(_CELL_ROWS, _CELL_ROWS_PER_NEIGHBOR * k)


def _cell_count(space: Vectors, k: int) -> int:
    return max(1, space.n_cols // _cell_size(k))


def _train(columns: Vectors, k: int, rng: np.random.Generator) -> Cells:
    return Cells.train(columns, _cell_count(columns, k), rng)


def _route(
    space: Vectors, k: int, rng: np.random.Generator, catalog: Catalog | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's cells (n_rows, p), nearest first, and each column's own (n_cols,)."""
    if space.symmetric:
        cells = _train(space, k, rng)
        probes = cells.nearest(space, min(len(cells.centers), _PROBES[1]))
        owners = probes[:, 0]
    else:
        catalog = catalog or Catalog(space.among_columns(), k, rng)
        cells, owners = catalog.cells, catalog.owners
        probes = cells.nearest(space, min(len(cells.centers), 2 * _PROBES[1]))
    sizes = np.bincount(owners, minlength=len(cells.centers))
    pieces = sizes // (_LARGEST_CELL * _cell_size(k)) + 1
    if pieces.max() == 1:
        return probes, owners
    pieces = pieces.astype(np.int32)
    first = pieces.cumsum(dtype=np.int32) - pieces

    def to_pieces(chosen: np.ndarray) -> np.ndarray:
        return (
            first[chosen]
            + rng.integers(2**30, size=(len(chosen), 1), dtype=np.int32) % pieces[chosen]
        )

    probes = to_pieces(probes)
    return probes, probes[:, 0] if space.symmetric else to_pieces(owners[:, None])[:, 0]


def _probes_needed(
    space: Vectors, probes: np.ndarray, owners: np.ndarray, sample: np.ndarray, lists: Lists
) -> int:
    """Return the fewest probes that bring the sample the wanted share of its neighbors."""
    truth = to_host(lists.indices)
    meets = probes[sample, None, :] == owners[truth, None]
    if space.symmetric:
        meets |= probes[truth] == owners[sample, None, None]
    recalls = np.logical_or.accumulate(meets, axis=2).mean((0, 1))
    return max(_PROBES[0] * (1 if space.symmetric else 2), 1 + (recalls < _WANTED_RECALL).sum())


def _tile(space: Vectors, batch: Batch, *, without_self: bool = False) -> Tensor:
    sides = (
        (space.row_points, space.stored_rows(batch.rows.numbers.flatten())),
        (space.col_points, space.stored_cols(batch.cols.numbers.flatten())),
    )
    rows, cols = (points.exact(index) for points, index in sides)
    lifts = tuple(None if p.zero_norm is None else take(p.zero_norm, index) for p, index in sides)
    tile = squared_gaps(space.work, batch, rows, cols, lifts)
    if without_self:
        tile.masked_fill_(batch.rows.numbers[:, :, None] == batch.cols.numbers[:, None], torch.inf)
    return tile


def _keep_better(best: TopK, batch: Batch, tile: Tensor, probes: Tensor | None) -> None:
    """Offer the scores that improve a row's list and, given all rows' `probes`, a column's."""
    _, height, width = tile.shape
    rows, cols = batch.rows.numbers.flatten(), batch.cols.numbers.flatten()
    row_bounds = best.bounds(rows).view(-1, height)
    col_bounds = None if probes is None else best.bounds(cols).view(-1, width)
    if probes is not None:
        row_cells = take(probes[:, 0], rows).to(tile.device)
        col_probes = take(probes, cols).to(tile.device)
    for places in places_below(tile, row_bounds, col_bounds).split(best.capacity // 2):
        scores = take(tile.view(-1), places)
        down = (places.int() if tile.numel() < 2**31 else places) // width  # int32 divides faster
        across = places - down * width
        if len(tile) > 1:
            across += down // height * width
        at, to = take(rows, down), take(cols, across)
        useful = true_indices(scores < take(row_bounds.view(-1), down))
        best.offer(take(at, useful), take(scores, useful), take(to, useful))
        if col_bounds is not None:  # a column that probes the row's cell finds the pair itself
            apart = take(col_probes, across).sub_(take(row_cells, down)[:, None]).abs_().amin(1)
            useful = true_indices((apart > 0) & (scores < take(col_bounds.view(-1), across)))
            best.offer(take(to, useful), take(scores, useful), take(at, useful))


def _rerank(space: Vectors, best: TopK, order: np.ndarray) -> Lists:
    """Redo the distances from differences, cell by cell. Short lists keep their infinite end."""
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
