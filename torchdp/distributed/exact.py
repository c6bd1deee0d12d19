"""Exact search among the rows of all ranks, in which each pair is scored once, on one rank."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.distributed.shards import Shards
from torchdp.distributed.visits import Round, merge, rounds, unfilled
from torchdp.neighbors.lists import Lists, ordered
from torchdp.neighbors.shortlist import shortlists
from torchdp.neighbors.topk import UNFILLED, TopK, offer_tile
from torchdp.space.base import Index, take
from torchdp.space.vectors import Vectors


def mutual_search(space: Shards, k: int, width: int) -> tuple[Lists, Tensor]:
    """Return the `k` nearest columns of this rank's rows, and which of those lists are unproven.

    The rows of `space` must be in rank order. A first pass collects shortlists of `width` scores,
    and a second redoes them from differences.

    Of two ranks, the lower one scores the pairs whose rows are both even or both odd, and the
    higher one the rest. So in every round each rank scores half of its rows against each visitor.
    """
    own, split = space.own_rows()
    work, numbers = own.work, own.work.upload(split.positions)
    best = unfilled(own.n_rows, width, torch.float32, work)

    def accept(rows: Index, scores: Tensor, columns: Tensor) -> None:
        merge(best, own.numbers(rows), Lists(scores, numbers[columns]), work)

    if own.n_rows:
        mirror = best.indices.device == work.device
        shortlists(own, min(width, own.n_rows), accept, stage="own rows", mirror=mirror)
    everyone = own.numbers(slice(0, own.n_rows))
    for visit in rounds(space, width, "neighbors"):
        bounds = visit.gather(work.upload(take(best.distances[:, -1], visit.sent)))
        found = unfilled(len(bounds), width, torch.float32, work, work.device)
        start = int(visit.counts[: space.group.rank].sum())
        lower, higher = slice(0, start), slice(start + len(visit.sent), len(bounds))
        for guests, half in ((lower, 1 - visit.at % 2), (higher, visit.at % 2)):
            hosts = everyone[half::2].contiguous()
            if len(hosts) and guests.stop > guests.start:
                view = space.visiting(visit.raw[guests], own.select(None, hosts))
                theirs = Lists(*(each[guests] for each in found))
                _meet(view, theirs, bounds[guests], visit.numbers[guests], best, hosts, numbers)
                del view
        visit.send_back(found, best, work)
        del visit, found

    floor = space.lower_bound(best.distances[:, -1])
    best = Lists(best.distances.to(space.dtype), best.indices)
    for visit in rounds(space, width, "distances"):
        _redo(space.visiting(visit.raw, own), visit, best)
        del visit
    lists = Lists.empty(own.n_rows, k, space.dtype, best.indices.device)
    for part in work.slices(own.n_rows, 64 * width):
        distances, columns = (work.upload(each[part]) for each in best)
        lists.put(part, ordered(distances, columns, k))
    return lists, (lists.distances[:, -1] >= floor) & (width < space.n_cols)


def _meet(
    view: Vectors,
    found: Lists,
    bounds: Tensor,
    guests: Tensor,
    best: Lists,
    hosts: Tensor,
    numbers: Tensor,
) -> None:
    """Score the visitors against the own rows `hosts`, and offer each tile to both sides.

    The visitors have the global numbers `guests`, and what beats their `bounds` goes to `found`.
    All own rows have the global `numbers` and the shortlists `best`.
    """
    work, width = view.work, best.indices.shape[1]
    view.work = work.with_large_tiles()
    row_blocks, col_blocks = view.blocks(item_bytes=48 * width)
    theirs = [below(bounds[rows], width, work) for rows in row_blocks]
    for cols in col_blocks:
        ours = below(work.upload(take(best.distances[:, -1], hosts[cols])), width, work)
        for rows, top in zip(row_blocks, theirs):
            offer_tile(view.approximate_scores(rows)(cols), top, cols.start, ours, rows.start)
        merge(best, hosts[cols], _harvest(ours, guests), work)
    for rows, top in zip(row_blocks, theirs):
        found.put(rows, _harvest(top, numbers[hosts]))


def below(bounds: Tensor, width: int, work: Workspace, storage: torch.device | None = None) -> TopK:
    """Return lists that take only scores below `bounds`."""
    top = TopK(len(bounds), width, bounds.dtype, work, storage)
    top.lists.distances.copy_(bounds[:, None])
    return top


def _harvest(top: TopK, numbers: Tensor) -> Lists:
    scores, columns = top.finish()
    unused = columns == UNFILLED
    return Lists(scores.masked_fill(unused, torch.inf), numbers[columns.masked_fill(unused, 0)])


def _redo(view: Vectors, visit: Round, best: Lists) -> None:
    """Replace the visitors' scores in `best` by distances."""
    work = view.work
    for part in work.slices(len(best.indices), 128 * best.indices.shape[1]):
        distances, columns = (work.upload(each[part]) for each in best)
        positions = torch.searchsorted(visit.numbers, columns).clamp_(max=view.n_rows - 1)
        at, to = (visit.numbers[positions] == columns).nonzero().T
        distances[at, to] = view.exact_pairs(positions[at, to], at[:, None] + part.start)[:, 0]
        best.distances[part] = distances.to(best.distances.device)
