"""Vectors that are spread over the ranks of a group, seen by each rank as one whole space."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace, even_slices
from torchdp.distributed.group import Group
from torchdp.distributed.routes import Route
from torchdp.distributed.split import Split
from torchdp.space.base import Index, check_width, take
from torchdp.space.points import CENTER_SAMPLE, Points
from torchdp.space.vectors import Vectors

#: Rows visit other ranks in at least this many parts, so that none holds them all.
MIN_ROUNDS = 4
_FEW_ROWS = 256  # a sample this small travels in one part
_UNEVEN = 1.1  # times its share, from which the largest shard is worth a copy of the rows


class SharedWorkspace(Workspace):
    """For work that all ranks do in step: each computes its part of a product, and all get it."""

    def __init__(self, own: Workspace, group: Group, n: int) -> None:
        vars(self).update(vars(own))
        self.own, self.group, self.n = own, group, n
        self._streams = True  # lists for the rows of all ranks may outgrow any device
        self._most_rows = max(_FEW_ROWS, n // MIN_ROUNDS)

    def slices(self, n: int, bytes_per_row: int, stage: str | None = None) -> Iterable[slice]:
        most = min(self.tile_bytes // max(1, bytes_per_row), self._most_rows)
        return self.track(even_slices(n, most), stage)

    def parts(self, n: int) -> tuple[slice, np.ndarray]:
        """Deal out ``range(n)``: this rank's run, and the length of each rank's."""
        starts = n * np.arange(self.group.size + 1) // self.group.size
        return slice(*starts[self.group.rank : self.group.rank + 2].tolist()), np.diff(starts)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        mine, counts = self.parts(len(a))
        return self.group.gather(self.own.matmul(a[mine], b), counts)


class Shards(Vectors):
    """The rows of all ranks, numbered in rank order. `row_points` holds this rank's only.

    Every method is collective: all ranks call it with the same arguments, and all get the whole
    answer, each value of which one rank has computed. So code that asks a space for a few numbers a
    row runs unchanged. Functions that pass over all vectors have twins, registered for this class
    in `torchdp.distributed.search` and `torchdp.distributed.lloyd`.
    """

    work: SharedWorkspace

    def __init__(self, rows: Tensor, work: Workspace, group: Group, *, cosine: bool) -> None:
        starts = _starts(group, rows)
        n = int(starts[-1])
        sample = Split(group, starts, slice(0, n, -(-n // CENTER_SAMPLE)))
        sampled = sample.collect(take(rows, torch.from_numpy(sample.own)))
        span = None if cosine else _span(rows, group, starts)
        frame = Points(sampled, copy.copy(work), normalize=cosine, span=span).frame
        super().__init__(Points(rows, work, frame=frame))
        _share_blanks(self.row_points, group)
        self.work, self.group = SharedWorkspace(work, group, n), group
        self.n_rows = self.n_cols = n
        self._row_starts = self._col_starts = starts

    def row_split(self) -> Split:
        return Split(self.group, self._row_starts, self._row_map)

    def col_split(self) -> Split:
        return Split(self.group, self._col_starts, self._col_map)

    def own_rows(self) -> tuple[Vectors, Split]:
        """Return the fitted space of this rank's rows, and where those stand among all."""
        split = self.row_split()
        return self._own(self.row_points, self._row_map, split), split

    def own_cols(self) -> tuple[Vectors, Split]:
        """Return the fitted space of this rank's columns, and where those stand among all."""
        split = self.col_split()
        return self._own(self.col_points, self._col_map, split), split

    def evened(self) -> Shards:
        """Return the same space, with rows and columns in shards of equal length if they are not.

        That costs each rank a copy of its shard. Both must be in rank order.
        """
        even, rows = self.select(), self._even_rows()
        even.row_points, even._row_map, even._row_starts = rows
        columns = rows if self.fitted else self.among_columns()._even_rows()
        even.col_points, even._col_map, even._col_starts = columns
        return even

    def visiting(self, raw: Tensor, hosts: Vectors) -> Vectors:
        """Return the space from other ranks' rows `raw` to the columns of `hosts`."""
        view = hosts.select()
        view.work = copy.copy(self.work.own)  # what the visitors reserve is free when they leave
        return view.with_queries(raw)

    def with_queries(self, new_rows: Tensor, name: str = "new_x") -> Shards:
        """Each rank passes its own `new_rows`."""
        check_width(new_rows, (self.n_cols, self.d), name)
        starts = _starts(self.group, new_rows)
        placed = self._with_rows(int(starts[-1]))
        placed.row_points = Points(new_rows, self.work.own, frame=self.frame)
        _share_blanks(placed.row_points, self.group)
        placed._row_starts = starts
        return placed

    def among_columns(self) -> Shards:
        view = super().among_columns()
        assert isinstance(view, Shards)
        view._row_starts = self._col_starts
        return view

    def row_keys(self) -> Tensor:
        own, split = self.own_rows()
        return split.collect(own.row_keys())

    def rough_keys(self) -> Tensor | None:
        """Return -1 for a row that may have a copy, else its number. One rank checks each key."""
        own, split = self.own_rows()
        if (keys := own.rough_keys()) is None:
            return None
        route = Route(self.group, (keys >> 16) % self.group.size)
        _, inverse, counts = route.send(keys)[0].unique(return_inverse=True, return_counts=True)
        shared = self.work.upload(split.positions)[route.back(counts[inverse] > 1)[0]]
        (shared,) = self.group.gather_all(shared)
        return torch.arange(self.n_rows, device=keys.device).index_fill_(0, shared, -1)

    def norms(self) -> Tensor:
        own, split = self.own_rows()
        return split.collect(own.norms())

    def blank_rows(self) -> Tensor | None:
        own, split = self.own_rows()
        zero_norm = own.blank_rows()
        return None if zero_norm is None else split.collect(zero_norm)

    def centered(self, rows: Index) -> Tensor:
        split = Split(self.group, self._row_starts, self.stored_rows(rows))
        return split.collect(self.row_points.centered(self.work.upload(split.own)))

    def approximate_scores(self, rows: Index) -> Callable[[Index], Tensor]:
        raise NotImplementedError("Rows are screened on the rank that holds them.")

    def in_half(self) -> None:
        return None

    def small_table(self) -> None:
        return None

    def exact_pairs(self, rows: Tensor, cols: Tensor) -> Tensor:
        split = Split(self.group, self._row_starts, self.stored_rows(rows))
        mine = self.work.upload(split.positions)
        return split.collect(self.own_pairs(rows[mine], cols[mine]))

    def own_pairs(self, rows: Tensor, cols: Tensor) -> Tensor:
        """`exact_pairs` for some of this rank's `rows`. Each goes only where its `cols` are."""
        group, work, hosts = self.group, self.work, Vectors(self.col_points)
        start, stop = self._col_starts[group.rank : group.rank + 2].tolist()
        out, width = cols.new_empty(cols.shape, dtype=self.dtype), cols.shape[1]
        step = max(8, work.tile_bytes // (group.size * (self.item_bytes + 64 * width)))
        for first in range(0, group.counts(len(rows)).max(), step):
            part = slice(first, first + step)
            here = self.numbers(self.stored_rows(rows[part])) - int(self._row_starts[group.rank])
            there = self.numbers(self.stored_cols(cols[part].long()))
            holders = self._col_starts.searchsorted(to_host(there), "right") - 1
            pairs = holders + np.arange(len(holders))[:, None] * group.size
            trips, trip_of = np.unique(pairs.ravel(), return_inverse=True)
            route = Route(group, *map(torch.from_numpy, (trips % group.size, trips // group.size)))
            raw, there = route.send(take(self.row_points.raw, here), there.int())
            view, there = self.visiting(raw, hosts), there.long()
            at, to = ((there >= start) & (there < stop)).nonzero().T
            found = out.new_zeros(there.shape)
            found[at, to] = view.exact_pairs(at, there[at, to, None] - start)[:, 0]
            out[part] = route.back(found)[0].gather(0, work.upload(trip_of.reshape(pairs.shape)))
        return out

    def distances(self, rows: Index, cols: Index) -> Tensor:
        here, there = self.raw_rows(rows), self.among_columns().raw_rows(cols)
        mine, counts = self.work.parts(len(here))
        hosts = Vectors(Points(there, copy.copy(self.work.own), frame=self.frame))
        view = hosts.with_queries(here[mine])
        tile = view.distances(slice(0, view.n_rows), slice(0, view.n_cols))
        return self.group.gather(tile, counts)

    def _even_rows(self) -> tuple[Points, Tensor | None, np.ndarray]:
        split, size = self.row_split(), self.group.size
        if split.counts.max() <= _UNEVEN * self.n_rows / size + _FEW_ROWS:
            return self.row_points, self._row_map, self._row_starts
        starts = self.n_rows * np.arange(size + 1) // size
        to = torch.from_numpy(starts.searchsorted(split.positions, "right") - 1)
        (raw,) = Route(self.group, to, torch.from_numpy(split.own)).send(self.row_points.raw)
        points = Points(raw, self.work.own, frame=self.frame)
        _share_blanks(points, self.group)
        return points, None, starts

    def raw_rows(self, rows: Index) -> Tensor:
        """Return these rows as the caller stored them."""
        split = Split(self.group, self._row_starts, self.stored_rows(rows))
        return split.collect(take(self.row_points.raw, torch.from_numpy(split.own)))

    def _own(self, points: Points, numbers: Tensor | None, split: Split) -> Vectors:
        index = None if numbers is None else self.work.upload(split.own)
        return Vectors(points).select(index, index)


def _starts(group: Group, rows: Tensor) -> np.ndarray:
    return np.concatenate([[0], group.counts(len(rows)).cumsum()])


def _span(rows: Tensor, group: Group, starts: np.ndarray) -> Tensor:
    """Return each rank's least and greatest value in every column."""
    values = rows.view(torch.uint8) if rows.dtype == torch.bool else rows
    ends = torch.stack([values.amin(0), values.amax(0)]) if len(rows) else values
    return group.gather(ends, 2 * (np.diff(starts) > 0))


def _share_blanks(points: Points, group: Group) -> None:
    """If any rank has a row of zeros, let all take the path for such rows."""
    if group.counts(int(points.zero_norm is not None)).any() and points.zero_norm is None:
        points.zero_norm = torch.zeros(points.n, dtype=torch.float32, device=points.work.device)
