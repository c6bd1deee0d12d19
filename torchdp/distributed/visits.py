"""Searching across ranks: rows visit the other ranks in rounds, and their lists come back."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.distributed.shards import MIN_ROUNDS, Shards
from torchdp.distributed.split import Split
from torchdp.neighbors.lists import Lists, ordered
from torchdp.space.base import take
from torchdp.space.vectors import Vectors

#: Searches a space from visitors, whose row numbers are also given, to this rank's columns.
Search = Callable[[Vectors, int, Tensor], Lists]

_VISITORS_SHARE = 8  # one part in this many of the memory limit


class Round:
    """Every rank sends the same share of its rows to all: row `at`, and each `step`-th after it."""

    def __init__(self, space: Shards, own: Vectors, split: Split, at: int, step: int) -> None:
        self.at, self.group = at, space.group
        self.counts = (split.counts - at + step - 1) // step
        #: The rows that this rank sends, among its own.
        self.sent = space.work.upload(np.arange(at, own.n_rows, step))
        #: The visitors as the caller stored them, in rank order, and their rows in `space`.
        self.raw = self.gather(take(own.row_points.raw, own.stored_rows(self.sent)))
        self.numbers = self.gather(space.work.upload(split.positions[at::step]))

    def gather(self, values: Tensor) -> Tensor:
        return self.group.gather(values, self.counts)

    def send_back(self, found: Lists, into: Lists, work: Workspace) -> None:
        """Merge what each rank has `found` for the visitors `into` their own ranks' lists."""
        size = self.group.size
        answers = self.group.exchange_all(found, np.tile(self.counts, (size, 1)))
        by_row = (each.unflatten(0, (size, len(self.sent))).transpose(0, 1) for each in answers)
        merge(into, self.sent, Lists(*(each.flatten(1) for each in by_row)), work)


def most_visitors(space: Shards, width: int) -> int:
    """Return for how many rows of `space`, with lists of this `width`, the budget has room."""
    row_bytes = space.d * space.row_points.raw.itemsize + 48 * width
    return max(8, space.work.usable // (_VISITORS_SHARE * row_bytes))


def rounds(space: Shards, width: int, stage: str | None) -> Iterator[Round]:
    """Yield the rounds in which the rows of `space` visit all ranks: one, or an even number."""
    own, split = space.own_rows()
    most = most_visitors(space, width)
    few = space.n_rows <= min(most, space.n_cols // MIN_ROUNDS)
    step = 1 if few else max(MIN_ROUNDS, 2 * -(-space.n_rows // (2 * most)))
    for at in space.work.track(range(min(step, split.counts.max())), stage):
        yield Round(space, own, split, at, step)


def search_shards(space: Shards, k: int, search: Search, stage: str | None = None) -> Lists:
    """Return the `k` nearest columns of this rank's rows: the best of each rank's `search`."""
    work = space.work.own
    hosts, split = space.own_cols()
    columns = work.upload(split.positions)
    best = unfilled(len(space.row_split().own), k, space.dtype, work)
    for visit in rounds(space, k, stage):
        found = unfilled(len(visit.raw), k, space.dtype, work, work.device)
        if count := min(k, hosts.n_cols):
            lists = search(space.visiting(visit.raw, hosts), count, visit.numbers)
            found.distances[:, :count] = work.upload(lists.distances)
            found.indices[:, :count] = columns[work.upload(lists.indices)]
            del lists
        visit.send_back(found, best, work)
        del visit, found
    return best


def unfilled(
    n: int, k: int, dtype: torch.dtype, work: Workspace, storage: torch.device | None = None
) -> Lists:
    """Return lists in which any neighbor finds a place."""
    lists = Lists.empty(n, k, dtype, storage or work.storage_device(n * k * (8 + dtype.itemsize)))
    return Lists(lists.distances.fill_(torch.inf), lists.indices.zero_())


def merge(into: Lists, rows: Tensor, offered: Lists, work: Workspace) -> None:
    """Let the lists of `rows` keep the best of what they hold and what they are `offered`."""
    k = into.indices.shape[1]
    for part in work.slices(len(rows), 64 * (k + offered.indices.shape[1])):
        held = (work.upload(take(each, rows[part])) for each in into)
        distances, indices = (torch.cat([a, b[part]], 1) for a, b in zip(held, offered))
        into.put(rows[part], ordered(distances, indices, k))
