"""The k-means iteration, in the centered float32 coordinates of a `Vectors` space.

All that an iteration learns from other rows goes through `Totals`, so that the rows can be spread
over ranks: see `torchdp.sharded_lloyd`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import even_slices, round_slices
from torchdp.space.vectors import Vectors

_GROUP = 16
_NEVER = 1e36  # the score of a center that only pads the last group
_MOSTLY_STALE = 0.75  # past this share of rows, gathering them costs more than skipping saves


class Partition(NamedTuple):
    """Where `lloyd` ended. Each row belongs to its nearest center."""

    centers: Tensor  # (k, d)
    labels: Tensor  # (n,)
    sizes: Tensor  # (k,) none is 0, unless fewer than k rows differ
    n_iter: int
    converged: bool


class _Assignment(NamedTuple):
    labels: Tensor
    upper: Tensor  # the own center is no farther than this,
    lower: Tensor  # and no other center is nearer than this


@singledispatch
def nearest_centers(space: Vectors, centers: Tensor) -> Tensor:
    """Return each row's nearest of `centers` (k, d), the first among equals.

    Takes one tiled product, O(n k d). Rows that its rounding leaves in doubt are settled from
    differences, so tiles, devices and TF32 agree.
    """
    return _assign(space, centers).labels


@singledispatch
def cluster_means(space: Vectors, labels: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the mean (k, d) and size (k,) of each cluster; an empty one has the mean 0."""
    totals = Totals(space, labels, k)
    return totals.means(), totals.sizes


@singledispatch
def own_distances(space: Vectors, centers: Tensor, labels: Tensor) -> Tensor:
    """Return each row's distance (n,) to ``centers[labels]``, from differences."""
    work = space.work
    lengths = torch.empty(space.n_rows, dtype=torch.float32, device=work.device)
    for rows in work.slices(space.n_rows, space.item_bytes):
        gaps = centers.index_select(0, labels[rows]).sub_(space.centered(rows))
        lengths[rows] = torch.linalg.vector_norm(gaps, dim=1)
    return lengths


def on_sphere(space: Vectors, centers: Tensor) -> Tensor:
    """Scale `centers` to length 1 about the caller's origin. One at the origin stays there."""
    offset = space.work.upload(space.frame.center, torch.float32)
    return torch.nn.functional.normalize(centers + offset, dim=1).sub_(offset)


@singledispatch
def lloyd(
    space: Vectors,
    centers: Tensor,
    *,
    max_iter: int = 300,
    tol: float = 0.0,
    spherical: bool = False,
    stage: str | None = None,
    tally: Callable[[Vectors, Tensor, int], Totals] | None = None,
) -> Partition:
    """Run Lloyd's algorithm from `centers` (k, d), which are not written to.

    It has converged when no row changes cluster, or when no center's squared move exceeds `tol`
    times the median squared distance from a row to its starting center. An empty cluster starts
    again at the row farthest from its center. With `spherical`, means are scaled to length 1.

    An iteration takes O(n k d) at most: rows that provably stay are skipped (Hamerly 2010), and
    only rows that moved are added to the sums.
    """
    centers = centers.clone()
    found = _assign(space, centers)
    totals = (tally or Totals)(space, found.labels, len(centers))
    usual = float(totals.everyone(space, found.upper)[1].median()) if tol else 0.0
    small_move = math.sqrt(tol) * usual
    filled = _fill_empty(space, centers, found, totals)
    n_iter, converged = 0, False
    for _ in space.work.track(range(max_iter), stage):
        if converged or not filled:
            break
        means = on_sphere(space, totals.means()) if spherical else totals.means()
        moves = torch.linalg.vector_norm(centers.sub_(means), dim=1)
        centers, longest = means, moves.amax()
        found.upper.add_(moves[found.labels])
        found.lower.sub_(longest)
        changed = _reassign(space, centers, found, totals)
        if bool(totals.sizes.all()):
            converged = not changed or (tol > 0 and float(longest) <= small_move)
        else:
            filled = _fill_empty(space, centers, found, totals)
        n_iter += 1
    return Partition(centers, found.labels, totals.sizes, n_iter, converged)


class Totals:
    """Each cluster's sum and size.

    Float atomics would add in another order each run, so a device adds in fixed point.
    """

    def __init__(self, space: Vectors, labels: Tensor, k: int, n_rows: int = 0) -> None:
        work = space.work
        bound = (n_rows or space.n_rows) * (space.frame.radius or 1)
        self._scale = 1.0 if work.on_cpu else 2.0 ** (61 - math.frexp(bound)[1])
        dtype = torch.float64 if work.on_cpu else torch.int64
        self._sums = torch.zeros(k, space.d, dtype=dtype, device=work.device)
        self.sizes = torch.zeros(k, dtype=torch.int64, device=work.device)
        self.move(space, None, labels)

    def move(self, space: Vectors, old: Tensor | None, new: Tensor) -> int:
        """Move the rows of `space` from the clusters `old` to `new`; return how many they are."""
        for rows in space.work.slices(space.n_rows, space.item_bytes + 8 * space.d):
            points = space.centered(rows)
            points = (points if self._scale == 1 else points * self._scale).to(self._sums.dtype)
            ones = torch.ones_like(new[rows])
            self._sums.index_add_(0, new[rows], points)
            self.sizes.index_add_(0, new[rows], ones)
            if old is not None:
                self._sums.index_add_(0, old[rows], points.neg_())
                self.sizes.index_add_(0, old[rows], ones.neg_())
        return space.n_rows

    def everyone(self, space: Vectors, values: Tensor) -> tuple[Vectors, Tensor]:
        """Given `values` for the rows of `space`, return all the rows that count, and theirs."""
        return space, values

    def means(self) -> Tensor:
        sums = self._sums if self._sums.is_floating_point() else self._sums.float() / self._scale
        return (sums / self.sizes.clamp(min=1)[:, None]).float()


def _reassign(space: Vectors, centers: Tensor, found: _Assignment, totals: Totals) -> int:
    """Bring `found` and `totals` up to date with `centers`; return how many rows moved."""
    stale = (found.upper >= found.lower).nonzero()[:, 0]
    before = found.labels.clone()
    everyone = len(stale) > _MOSTLY_STALE * space.n_rows
    for into, values in zip(found, _assign(space if everyone else space.select(stale), centers)):
        into[slice(None) if everyone else stale] = values
    moved = (found.labels != before).nonzero()[:, 0]
    return totals.move(space.select(moved), before[moved], found.labels[moved])


def _fill_empty(space: Vectors, centers: Tensor, found: _Assignment, totals: Totals) -> bool:
    """Move the centers of empty clusters onto rows. False means that too few rows differ."""
    for _ in range(len(centers) + 1):  # a center that lies on a row keeps it in later rounds
        empty = (totals.sizes == 0).nonzero()[:, 0]
        if not len(empty):
            return True
        whole, labels = totals.everyone(space, found.labels)
        points = _farthest_rows(whole, centers, labels, len(empty))
        if not len(points):
            break
        centers[empty[: len(points)]] = points
        found.lower.zero_()
        _reassign(space, centers, found, totals)
    return False


def _farthest_rows(space: Vectors, centers: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return up to `count` different rows that lie on no center, those farthest from theirs."""
    lengths, owners = to_host(own_distances(space, centers, labels)), to_host(labels)
    order = np.lexsort((owners, -lengths))[: np.count_nonzero(lengths)]
    # Equal rows share both their cluster and their distance.
    fresh = (np.diff(lengths[order], prepend=-1) != 0) | (np.diff(owners[order], prepend=-1) != 0)
    return space.centered(space.work.upload(order[fresh][:count]))


def _assign(space: Vectors, centers: Tensor) -> _Assignment:
    work, n, points = space.work, space.n_rows, space.row_points
    labels = torch.empty(n, dtype=torch.int64, device=work.device)
    best, second, norms = torch.empty(3, n, dtype=torch.float32, device=work.device)
    lengths = torch.linalg.vector_norm(centers, dim=1, keepdim=True)
    # A lifted row [x, |x|^2, 1] times a probe is the squared distance less |x|^2.
    probes = torch.cat([centers * -2, torch.zeros_like(lengths), lengths.square()], 1)
    group = min(_GROUP, math.isqrt(len(centers)))
    padded = torch.nn.functional.pad(probes, (0, 0, 0, -len(centers) % group))
    padded[len(centers) :, -1].fill_(_NEVER)
    row_blocks, col_blocks = _blocks(space, len(padded), 5 + 8 // group, group)
    for rows in row_blocks:
        lifted = points.lifted(space.stored_rows(rows))
        norms[rows] = lifted[:, -2]
        for cols in col_blocks:
            places, least, runner_up = _two_least(work.matmul(padded[cols], lifted.T), group)
            if cols.start:
                places = torch.where(least < best[rows], places + cols.start, labels[rows])
                runner_up = runner_up.minimum(second[rows]).minimum(least.maximum(best[rows]))
                least = least.minimum(best[rows])
            labels[rows], best[rows], second[rows] = places, least, runner_up
        del lifted
    if points.blank is not None:  # their lifted norm is 1, but here they lie at the origin
        norms -= points.blank[space.stored_rows(slice(0, n))]
    # A center about as near as the best has |c|^2 <= 2 |x|^2 + 2 |x - c|^2.
    slack = (4 * norms + 2 * (best + norms).clamp_(min=0)).mul_(points.error)
    reach = best + 2 * slack
    doubtful = (second <= reach).nonzero()[:, 0]
    if len(doubtful):
        labels[doubtful] = _settle(space.select(doubtful), centers, probes, reach[doubtful])
    upper = reach.add_(norms).clamp_(min=0).sqrt_()
    return _Assignment(labels, upper, second.add_(norms).sub_(slack).clamp_(min=0).sqrt_())


def _two_least(scores: Tensor, group: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the place of each column's least score, that score, and the next.

    A minimum costs a tenth of one with its place. So each column is folded into a table `group`
    wide: the least score shows in both margins, and the next in at least one. Where those two
    scores are equal, the place is arbitrary.
    """
    table = scores.unflatten(0, (-1, group))
    down, across = table.amin(1), table.amin(0)
    least, places, seconds = down.amin(0), [], []
    for margin in (down, across):
        numbers = torch.arange(len(margin), dtype=margin.dtype, device=margin.device)
        place = margin.clone().eq_(least).mul_(numbers[:, None]).amax(0, keepdim=True).long()
        places.append(place[0])
        seconds.append(margin.scatter_(0, place, torch.inf).amin(0))
    return places[0] * group + places[1], least, torch.minimum(*seconds)


def _settle(space: Vectors, centers: Tensor, probes: Tensor, reach: Tensor) -> Tensor:
    """Return each row's nearest center by differences, among those that score within `reach`."""
    work = space.work
    # A length's bits and then the center's number: the least key is the first nearest center.
    keys = torch.full((space.n_rows,), 0x7FFFFFFF << 32, dtype=torch.int64, device=work.device)
    row_blocks, col_blocks = _blocks(space, len(centers), 48)
    for rows in row_blocks:
        lifted = space.row_points.lifted(space.stored_rows(rows))
        for cols in col_blocks:
            pairs = (work.matmul(lifted, probes[cols].T) <= reach[rows, None]).nonzero()
            for part in work.slices(len(pairs), 32 * space.d + 64):
                at, to = pairs[part, 0], pairs[part, 1] + cols.start
                lengths = torch.linalg.vector_norm(centers[to].sub_(lifted[at, :-2]), dim=1)
                offers = (lengths.view(torch.int32).long() << 32) | to
                keys.scatter_reduce_(0, at + rows.start, offers, "amin")
    return keys & 0xFFFFFFFF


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
