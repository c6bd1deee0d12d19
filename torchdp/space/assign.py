"""Each row's nearest center: scored by matrix products, and re-ranked from differences."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdp.core.keys import index_of, pack
from torchdp.core.workspace import even_slices, round_slices
from torchdp.kernels import dispatch
from torchdp.space import half
from torchdp.space.base import joined, take, true_indices
from torchdp.space.vectors import Vectors

_GROUP = 16
_PADDING_SCORE = 1e36  # the score of a center that only pads the last group
_MAX_KEY = 0x7FFFFFFF << 32  # a key above that of any distance
_MAX_CANDIDATES = 4  # a row on average; past that, float32 products beat differences
_MAX_AMBIGUOUS = 0.5  # the share of the rows, past which the same holds
_PAIR_BYTES = 19  # a score, its mark and its two indices


class Assignment(NamedTuple):
    labels: Tensor
    upper: Tensor  # the own center is no farther than this,
    lower: Tensor  # and no other center is nearer than this


@singledispatch
def nearest_centers(space: Vectors, centers: Tensor) -> Tensor:
    """Return each row's nearest of `centers` (k, d), the first among equals.

    Takes one tiled product, O(n k d). Rows that its rounding leaves ambiguous are re-ranked from
    differences, so tiles, devices and TF32 agree.
    """
    if not takes_half(space, len(centers)):
        return _in_float32(space, centers)[0]
    queries = half.lift(centers, space.frame.half_scale, query=True, step=half.STEP)
    nbytes = space.n_rows * (_PAIR_BYTES * len(queries) + _lifting_bytes(space))
    if nbytes <= space.work.tile_bytes and not space.takes_kernel("assign"):
        return _in_half(space, centers, queries)
    labels, best, second, norms = _half_scores(space, queries, len(centers))
    cutoff = _score_cutoff(space.d, best, norms, queries, labels)
    ambiguous = true_indices(second <= cutoff)
    if len(ambiguous) > _MAX_AMBIGUOUS * space.n_rows:
        return _in_float32(space, centers)[0]
    if len(ambiguous):
        rest = space.select(ambiguous)
        labels[ambiguous] = _rerank_fused(rest, centers, queries, take(cutoff, ambiguous))
    return labels


def roughly_nearest(space: Vectors, centers: Tensor) -> Tensor:
    """Return each row's nearest of `centers` as far as float16 can tell, without a sync."""
    if not space.n_rows:
        return space.numbers(slice(0, 0))
    queries = half.lift(centers, space.frame.half_scale, query=True, step=half.STEP)
    return _half_scores(space, queries, len(centers))[0]


def takes_half(space: Vectors, k: int) -> bool:
    """Whether the rows of `space` are compared with `k` centers in float16."""
    if not half.has_tensor_cores(space.work.device) or not half.suits(space.n_rows, k, space.d):
        return False
    return half.suits(min(space.n_rows, space.work.tile_bytes // (8 * k)), k, space.d)


def _lifting_bytes(space: Vectors) -> int:
    lifting = space.row_points.half_bytes
    return lifting + (2 * half.width(space.d) if lifting or space.is_subset else 0) + 64


def _half_scores(space: Vectors, queries: Tensor, k: int) -> list[Tensor]:
    """Return each row's best of `k` centers, its score, the next score, and the row's own norm."""
    work, points = space.work, space.row_points

    def in_tiles(row_bytes: int, top_two: Callable[[Tensor], Any]) -> list[Tensor] | None:
        parts = []
        for rows in work.slices(space.n_rows, row_bytes + _lifting_bytes(space)):
            lifted = points.half(space.stored_rows(rows))
            if (found := top_two(lifted)) is None:
                return None
            parts.append([*found, lifted[:, space.d].clone()])
            del lifted
        return [joined(each) for each in zip(*parts)]

    def by_kernel(lifted: Tensor) -> Any:
        return dispatch.fused("assign", work.device, lifted, queries[:k])

    def by_tile(lifted: Tensor) -> Any:
        return _top_two((lifted @ queries.T)[:, :k].T, 1)

    found = in_tiles(0, by_kernel) if space.takes_kernel("assign") else None
    found = found or in_tiles(2 * len(queries), by_tile)
    assert found is not None
    return found


def _rerank_fused(space: Vectors, centers: Tensor, queries: Tensor, cutoff: Tensor) -> Tensor:
    """Return each row's nearest center, among those that score up to its `cutoff`."""
    work, parts = space.work, []
    if not space.takes_kernel("settle"):
        return _in_float32(space, centers)[0]
    for rows in work.slices(space.n_rows, space.item_bytes + _lifting_bytes(space)):
        halves = space.row_points.half(space.stored_rows(rows)), queries, cutoff[rows].float()
        args = *halves, space.centered(rows), centers
        if (labels := dispatch.fused("settle", work.device, *args)) is None:
            return _in_float32(space, centers)[0]
        parts.append(labels)
    return torch.cat(parts)


def _score_cutoff(d: int, best: Tensor, norms: Tensor, queries: Tensor, labels: Tensor) -> Tensor:
    """Return a score that no center exceeds if it is as near as the one with the `best` score."""
    # A score lies below half the squared distance by up to `error` times the squared norms. The
    # rest allows for underflow, and for storing the score and this sum in float16.
    squares = take(queries[:, d + 2], labels).add_(norms)
    squares.clamp_(min=32 * half.underflow(d) / half.error(d))
    # A row or center that was clipped to the radius has no upper bound. It overflows here.
    overflow = 1.01 * torch.finfo(torch.float16).max / half.RADIUS**2
    share = 1.1 * half.error(d) + half.OUTPUT_ERROR
    return torch.add(best, squares.mul_(overflow).to(best.dtype), alpha=share / overflow)


def _in_half(space: Vectors, centers: Tensor, queries: Tensor) -> Tensor:
    """Assign rows whose scores fit one tile, with a single sync."""
    lifted = space.row_points.half(space.stored_rows(slice(0, space.n_rows)))
    tile = (lifted @ queries.T)[:, : len(centers)]
    best, labels = tile.min(1)
    candidates = tile <= _score_cutoff(space.d, best, lifted[:, space.d], queries, labels)[:, None]
    del tile, lifted
    pairs = candidates.logical_and_(candidates.sum(1, keepdim=True) > 1).nonzero()
    del candidates
    if len(pairs) > _MAX_CANDIDATES * len(labels):
        del pairs
        return _in_float32(space, centers)[0]
    keys = labels.add_(_MAX_KEY)
    _keep_nearest(space, centers, pairs, keys)
    return index_of(keys)


def bounded_assignment(space: Vectors, centers: Tensor) -> Assignment:
    """Find the nearest centers by float32 products, with bounds on the distances."""
    labels, cutoff, second, norms, slack = _in_float32(space, centers)
    upper = cutoff.add_(norms).clamp_(min=0).sqrt_()
    lower = second.add_(norms).sub_(slack, alpha=space.row_points.error).clamp_(min=0).sqrt_()
    return Assignment(labels, upper, lower)


def _in_float32(space: Vectors, centers: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Return the labels, and what bounds them.

    That is a score above the own center's, the second score, the rows' squared norms, which a score
    lacks, and a size of which a score's error is at most the share `Points.error`.
    """
    work, n, points = space.work, space.n_rows, space.row_points
    # A lifted row [x, |x|^2, 1] times a probe is the squared distance less |x|^2.
    group = min(_GROUP, math.isqrt(len(centers))) if work.on_cpu else 1
    padded = centers.new_zeros(len(centers) + -len(centers) % group, space.d + 2)
    probes = padded[: len(centers)]
    torch.mul(centers, -2, out=probes[:, :-2])
    torch.square(torch.linalg.vector_norm(centers, dim=1), out=probes[:, -1])
    if len(padded) > len(probes):
        padded[len(probes) :, -1].fill_(_PADDING_SCORE)
    row_blocks, col_blocks = _blocks(space, len(padded), 5 + 8 // group * work.on_cpu, group)

    def scored(rows: slice) -> tuple[Tensor, ...]:
        lifted = points.lifted(space.stored_rows(rows))
        labels, best, second = _top_two(work.matmul(padded[col_blocks[0]], lifted.T), group)
        for cols in col_blocks[1:]:
            indices, smallest, runner_up = _top_two(work.matmul(padded[cols], lifted.T), group)
            labels = torch.where(smallest < best, indices + cols.start, labels)
            second = runner_up.minimum(second).minimum(smallest.maximum(best))
            best = smallest.minimum(best)
        return labels, best, second, lifted[:, -2].clone()

    if len(row_blocks) == 1:
        labels, best, second, norms = scored(row_blocks[0])
    else:
        labels = torch.empty(n, dtype=torch.int64, device=work.device)
        best, second, norms = torch.empty(3, n, dtype=torch.float32, device=work.device)
        for rows in row_blocks:
            labels[rows], best[rows], second[rows], norms[rows] = scored(rows)
    if points.zero_norm is not None:  # their lifted norm is 1, but here they lie at the origin
        norms -= points.zero_norm[space.stored_rows(slice(0, n))]
    # A center about as near as the best has |c|^2 <= 2 |x|^2 + 2 |x - c|^2.
    slack = (best + norms).clamp_(min=0).add_(norms, alpha=2).mul_(2)
    cutoff = best.add_(slack, alpha=2 * points.error)
    ambiguous = (second <= cutoff).nonzero()[:, 0]
    if len(ambiguous):
        labels[ambiguous] = _rerank(space.select(ambiguous), centers, probes, cutoff[ambiguous])
    return labels, cutoff, second, norms, slack


def _top_two(scores: Tensor, group: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the argmin of each column, its minimum, and its second smallest score.

    On a CPU a minimum costs a tenth of an argmin. So there each column is folded into a table
    `group` wide, whose margins are the minima of its rows and of its columns. The smallest score
    shows in both margins, and the next in at least one. Where the two are equal, the argmin is
    arbitrary.
    """
    if not scores.is_cpu or group == 1:
        best, index = scores.min(0, keepdim=True)
        return index[0], best[0], scores.scatter_(0, index, torch.inf).amin(0)
    table = scores.unflatten(0, (-1, group))
    down, across = table.amin(1), table.amin(0)
    smallest, indices, seconds = down.amin(0), [], []
    for margin in (down, across):
        numbers = torch.arange(len(margin), dtype=margin.dtype, device=margin.device)
        index = margin.clone().eq_(smallest).mul_(numbers[:, None]).amax(0, keepdim=True).long()
        indices.append(index[0])
        seconds.append(margin.scatter_(0, index, torch.inf).amin(0))
    return indices[0] * group + indices[1], smallest, torch.minimum(*seconds)


def _rerank(space: Vectors, centers: Tensor, probes: Tensor, cutoff: Tensor) -> Tensor:
    """Return each row's nearest center by differences, among those that score within `cutoff`."""
    work = space.work
    keys = torch.full((space.n_rows,), _MAX_KEY, dtype=torch.int64, device=work.device)
    row_blocks, col_blocks = _blocks(space, len(centers), 48)
    for rows in row_blocks:
        lifted = space.row_points.lifted(space.stored_rows(rows))
        for cols in col_blocks:
            pairs = (work.matmul(lifted, probes[cols].T) <= cutoff[rows, None]).nonzero()
            pairs[:, 1] += cols.start
            _keep_nearest(space.select(space.numbers(rows)), centers, pairs, keys[rows])
    return index_of(keys)


def _keep_nearest(space: Vectors, centers: Tensor, pairs: Tensor, keys: Tensor) -> None:
    """Lower the rows' `keys` to those of the distances of `pairs` (m, 2): a row and a center."""
    for part in space.work.slices(len(pairs), 2 * space.item_bytes):
        rows, others = pairs[part, 0], pairs[part, 1]
        lengths = torch.linalg.vector_norm(take(centers, others).sub_(space.centered(rows)), dim=1)
        keys.scatter_reduce_(0, rows, pack(lengths, others), "amin")


def _blocks(
    space: Vectors, k: int, pair_bytes: int, group: int = 1
) -> tuple[list[slice], list[slice]]:
    """Cut the rows and `k` centers into blocks, the latter in whole groups."""
    work, item_bytes = space.work, space.item_bytes + 8 * _GROUP + 64
    if work.on_cpu:  # the cache-sized part of a tile is its scores, however wide the rows are
        most = max(8, work.limit // (8 * item_bytes))
        height, width = (min(most, s) for s in work.tile_shape(space.n_rows, k, pair_bytes, 64))
    else:
        height, width = work.tile_shape(space.n_rows, k, pair_bytes, item_bytes)
    return round_slices(space.n_rows, height), even_slices(k, width, group)
