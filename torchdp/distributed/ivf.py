"""Approximate search across ranks. A row moves to the rank that owns its list, and is searched
there. It then visits only the other ranks that own a list it probes.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.distributed import quantizer
from torchdp.distributed.exact import below
from torchdp.distributed.routes import Route
from torchdp.distributed.sharding import Sharding
from torchdp.distributed.shards import MIN_ROUNDS, Shards
from torchdp.distributed.visits import most_visitors, unfilled
from torchdp.neighbors import ivf, ivf_float32, ivf_half
from torchdp.neighbors.exact import nearest_others
from torchdp.neighbors.find import Found
from torchdp.neighbors.ivf_batches import Groups, batches
from torchdp.neighbors.lists import Lists
from torchdp.neighbors.topk import UNFILLED, TopK
from torchdp.space.base import take, true_indices
from torchdp.space.points import Points
from torchdp.space.vectors import Vectors

_FEW_VISITORS = 1024  # so many may always come in one round


class _Held(NamedTuple):
    """Rows on the rank that owns their nearest list, in rising order."""

    space: Vectors
    numbers: Tensor  # (m,) global
    probes: np.ndarray  # (m, p) their lists, nearest first


class _HalfScan(NamedTuple):
    """The scan in float16, of the lists that this rank owns."""

    members: ivf_half.Blocks
    all_counts: Tensor
    n_blocks: int

    @classmethod
    def of(cls, members: _Held, sizes: np.ndarray, n_blocks: int) -> _HalfScan:
        work = members.space.work
        blocks = ivf_half.Blocks.of(work.upload(members.probes[:, 0]), len(sizes))
        return cls(blocks, work.upload(ivf_half.block_counts(sizes)), n_blocks)

    def run(self, view: Vectors, probes: np.ndarray, k: int, storage: torch.device) -> Lists:
        def lists(rows: slice, queries: Tensor) -> Tensor:
            return view.work.upload(probes[rows]).long()

        return ivf_half.scan(
            view, k, lists, self.members, self.n_blocks, all_counts=self.all_counts, storage=storage
        )


def approximate_search(space: Shards, k: int, rng: np.random.Generator) -> tuple[Found, Sharding]:
    """Compare the pairs that one process would. Returns the lists of the rows that moved here."""
    even = space.evened()
    rows = _with_own_caches(even)
    sample, columns = ivf.Sample.draw(rows, k, rng), rows.among_columns()
    in_half = space.group.counts(ivf_half.suits(rows)).all() and ivf_half.resolves(rows, *sample)
    index = quantizer.SharedQuantizer.train(columns, ivf.list_count(rows, k), rng, bool(in_half))
    probes, assigned, sizes, n_blocks = ivf.route(index, rows, k, sample)
    owners = quantizer.list_owners(probes, sizes, space.group)
    holders = rows.row_split().collect(torch.from_numpy(owners[probes[:, 0]]))
    sharding = Sharding(space.group, holders)
    del rows, columns, holders, index
    queries = _move(even, probes, owners)
    members = queries if space.fitted else _move(even.among_columns(), assigned, owners)
    del even, probes, assigned

    scan = _HalfScan.of(members, sizes, n_blocks) if in_half else None
    lists = _search_at_home(queries, members, k, scan)
    _visit(space, queries, members, owners, lists, scan)
    del queries, members, scan
    complete(space, lists, sharding)
    recall = sample.recall(sharding.lookup(sample.rows.cpu(), lists.distances))
    return Found(lists, False, recall), sharding


def _with_own_caches(space: Shards) -> Shards:
    """Return a view whose prepared copies of the rows are freed with it, before the rows move."""
    view = space.select()
    view.col_points = copy.copy(space.col_points)
    view.row_points = view.col_points if space.fitted else copy.copy(space.row_points)
    return view


def _move(space: Shards, probes: np.ndarray, owners: np.ndarray) -> _Held:
    """Send each of this rank's rows to the owner of its first probe."""
    split, to = space.row_split(), torch.from_numpy(owners[probes[:, 0]])
    (raw,) = Route(space.group, to, torch.from_numpy(split.own)).send(space.row_points.raw)
    route, work = Route(space.group, to), copy.copy(space.work.own)
    numbers, arrived = route.send(*map(torch.from_numpy, (split.positions, probes)))
    held = Vectors(Points(raw, work, frame=space.frame))
    return _Held(held, work.upload(numbers), arrived.numpy())


def _search_at_home(queries: _Held, members: _Held, k: int, scan: _HalfScan | None) -> Lists:
    """Search the lists that this rank owns, for the rows that it holds."""
    view, work = members.space, members.space.work
    if not queries.space.n_rows or not view.n_cols:
        return unfilled(queries.space.n_rows, k, view.dtype, work)
    if queries is not members:
        view = view.with_queries(queries.space.row_points.raw)
    storage = work.storage_device(view.n_rows * k * (8 + view.dtype.itemsize))
    if scan is None:
        lists = ivf_float32.scan(view, k, queries.probes, members.probes[:, 0], storage)
    else:
        lists = scan.run(view, queries.probes, k, storage)
    for part in work.slices(view.n_rows, 16 * k):
        lists.indices[part] = members.numbers[work.upload(lists.indices[part])].to(storage)
    return lists


def _visit(
    space: Shards,
    queries: _Held,
    members: _Held,
    owners: np.ndarray,
    lists: Lists,
    scan: _HalfScan | None,
) -> None:
    """Improve the `lists` by the pairs that cross ranks. Only what beats a list's end is sent."""
    group, work, k = space.group, members.space.work, lists.indices.shape[1]
    rows, to, progress = _visits(queries.probes, owners, group.rank)
    arriving = quantizer.count_by_list(to, group.size, group)
    most = int(max(arriving.max(), group.counts(len(rows)).max()))
    quarter = max(space.n_rows // (MIN_ROUNDS * group.size), _FEW_VISITORS)  # of an even shard
    n_rounds, raw = -(-most // min(most_visitors(space, k), quarter)), queries.space.row_points.raw
    rounds = Groups.inverting((progress * n_rounds).astype(np.int32)[:, None], max(n_rounds, 1))
    by_list = Groups.inverting(members.probes[:, :1], len(owners))
    best = TopK(len(raw), 1, lists.distances.dtype, work)
    best.lists, best.width = lists, k
    for at in work.track(range(n_rounds), "neighbors on other ranks"):
        now = rounds.items[rounds.starts[at] : rounds.starts[at + 1]]
        sent = torch.from_numpy(rows[now])
        route = Route(group, torch.from_numpy(to[now]), sent)
        numbers, bounds, their_probes, guests = route.send(
            queries.numbers, lists.distances[:, -1], torch.from_numpy(queries.probes), raw
        )
        bounds, probes = work.upload(bounds), their_probes.numpy()
        view = space.visiting(guests, members.space)
        mutual = (members.probes, lists.distances[:, -1]) if space.fitted else None
        if scan is None:
            theirs, ours = _meet(view, probes, bounds, by_list, k, mutual)
        else:
            theirs, ours = _meet_in_half(view, probes, bounds, k, scan), None
        del view, guests
        if ours is not None:
            _offer(best, ours.member, ours.distance, numbers[ours.visitor])
        back = Route(group, take(route.senders(), theirs.visitor))
        visitors, *found = back.send(
            numbers[theirs.visitor].int(), theirs.distance, members.numbers[theirs.member].int()
        )
        _offer(best, torch.searchsorted(queries.numbers, visitors.long()), *found)
        best.finish()


def _visits(
    probes: np.ndarray, owners: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row with each other rank that it probes, and when it goes there, from 0 to 1.

    The rows of a list go together, so that they meet the same members.
    """
    order = np.argsort(probes[:, 0], kind="stable")
    ranks = np.sort(owners[probes[order]], axis=1)
    rows, positions = np.nonzero((np.diff(ranks, axis=1, prepend=-1) > 0) & (ranks != rank))
    to = ranks[rows, positions]
    by_rank, counts = np.argsort(to, kind="stable"), np.bincount(to)
    steps = np.arange(len(to)) - (counts.cumsum() - counts).repeat(counts)
    return order[rows[by_rank]], to[by_rank], steps / counts.repeat(counts)


class _Pairs(NamedTuple):
    visitor: Tensor
    member: Tensor
    distance: Tensor


def _meet(
    view: Vectors,
    probes: np.ndarray,
    bounds: Tensor,
    by_list: Groups,
    k: int,
    mutual: tuple[np.ndarray, Tensor] | None,
) -> tuple[_Pairs, _Pairs | None]:
    """Score the visitors against the members of their `probes`.

    Returns the pairs that beat a visitor's `bounds`. Given the members' own probes and bounds in
    `mutual`, also those that beat a member's, unless the member will find them on its own visit.
    """
    work, n, sizes = view.work, view.n_rows, np.diff(by_list.starts)
    visitors = Groups.inverting(probes, len(sizes))
    visited = np.diff(visitors.starts) > 0
    met = by_list.items[visited.repeat(sizes)].astype(np.int64)
    members = Groups(np.r_[0, (sizes * visited).cumsum()], np.arange(len(met)))
    numbers, all_probes = work.upload(met), None
    view = view.select(None, numbers)
    if mutual is not None:  # the members stand after the visitors
        all_probes = work.upload(np.vstack([probes, mutual[0][met]]))
        bounds = torch.cat([bounds, work.upload(take(mutual[1], numbers))])
    top = below(bounds.float().square(), k, work, work.storage_device(12 * k * len(bounds)))
    for batch in batches(work, visitors, members, view.item_bytes):
        after = batch._replace(cols=batch.cols._replace(indices=batch.cols.indices + n))
        ivf_float32.offer_better(top, after, ivf_float32.score_batch(view, batch), all_probes)
    found = top.finish().indices
    positions = true_indices(found != UNFILLED)
    line, other = work.upload(positions // k), work.upload(found.take(positions))
    visitor, member = line.minimum(other), line.maximum(other) - n
    pairs = _Pairs(visitor, numbers[member], view.exact_pairs(visitor, member[:, None])[:, 0])
    count = int((line < n).sum())
    theirs, ours = (
        _Pairs(*(each[:count] for each in pairs)),
        _Pairs(*(each[count:] for each in pairs)),
    )
    return theirs, None if mutual is None else ours


def _meet_in_half(
    view: Vectors, probes: np.ndarray, bounds: Tensor, k: int, scan: _HalfScan
) -> _Pairs:
    """As `_meet`. In float16 a distance counts only for the row that probes."""
    if not view.n_cols:
        none = view.numbers(slice(0, 0))
        return _Pairs(none, none, bounds[:0])
    distances, indices = scan.run(view, probes, k, view.work.device)
    at = true_indices((distances <= bounds[:, None]) & (distances < torch.inf))
    return _Pairs(at // k, indices.take(at), distances.take(at))


def _offer(best: TopK, rows: Tensor, distances: Tensor, columns: Tensor) -> None:
    for part in zip(*(each.split(best.capacity) for each in (rows, distances, columns))):
        best.offer(*part)


def complete(space: Shards, lists: Lists, sharding: Sharding) -> None:
    """Search in full for the rows that met too few columns."""
    group, k = space.group, lists.indices.shape[1]
    own = take(sharding.rows(space.work.device), true_indices(~lists.distances[:, -1].isfinite()))
    lacking = group.gather_all(own)[0].sort().values
    for part in space.work.slices(len(lacking), 256 * k):
        some, lines = sharding.select(lacking[part])
        lists.put(lines, Lists(*map(some.own, nearest_others(space, lacking[part], k))))
