"""Approximate nearest neighbors: the outline of the search by an inverted file index (IVF).

An IVF list holds the columns nearest to one center. `Lists` are the rows' neighbor lists. The rows
meet the lists' members in one of two scans, `ivf_float32` or `ivf_half`. Ranks take the same steps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.neighbors import ivf_float32, ivf_half
from torchdp.neighbors.exact import nearest_others
from torchdp.neighbors.ivf_quantizer import Quantizer
from torchdp.neighbors.lists import Lists
from torchdp.space.assign import roughly_nearest
from torchdp.space.base import take, true_indices
from torchdp.space.vectors import Vectors

_LIST_ROWS = 192  # enough columns that a product repays gathering its rows
_LIST_ROWS_PER_NEIGHBOR = 4
_MAX_LIST_FACTOR = 8  # times the usual size; only copies of a row make larger ones
_SAMPLE_ROWS = 256


class Sample(NamedTuple):
    """Some rows, and their exact neighbors."""

    rows: Tensor
    truth: Lists

    @classmethod
    def draw(cls, space: Vectors, k: int, rng: np.random.Generator) -> Sample:
        drawn = rng.choice(space.n_rows, min(space.n_rows, _SAMPLE_ROWS), replace=False)
        rows = space.work.upload(np.sort(drawn))
        return cls(rows, nearest_others(space, rows, k))

    def recall(self, distances: Tensor) -> float:
        """Return the share of their neighbors that rows with these `distances` have found."""
        last = self.truth.distances[:, -1:]
        within = distances.to(last.device) <= last * (1 + 1e-6)  # a tie is as good
        return int(within.sum()) / within.numel()


class Routes(NamedTuple):
    """Who meets whom, for the rows and columns that this process holds."""

    probes: np.ndarray  # (n_rows, p) each row's lists, nearest first
    assigned: np.ndarray  # (n_cols, 1) each column's list
    sizes: np.ndarray  # (n_lists,) the columns in each list, on all ranks
    n_blocks: int  # how many blocks of its lists a row meets in float16; 0 in float32


def approximate_neighbors(
    space: Vectors, k: int, rng: np.random.Generator, storage: torch.device
) -> tuple[Lists, float]:
    """Return about the `k` nearest columns of each row, on `storage`, and the recall on a sample.

    Columns are grouped into IVF lists of a fixed size, and each row is compared with the members of
    its nearest few lists, so a row costs the same whatever their number. In a fitted space self is
    left out. The true neighbors of a sample of rows decide how many lists are probed.
    Distances are exact; it is only that a row may miss some neighbors.
    """
    sample = Sample.draw(space, k, rng)
    in_half = storage == space.work.device and ivf_half.suits(space)
    in_half = in_half and ivf_half.resolves(space, *sample)
    lists = ivf_half.search_all_pairs(space, k) if in_half else None
    if lists is not None:
        recall = sample.recall(take(lists.distances, sample.rows))
        if recall >= ivf_half.WANTED_RECALL:
            return _complete(space, lists), recall
    del lists
    quantizer = Quantizer.train(_columns(space), list_count(space, k), rng, in_half)
    if in_half:
        lists = _scan_on_device(quantizer, space, k, sample)
    else:
        probes, assigned, _, _ = route(quantizer, space, k, sample)
        lists = ivf_float32.scan(space, k, probes, assigned[:, 0], storage)
    lists = _complete(space, lists)
    return lists, sample.recall(take(lists.distances, sample.rows))


def list_count(space: Vectors, k: int) -> int:
    return max(1, space.n_cols // _list_size(k))


def route(quantizer: Quantizer, space: Vectors, k: int, sample: Sample) -> Routes:
    """Find the lists that each row probes, as many as the `sample` shows to be needed.

    The sample goes first, so that all other rows select no more lists than they use.
    """
    columns, count, in_half = _columns(space), len(quantizer.centers), bool(quantizer.half_scale)
    most = min(count, ivf_half.PROBED_LISTS[1] if in_half else ivf_float32.most_probes(space))
    rows, truth = to_host(sample.rows), to_host(sample.truth.indices)
    own = _lists_of(quantizer, space, rows, most)
    theirs = _lists_of(quantizer, columns, truth, most if space.symmetric and not in_half else 1)

    def needed() -> int:
        return most if in_half else min(most, ivf_float32.probes_needed(space, own, theirs))

    probes = quantizer.nearest(space, needed())
    assigned = probes[:, :1].copy() if space.symmetric else quantizer.nearest(columns, 1)
    sizes = quantizer.sizes(columns, assigned, count)
    pieces = (sizes // (_MAX_LIST_FACTOR * _list_size(k)) + 1).astype(np.int32)
    if pieces.max() > 1:
        own, theirs = _to_pieces(own, pieces, rows), _to_pieces(theirs, pieces, truth)
        if needed() > probes.shape[1]:
            probes = quantizer.nearest(space, needed())
        probes = _to_pieces(probes, pieces, quantizer.positions(space))
        assigned = _to_pieces(assigned, pieces, quantizer.positions(columns))
        sizes = quantizer.sizes(columns, assigned, int(pieces.sum()))
    if not in_half:
        return Routes(probes, assigned, sizes, 0)
    counts = ivf_half.block_counts(sizes)
    n_blocks = ivf_half.blocks_needed(space, len(sizes), own, counts[own], theirs[:, :, 0])
    before = np.zeros(len(probes), np.int64)
    for lists in probes.T:  # a list past a row's last block gives way to its first, read by then
        unread = before >= n_blocks
        before += counts[lists]
        lists[unread] = probes[unread, 0]
    return Routes(probes, assigned, sizes, n_blocks)


def _lists_of(quantizer: Quantizer, space: Vectors, rows: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` nearest lists of a few `rows`, on a new last axis."""
    distinct, places = np.unique(rows, return_inverse=True)
    some = space.select(space.work.upload(distinct))
    return quantizer.lines(some, quantizer.nearest(some, count), places.reshape(rows.shape))


def _scan_on_device(quantizer: Quantizer, space: Vectors, k: int, sample: Sample) -> Lists:
    """`route` and scan in float16, a tile at a time, so that no row's probes are kept."""
    work, n_lists = space.work, len(quantizer.centers)
    assigned = roughly_nearest(space.among_columns(), quantizer.centers).int()
    members, most = ivf_half.Blocks.of(assigned, n_lists), min(n_lists, ivf_half.PROBED_LISTS[1])
    own = quantizer.nearest_in_half(space.half_queries(sample.rows), most, work)
    known = to_host(torch.cat([own, members.counts[own], assigned[sample.truth.indices]], 1).int())
    n_blocks = ivf_half.blocks_needed(space, n_lists, *np.split(known, [most, 2 * most], 1))
    del assigned

    def probes(rows: slice, queries: Tensor) -> Tensor:
        return quantizer.nearest_in_half(queries, min(most, n_blocks), work)

    return ivf_half.scan(space, k, probes, members, n_blocks)


def _columns(space: Vectors) -> Vectors:
    return space if space.symmetric else space.among_columns()


def _list_size(k: int) -> int:
    """The mean number of columns in an IVF list."""
    return max(_LIST_ROWS, _LIST_ROWS_PER_NEIGHBOR * k)


def _to_pieces(lists: np.ndarray, pieces: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Replace the `lists` (..., p) of the `rows` by one of each list's `pieces`."""
    draws = ((rows * 2654435761) % 2**32 >> 8).astype(np.int32)  # Knuth's hash
    return (pieces.cumsum(dtype=np.int32) - pieces)[lists] + draws[..., None] % pieces[lists]


def _complete(space: Vectors, lists: Lists) -> Lists:
    """Search in full for the rows that met too few columns."""
    work, k = space.work, lists.indices.shape[1]
    lacking = true_indices(~(lists.distances[:, -1] < torch.inf))
    for part in work.slices(len(lacking), 256 * k):
        rows = work.upload(lacking[part])
        lists.put(rows, nearest_others(space, rows, k))
    return lists
