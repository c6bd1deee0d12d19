"""The k-means iteration, in the centered float32 coordinates of a `Vectors` space.

All that an iteration learns from other rows goes through `Totals`, so that the rows can be spread
over ranks: see `torchdp.distributed.lloyd`.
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
from torchdp.space.assign import bounded_assignment, nearest_centers, takes_half
from torchdp.space.base import take, true_indices
from torchdp.space.vectors import Vectors

_MIN_SKIPPING = 2**27  # values that a step reads; a GPU reads fewer sooner than it keeps bounds
_MOSTLY_STALE = 0.75  # past this fraction of rows, gathering them costs more than skipping saves


class Partition(NamedTuple):
    """Where `lloyd` ended. Each row belongs to its nearest center."""

    centers: Tensor  # (k, d)
    labels: Tensor  # (n,)
    sizes: Tensor  # (k,) none is 0, unless fewer than k rows differ
    n_iter: int
    converged: bool


@singledispatch
def cluster_means(space: Vectors, labels: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the mean (k, d) and size (k,) of each cluster; an empty one has the mean 0."""
    totals = Totals(space, labels, k)
    return totals.means().nan_to_num_(), totals.sizes


@singledispatch
def own_distances(space: Vectors, centers: Tensor, labels: Tensor) -> Tensor:
    """Return each row's distance (n,) to ``centers[labels]``, from differences."""
    work = space.work
    distances = torch.empty(space.n_rows, dtype=torch.float32, device=work.device)
    for rows in work.slices(space.n_rows, space.item_bytes):
        gaps = centers.index_select(0, labels[rows]).sub_(space.centered(rows))
        distances[rows] = torch.linalg.vector_norm(gaps, dim=1)
    return distances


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
    `tally` builds the clusters' sums, in place of `Totals`.

    An iteration takes O(n k d) at most, and only rows that moved are added to the sums. In float32,
    rows that provably stay are skipped (Hamerly 2010). Tensor cores are quicker without that, and
    so is a GPU on few rows.
    """
    centers = centers.clone()
    large = space.work.on_cpu or space.n_rows * (len(centers) + space.d) >= _MIN_SKIPPING
    skips = large and not takes_half(space, len(centers))
    assignment = (_HamerlyAssignment if skips else _Assignment)(space, centers)
    totals = (tally or Totals)(space, assignment.labels, len(centers))
    min_move = 0.0
    if tol:
        typical = totals.median(space, own_distances(space, centers, assignment.labels))
        min_move = math.sqrt(tol) * typical
    filled = _fill_empty(space, centers, assignment, totals)
    n_iter, converged = 0, False
    for _ in space.work.track(range(max_iter), stage):
        if converged or not filled:
            break
        means = on_sphere(space, totals.means()) if spherical else totals.means()
        centers, moves = means, torch.linalg.vector_norm(centers.sub_(means), dim=1)
        before = assignment.labels
        assignment.reassign(centers, moves)
        changed, smallest, longest = totals.update(space, before, assignment.labels, moves.amax())
        if smallest:
            converged = not changed or (tol > 0 and longest <= min_move)
        else:
            filled = _fill_empty(space, centers, assignment, totals)
        n_iter += 1
    return Partition(centers, assignment.labels, totals.sizes, n_iter, converged)


class _Assignment:
    """The rows' labels, found anew at each step."""

    def __init__(self, space: Vectors, centers: Tensor) -> None:
        space.row_points.reused = True
        self.space, self.labels = space, nearest_centers(space, centers)

    def reassign(self, centers: Tensor, moves: Tensor | None) -> None:
        """Replace `labels`, after the centers moved by `moves`; None means by any distance."""
        self.labels = nearest_centers(self.space, centers)


class _HamerlyAssignment(_Assignment):
    """The rows' labels, with distance bounds that let most rows skip the search."""

    def __init__(self, space: Vectors, centers: Tensor) -> None:
        self.space = space
        self.labels, self._upper, self._lower = bounded_assignment(space, centers)

    def reassign(self, centers: Tensor, moves: Tensor | None) -> None:
        if moves is not None:
            self._upper += moves[self.labels]
            self._lower -= moves.amax()
            stale = true_indices(self._upper >= self._lower)
            if len(stale) <= _MOSTLY_STALE * self.space.n_rows:
                found = bounded_assignment(self.space.select(stale), centers)
                self.labels = self.labels.index_copy(0, stale, found.labels)
                self._upper[stale], self._lower[stale] = found.upper, found.lower
                return
        self.labels, self._upper, self._lower = bounded_assignment(self.space, centers)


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
        self._ones = torch.ones(1, dtype=torch.int64, device=work.device)
        self._zero = torch.zeros(1, dtype=torch.float32, device=work.device)
        self._resize(None, labels)
        self._move(space, None, labels)

    def update(
        self, space: Vectors, old: Tensor, new: Tensor, max_move: Tensor
    ) -> tuple[bool, int, float]:
        """Move the rows from the clusters `old` to `new`.

        Returns whether any moved, the smallest size, and `max_move` as a float, which is fetched
        with them so that the host waits only once.
        """
        self._resize(old, new)
        moved = old != new
        scalars = torch.stack([moved.sum(), self.sizes.amin(), max_move.view(torch.int32)]).cpu()
        rows = true_indices(moved, int(scalars[0]))
        changed = self._move(space.select(rows), take(old, rows), take(new, rows))
        return changed, int(scalars[1]), float(scalars[2].int().view(torch.float32))

    def _resize(self, old: Tensor | None, new: Tensor) -> None:
        self.sizes.index_add_(0, new, self._ones.expand(len(new)))
        if old is not None:
            self.sizes.index_add_(0, old, self._ones.expand(len(old)), alpha=-1)

    def _move(self, space: Vectors, old: Tensor | None, new: Tensor) -> bool:
        for rows in space.work.slices(space.n_rows, space.item_bytes + 8 * space.d):
            points = space.centered(rows)
            points = (points if self._scale == 1 else points * self._scale).to(self._sums.dtype)
            self._sums.index_add_(0, new[rows], points)
            if old is not None:
                self._sums.index_add_(0, old[rows], points, alpha=-1)
        return space.n_rows > 0

    def everyone(self, space: Vectors, values: Tensor) -> tuple[Vectors, Tensor]:
        """Given `values` for the rows of `space`, return all the rows that count, and theirs."""
        return space, values

    def median(self, space: Vectors, values: Tensor) -> float:
        """Return the lower median of `values`, which has one for each row of `space`."""
        return float(self.everyone(space, values)[1].median())

    def means(self) -> Tensor:
        """Return each cluster's mean; NaN for an empty one."""
        sums = self._sums if self._sums.is_floating_point() else self._sums.float()
        return torch.addcdiv(self._zero, sums, self.sizes[:, None], value=1 / self._scale).float()


def _fill_empty(space: Vectors, centers: Tensor, assignment: _Assignment, totals: Totals) -> bool:
    """Move the centers of empty clusters onto rows. False means that too few rows differ."""
    for _ in range(len(centers) + 1):  # a center that lies on a row keeps it in later rounds
        empty = (totals.sizes == 0).nonzero()[:, 0]
        if not len(empty):
            return True
        whole, labels = totals.everyone(space, assignment.labels)
        points = _farthest_rows(whole, centers, labels, len(empty))
        if not len(points):
            break
        centers[empty[: len(points)]] = points
        before = assignment.labels
        assignment.reassign(centers, None)
        totals.update(space, before, assignment.labels, centers.new_zeros(()))
    return False


def _farthest_rows(space: Vectors, centers: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return up to `count` different rows that lie on no center, those farthest from theirs."""
    distances, clusters = to_host(own_distances(space, centers, labels)), to_host(labels)
    order = np.lexsort((clusters, -distances))[: np.count_nonzero(distances)]
    # Equal rows share both their cluster and their distance.
    first_copy = np.diff(distances[order], prepend=-1) != 0
    first_copy |= np.diff(clusters[order], prepend=-1) != 0
    return space.centered(space.work.upload(order[first_copy][:count]))
