"""Stranded rows, which are nearer to the rows of any tighter class, or to hubs, than to their own.

In many dimensions a row's own noise adds to all its squared distances, so the rows of a tight class
are everyone's neighbors. Half a row's *spacing*, its mean squared distance along its list,
estimates that noise.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.graph.neighborhoods import Neighborhoods
from torchdp.space.base import joined, take


class Lines(NamedTuple):
    """Some lines of a table of lists."""

    at: Tensor
    distances: Tensor
    indices: Tensor

    def put_in(self, lists: Neighborhoods) -> Neighborhoods:
        """Return a copy of `lists` with these lines."""
        distances = lists.distances.index_copy(0, self.at, self.distances)
        indices = lists.indices.index_copy(0, self.at, self.indices)
        return replace(lists, distances=distances, indices=indices)


class Spacing:
    """The spacing of the rows of some `lists`, and the mean of their neighbors'."""

    def __init__(self, lists: Neighborhoods, work: Workspace) -> None:
        self._lists, self._work = lists, work
        self._own = _spacing(lists, work)
        self._around = _around(lists, self._own, work)

    def stranded(self, factor: float) -> Tensor:
        """Mark the rows whose spacing is `factor` times that of their neighbors, or more."""
        return self._lists.placement.collect_marks(self._own > factor * self._around)

    def redirect(self, rows: Tensor, among: Neighborhoods) -> tuple[Lines, Lines]:
        """Give the `rows` their lists `among` themselves where those are the nearer, less noise.

        A row's noise is no more than what its first list shows. Returns the old and the new lines.
        """
        lists, spacing = self._lists, _spacing(among, self._work)
        some, lines = lists.placement.select(rows)
        before = self._own - self._around / 2
        (most,) = lists.placement.fetch(among.placement.own(rows), before)
        costs = spacing - _around(among, most.minimum(spacing / 2), self._work)
        wanted = some.rows(rows.device)
        costs, distances, ends = among.placement.fetch(
            wanted, costs, among.distances, among.indices
        )
        nearer = (costs < before[lines])[:, None]

        def changed(old: Tensor, new: Tensor) -> Tensor:
            loops = new[:, -1:] if new.is_floating_point() else some.own(rows)[:, None]
            new = torch.cat([new, loops.expand(-1, lists.width - among.width)], 1).to(old.dtype)
            return new.where(nearer, old)

        old = Lines(lines, lists.distances[lines], lists.indices[lines])
        new = changed(old.distances, distances), changed(old.indices, rows[ends])
        return old, Lines(lines, *new)


def _spacing(lists: Neighborhoods, work: Workspace) -> Tensor:
    return _means(lists, lambda lines: lists.distances[lines].square(), work)


def _around(lists: Neighborhoods, table: Tensor, work: Workspace) -> Tensor:
    """Average the neighbors' lines of `table` along each list."""
    values, ends = lists.placement.around(lists.indices, table), lists.indices
    return _means(lists, lambda at: take(values, ends[at].flatten()).view_as(ends[at]), work)


def _means(lists: Neighborhoods, values: Callable[[slice], Tensor], work: Workspace) -> Tensor:
    tiles = work.slices(max(len(lists.indices), 1), 24 * lists.width)
    return joined([lists.means(values(lines), lines) for lines in tiles])
