"""The IVF scan on tensor cores: a few large batches of fixed shape, in float16.

Each list is cut into blocks of equal size, and each row visits the same number of blocks: those of
its nearest lists. All of a row's scores then form one row of a table, from which it is selected
once. Every shape is known beforehand, so the host never waits inside a loop.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.kernels import dispatch
from torchdp.neighbors.lists import Lists, ordered
from torchdp.neighbors.topk import smallest
from torchdp.space import half
from torchdp.space.base import take
from torchdp.space.vectors import Vectors

#: The share of the sample's neighbors to find. It is above the CPU's, since a card affords it.
WANTED_RECALL = 0.97
#: About the fewest and the most lists that a row visits.
PROBED_LISTS = 8, 32

_BLOCK = 128
_SPARE = 9  # candidates beyond k, for the rounding of their scores
_BINS = 4096
_MAX_ALL_PAIRS = 2**32  # up to here one pass over all pairs is quicker than building lists
_MAX_COLUMNS = 2**25
_MIN_TILE_BYTES = 2**24
_RESOLUTION = 4  # times the error bound, at which a squared distance is ranked well enough


class Blocks(NamedTuple):
    """Items with the same key, in rising order, in rows of equal length."""

    items: Tensor  # (b, size) int32, padded with -1; the last row is empty
    keys: Tensor  # (b,) of each row
    first: Tensor  # (n_keys,) each key's first row
    counts: Tensor  # (n_keys,) and how many it has

    @classmethod
    def of(cls, keys: Tensor, n_keys: int) -> Blocks:
        """Group ``range(len(keys))`` by int32 `keys`, into as many rows as they could need."""
        n, device = len(keys), keys.device
        keys, order = keys.sort(stable=True)
        starts = torch.searchsorted(keys, torch.arange(n_keys + 1, dtype=keys.dtype, device=device))
        counts = starts.diff().add_(_BLOCK - 1).div_(_BLOCK, rounding_mode="floor")
        first = counts.cumsum(0).sub_(counts)
        gaps = torch.sub(starts[:-1], first, alpha=_BLOCK)
        slots = torch.arange(n, device=device).sub_(take(gaps, keys))
        n_rows = n // _BLOCK + min(n, n_keys) + 1
        items = torch.full((n_rows * _BLOCK,), -1, dtype=torch.int32, device=device)
        items.scatter_(0, slots, order.int())
        row_keys = torch.searchsorted(first[1:], torch.arange(n_rows, device=device), right=True)
        return cls(items.view(n_rows, _BLOCK), row_keys, first, counts)


def block_counts(sizes: np.ndarray) -> np.ndarray:
    """Return into how many blocks lists of these `sizes` are cut."""
    return -(-sizes // _BLOCK)


def suits(space: Vectors) -> bool:
    """Whether the columns are on a device with tensor cores, and the job is large."""
    work = space.work
    # Each row meets every center, so the work grows as the square of the rows.
    affordable = space.n_cols <= _MAX_COLUMNS and work.tile_bytes >= _MIN_TILE_BYTES
    large = half.suits(space.n_rows, space.n_cols, space.d)
    at_hand = half.has_tensor_cores(work.device) and not space.col_points.streamed
    return at_hand and affordable and large


def resolves(space: Vectors, sample: Tensor, truth: Lists) -> bool:
    """Whether float16 tells the `sample`'s neighbors apart: not so in tight groups far apart."""
    lengths = torch.linalg.vector_norm(space.centered(sample), dim=1)
    fine = truth.distances[:, -1] > lengths * (_RESOLUTION * half.error(space.d)) ** 0.5
    fine &= lengths < half.RADIUS / space.frame.half_scale
    return int(fine.sum()) >= WANTED_RECALL * len(sample)


def search_all_pairs(space: Vectors, k: int) -> Lists | None:
    """Search by the fused kernel for all pairs, or return None if that is absent or too slow."""
    work, width = space.work, k + space.fitted + _SPARE
    pairs, nbytes = space.n_rows * space.n_cols, 2 * half.width(space.d) * (space.n_cols + _BINS)
    fits = nbytes <= work.tile_bytes // 2 and space.n_cols <= 1024 * _BINS
    if pairs > _MAX_ALL_PAIRS or 32 * width > min(_BINS, space.n_cols) or not fits:
        return None
    if not space.takes_kernel("all_pairs"):
        return None
    lifted = half.padded(space.half_columns(slice(0, space.n_cols)), space.d, _BINS)
    lists = Lists.empty(space.n_rows, k, space.dtype, work.device)
    for rows in work.slices(space.n_rows, 2 * (5 * _BINS + space.item_bytes), "neighbors"):
        queries = space.half_queries(rows)
        table = dispatch.fused("all_pairs", work.device, queries, lifted, _BINS)
        if table is None:
            return None
        scores, bins = smallest(table, width)
        del table
        columns = bins.add_(scores.view(torch.int32) & 1023, alpha=_BINS)
        _rerank(space, rows, columns, columns >= space.n_cols, lists)
    return lists


def blocks_needed(
    space: Vectors, n_lists: int, own: np.ndarray, counts: np.ndarray, theirs: np.ndarray
) -> int:
    """Return the fewest blocks that bring a sample the wanted share of its neighbors.

    The sample probes the lists `own` (m, p), of so many blocks `counts` (m, p). Its true neighbors
    are in the lists `theirs` (m, k), and are taken to be spread evenly over a list's blocks.
    """
    per_list = space.n_cols / n_lists / _BLOCK + 0.5
    most = space.n_cols // _BLOCK + n_lists
    low, high = (min(round(each * per_list), most) for each in PROBED_LISTS)
    shares = (own[:, :, None] == theirs[:, None]).sum(2) / np.maximum(counts, 1)
    ends = counts.cumsum(1)
    starts, ends = (np.minimum(each, high).ravel() for each in (ends - counts, ends))
    changes = [np.bincount(each, shares.ravel(), high + 1) for each in (starts, ends)]
    recalls = (changes[0] - changes[1]).cumsum().cumsum() / theirs.size
    return int(np.clip(1 + np.count_nonzero(recalls < WANTED_RECALL), low, high))


def scan(
    space: Vectors,
    k: int,
    probes: Callable[[slice, Tensor], Tensor],
    members: Blocks,
    n_blocks: int,
    *,
    all_counts: Tensor | None = None,
    storage: torch.device | None = None,
) -> Lists:
    """Compare each row with the first `n_blocks` of the `members` of its lists.

    ``probes(rows, their lifted form)`` gives those lists, nearest first. A row that meets too few
    columns ends in infinite distances. If other ranks hold some lists, `all_counts` has the number
    of blocks in each: theirs count towards `n_blocks`, and are left out.
    """
    work, stored = space.work, space.stored_cols(members.items)
    assert isinstance(stored, Tensor)
    if stored is not members.items:
        stored = torch.where(members.items < 0, members.items, stored.int())
    width = k + space.fitted + _SPARE
    lists = Lists.empty(space.n_rows, k, space.dtype, storage or work.device)
    row_bytes = n_blocks * (2 * _BLOCK + 64) + 2 * half.width(space.d)
    for rows in work.slices(space.n_rows, row_bytes + 128 * width, "neighbors"):
        queries = space.half_queries(rows)
        blocks = _first_blocks(probes(rows, queries), members, n_blocks, all_counts)
        table = _scores(space, queries, blocks, stored, sparse=all_counts is not None)
        scores, positions = smallest(table.view(len(queries), -1), width)
        del table
        slots = blocks.gather(1, positions // _BLOCK).mul_(_BLOCK).add_(positions % _BLOCK)
        _rerank(space, rows, members.items.take(slots).long(), scores == torch.inf, lists)
    return lists


def _first_blocks(lists: Tensor, members: Blocks, count: int, all_counts: Tensor | None) -> Tensor:
    """Return the first `count` blocks of each row's `lists`; the empty one pads."""
    counts = (members.counts if all_counts is None else all_counts)[lists]
    ends = counts.cumsum(1)
    steps = torch.arange(count, device=lists.device).repeat(len(lists), 1)
    at = torch.searchsorted(ends, steps, right=True).clamp_(max=lists.shape[1] - 1)
    blocks = members.first[lists].add_(counts).sub_(ends).gather(1, at).add_(steps)
    absent = steps >= ends[:, -1:]
    if all_counts is not None:
        absent |= members.counts[lists.gather(1, at)] == 0
    return blocks.masked_fill_(absent, len(members.items) - 1)


def _scores(
    space: Vectors, queries: Tensor, probes: Tensor, members: Tensor, *, sparse: bool
) -> Tensor:
    """Return the scores (m p, block) of `queries` with the `members` of their `probes` (m, p).

    If `sparse`, so many probes are of the empty block that leaving them out is worth a sync.
    """
    work, points, n_probes = space.work, space.col_points, probes.shape[1]
    visits, visited, first, _ = Blocks.of(probes.flatten().int(), len(members))
    table = queries.new_empty(probes.numel() + 1, _BLOCK)  # padding goes to the last row
    if sparse:
        table.fill_(torch.inf)
        visits = visits[: max(int(first[-1]), 1)]
    if points.source is not None and points.zero_norm is None and space.takes_kernel("ivf_scan"):
        tables = table, queries, visits, visited, members, n_probes
        frame = points.source, points.center, space.frame.half_scale
        if dispatch.fused("ivf_scan", work.device, *tables, *frame) is not None:
            return table[:-1]
    targets = visits.long().remainder_(len(table))
    asking = (targets // n_probes).clamp_(max=len(queries) - 1)
    listed = take(members, visited[: len(visits)])
    missing, listed = listed[:, None] < 0, listed.clamp_(min=0)
    block_bytes = _BLOCK * (4 * queries.shape[1] + points.half_bytes + 2 * _BLOCK)
    for part in work.slices(len(targets), 2 * block_bytes):
        lifted = points.half(listed[part].flatten()).unflatten(0, (-1, _BLOCK))
        scores = (queries[asking[part]] @ lifted.mT).masked_fill_(missing[part], torch.inf)
        table.index_copy_(0, targets[part].flatten(), scores.view(-1, _BLOCK))
        del lifted, scores
    return table[:-1]


def _rerank(space: Vectors, rows: slice, columns: Tensor, missing: Tensor, lists: Lists) -> None:
    """Store the nearest of each row's `columns`, save the `missing` ones, by exact distance."""
    own, k = space.numbers(rows), lists.indices.shape[1]
    columns.clamp_(0, space.n_cols - 1)
    if space.fitted:
        missing |= columns == own[:, None]
    distances = space.exact_pairs(own, columns).masked_fill_(missing, torch.inf)
    lists.put(rows, ordered(distances, columns, k))
