"""The approximate search on tensor cores: IVF in a few large batches of fixed shape.

Each list is cut into blocks of equal size, and each row visits the same number of blocks: those of
its nearest lists. All of a row's scores then form one row of a table, from which it is selected
once. Every shape is known beforehand, so the host never waits inside a loop.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.kernels import dispatch
from torchdp.neighbors.lists import Lists, ordered, without_self
from torchdp.neighbors.topk import smallest
from torchdp.space import half
from torchdp.space.assign import roughly_nearest
from torchdp.space.base import take
from torchdp.space.lloyd import cluster_means
from torchdp.space.vectors import Vectors

#: The share of the sample's neighbors to find. It is above the CPU's, since a card affords it.
WANTED_RECALL = 0.97

_BLOCK = 128
_PROBED_LISTS = 8, 32  # about the fewest and the most that a row visits
_SPARE = 9  # candidates beyond k, for the rounding of their scores
_BINS = 4096
_MAX_ALL_PAIRS = 2**32  # up to here one pass over all pairs is quicker than building lists
_MAX_COLUMNS = 2**24
_MIN_TILE_BYTES = 2**24
_RESOLUTION = 4  # times the error bound, at which a squared distance is ranked well enough


class Blocks(NamedTuple):
    """Items with the same key, in rows of equal length."""

    items: Tensor  # (b, size) int32, padded with -1; the last row is empty
    keys: Tensor  # (b,) of each row
    first: Tensor  # (n_keys,) each key's first row
    counts: Tensor  # (n_keys,) and how many it has
    row_of: Tensor  # (n,) each item's row

    @classmethod
    def of(cls, keys: Tensor, n_keys: int, size: int) -> Blocks:
        """Group ``range(len(keys))`` by int32 `keys`, into as many rows as they could need."""
        n, device = len(keys), keys.device
        keys, order = keys.sort(stable=True)
        starts = torch.searchsorted(keys, torch.arange(n_keys + 1, dtype=keys.dtype, device=device))
        counts = starts.diff().add_(size - 1).div_(size, rounding_mode="floor")
        first = counts.cumsum(0).sub_(counts)
        slots = take(first * size - starts[:-1], keys).add_(torch.arange(n, device=device))
        n_rows = n // size + min(n, n_keys) + 1
        items = torch.full((n_rows * size,), -1, dtype=torch.int32, device=device)
        items.scatter_(0, slots, order.int())
        rows = slots.div_(size, rounding_mode="floor")
        row_keys = rows.new_zeros(n_rows).scatter_(0, rows, keys.long())
        row_of = torch.empty_like(rows).scatter_(0, order, rows)
        return cls(items.view(n_rows, size), row_keys, first, counts, row_of)


def suits(space: Vectors, storage: torch.device) -> bool:
    """Whether the columns and the lists are on a device with tensor cores, and the job is large."""
    work, at_hand = space.work, not space.col_points.streamed and storage == space.work.device
    # Each row meets every center, so the work grows as the square of the rows.
    affordable = space.n_cols <= _MAX_COLUMNS and work.tile_bytes >= _MIN_TILE_BYTES
    large = half.suits(space.n_rows, space.n_cols, space.d)
    return half.has_tensor_cores(work.device) and at_hand and affordable and large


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
        _rerank(space, rows, columns.masked_fill_(columns >= space.n_cols, -1), lists)
    return lists


def search_lists(
    space: Vectors, k: int, starts: Tensor, training: Tensor, sample: Tensor, truth: Lists
) -> Lists:
    """Search lists whose centers start at the columns `starts` and learn from those in `training`.

    The `truth` about the rows `sample` decides how many blocks a row visits. A row that meets too
    few columns ends in infinite distances.
    """
    work, columns = space.work, space.among_columns()
    centers = _train(columns.select(training), columns.centered(starts))
    members = Blocks.of(roughly_nearest(columns, centers).int(), len(centers), _BLOCK)
    lifted = half.lift(centers, space.frame.half_scale, step=8)
    n_probes = _probes_needed(space, lifted, members, sample, truth)
    stored = space.stored_cols(members.items.clamp(min=0))
    assert isinstance(stored, Tensor)
    stored = torch.where(members.items < 0, members.items, stored.int())

    width = min(k + space.fitted + _SPARE, n_probes * _BLOCK)
    lists = Lists.empty(space.n_rows, k, space.dtype, work.device)
    row_bytes = n_probes * (2 * _BLOCK + 64) + 2 * half.width(space.d)
    for rows in work.slices(space.n_rows, row_bytes + 128 * width, "neighbors"):
        queries = space.half_queries(rows)
        probes = _route(queries, lifted, members, n_probes, work)
        table = _scan(space, queries, probes, stored)
        scores, positions = smallest(table.view(len(queries), -1), width)
        del table
        slots = probes.gather(1, positions // _BLOCK).mul_(_BLOCK).add_(positions % _BLOCK)
        found = members.items.take(slots).long().masked_fill_(scores.isinf(), -1)
        _rerank(space, rows, found, lists)
    return lists


def _train(rows: Vectors, centers: Tensor, steps: int = 3) -> Tensor:
    for _ in range(steps):
        means, sizes = cluster_means(rows, roughly_nearest(rows, centers), len(centers))
        centers = torch.where(sizes[:, None] > 0, means, centers)
    return centers


def _route(
    queries: Tensor, lifted: Tensor, members: Blocks, n_probes: int, work: Workspace
) -> Tensor:
    """Return the first `n_probes` blocks of each query's nearest lists; the empty one pads."""
    n_lists, count, parts = len(members.counts), min(_PROBED_LISTS[1], n_probes), []
    for part in work.slices(len(queries), 3 * len(lifted) + 400 * count):
        parts.append(smallest((queries[part] @ lifted.T)[:, :n_lists], count))
    scores, lists = (torch.cat(each) for each in zip(*parts))
    lists = ordered(scores.float(), lists, lists.shape[1]).indices
    counts = members.counts[lists]
    ends = counts.cumsum(1)
    steps = torch.arange(n_probes, device=queries.device).repeat(len(queries), 1)
    at = torch.searchsorted(ends, steps, right=True).clamp_(max=lists.shape[1] - 1)
    blocks = members.first[lists].add_(counts).sub_(ends).gather(1, at).add_(steps)
    return blocks.masked_fill_(steps >= ends[:, -1:], len(members.items) - 1)


def _probes_needed(
    space: Vectors, lifted: Tensor, members: Blocks, sample: Tensor, truth: Lists
) -> int:
    """Return the fewest blocks that bring the sample the wanted share of its neighbors."""
    per_list = space.n_cols / len(members.counts) / _BLOCK + 0.5
    low, high = (min(round(each * per_list), len(members.items)) for each in _PROBED_LISTS)
    probes = _route(space.half_queries(sample), lifted, members, high, space.work)
    wanted = members.row_of[truth.indices].sort(1).values
    met = torch.searchsorted(wanted, probes, right=True) - torch.searchsorted(wanted, probes)
    recalls = np.cumsum(to_host(met.sum(0))) / wanted.numel()
    return int(np.clip(1 + np.count_nonzero(recalls < WANTED_RECALL), low, high))


def _scan(space: Vectors, queries: Tensor, probes: Tensor, members: Tensor) -> Tensor:
    """Return the scores (m p, block) of `queries` with the `members` of their `probes` (m, p)."""
    work, points, n_probes = space.work, space.col_points, probes.shape[1]
    visits = Blocks.of(probes.flatten().int(), len(members), _BLOCK)
    if points.source is not None and points.zero_norm is None and space.takes_kernel("ivf_scan"):
        tables = queries, visits.items, visits.keys, members, n_probes
        frame = points.source, points.center, space.frame.half_scale
        if (table := dispatch.fused("ivf_scan", work.device, *tables, *frame)) is not None:
            return table
    table = queries.new_empty(probes.numel() + 1, _BLOCK)  # padding goes to the last row
    targets = visits.items.long().remainder_(len(table))
    asking = (targets // n_probes).clamp_(max=len(queries) - 1)
    listed = take(members, visits.keys)
    missing, listed = listed[:, None] < 0, listed.clamp_(min=0)
    block_bytes = _BLOCK * (4 * queries.shape[1] + points.half_bytes + 2 * _BLOCK)
    for part in work.slices(len(targets), 2 * block_bytes):
        lifted = points.half(listed[part].flatten()).unflatten(0, (-1, _BLOCK))
        scores = (queries[asking[part]] @ lifted.mT).masked_fill_(missing[part], torch.inf)
        table.index_copy_(0, targets[part].flatten(), scores.view(-1, _BLOCK))
        del lifted, scores
    return table[:-1]


def _rerank(space: Vectors, rows: slice, columns: Tensor, lists: Lists) -> None:
    """Store the nearest of each row's `columns`, which pad with -1, by exact distance."""
    own, k = space.numbers(rows), lists.indices.shape[1]
    distances = space.exact_pairs(own, columns.clamp(min=0)).masked_fill_(columns < 0, torch.inf)
    nearest = ordered(distances, columns.clamp_(min=0), k + space.fitted)
    lists.put(rows, without_self(nearest, own) if space.fitted else nearest)
