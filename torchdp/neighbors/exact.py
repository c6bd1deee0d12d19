"""Exact nearest neighbors: score all pairs by products, rerank the best, and prove the list."""

from __future__ import annotations

from functools import singledispatch

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.neighbors import kdtree, kdtree_boxes
from torchdp.neighbors.lists import Lists, ordered, without_self
from torchdp.neighbors.shortlist import Mask, shortlists
from torchdp.space.base import Index, Space, true_indices
from torchdp.space.duplicates import distinct_rows
from torchdp.space.vectors import Vectors

#: One rank for each row, and one for each column.
Ranks = tuple[Tensor, Tensor]

SPARE = 3  # candidates beyond k; the last one's score proves the list
_HALF_SPARE = 11  # float16 needs more; these prove over 99% of the lists of real embeddings
_WIDEN = 8
_FEW_COLUMNS = 6
_MANY_COPIES = 2000  # equal rows, at which comparing them all with each other starts to show
_MIN_TREE_ROWS = 64  # fewer queries do not repay building a tree


def exact_neighbors(space: Space, k: int, storage: torch.device | None = None) -> Lists:
    """Return each row's `k` nearest other rows in a fitted space. Self is left out by index."""
    if not has_few_columns(space):  # a tree finds each row itself too
        return _nearest(space, k, None, "neighbors", storage or space.work.device, others=True)
    lists = nearest_columns(space, k + 1, stage="neighbors", storage=storage)
    # Each part moves down over the entries that earlier parts gave up, so no second copy is held.
    kept = Lists(*(each.reshape(-1)[: space.n_rows * k].view(space.n_rows, k) for each in lists))
    for part in space.work.slices(space.n_rows, 32 * (k + 1)):
        own = torch.arange(part.start, part.stop, device=lists.indices.device)
        kept.put(part, without_self(Lists(*(each[part] for each in lists)), own))
    return kept


def nearest_others(space: Space, rows: Tensor, k: int) -> Lists:
    """Return the `k` nearest columns of some `rows`; in a fitted space, without themselves."""
    if not space.fitted:
        return nearest_columns(space.select(rows), k)
    return without_self(nearest_columns(space.select(rows), k + 1), rows)


@singledispatch
def nearest_columns(
    space: Space,
    k: int,
    *,
    ranks: Ranks | None = None,
    stage: str | None = None,
    storage: torch.device | None = None,
) -> Lists:
    """Return each row's `k` nearest columns; among equals, those of lowest index.

    With `ranks`, one for each row and one for each column, a row sees only the columns of lower
    rank than its own, and a list that runs out of those ends in infinite distances. The lists are
    stored on `storage`, by default the device.

    Takes O(n_rows n_cols) scores, or near-linear time if `has_few_columns` and there are no ranks.
    A list is proven when no column outside its shortlist can be as near as its last entry; the few
    rows that ties or rounding leave unproven are searched again: in float32 after float16, and
    then with longer shortlists.
    """
    storage = storage or space.work.device
    if ranks is None and has_few_columns(space) and min(space.n_rows, space.n_cols) > _MANY_COPIES:
        return _search_without_surplus(space, k, k + SPARE, storage)  # no tree can split copies
    return _nearest(space, k, ranks, stage, storage)


def has_few_columns(space: Space) -> bool:
    """Whether `space` holds vectors so short that a k-d tree beats comparing all pairs."""
    return (
        isinstance(space, Vectors)
        and space.d <= _FEW_COLUMNS
        and space.row_points.zero_norm is None
        and space.col_points.zero_norm is None
    )


def _nearest(
    space: Space,
    k: int,
    ranks: Ranks | None,
    stage: str | None,
    storage: torch.device,
    *,
    others: bool = False,
) -> Lists:
    """Search in the cheapest way. With `others`, a fitted space leaves out each row itself."""
    if k and (table := space.small_table()) is not None:
        columns = space.numbers(slice(0, space.n_cols))
        if ranks is not None:
            _mask_by(*ranks)(table, slice(None), slice(None))
        if others:
            table.diagonal().fill_(torch.inf)
        for _ in space.work.track(range(1), stage):
            lists = ordered(table, columns, k)
        return Lists(*(each.to(storage).contiguous() for each in lists))
    width = k + others + SPARE
    if (in_half := space.in_half()) is None:
        return _search(space, k, width, ranks, stage, storage, others)
    found, rest = _one_pass(in_half, k, k + others + _HALF_SPARE, ranks, stage, storage, others)
    if len(rest):
        ranks = None if ranks is None else (ranks[0][rest], ranks[1])
        lists = _search(space.select(rest), k + others, width, ranks, None, storage)
        _store(found, rest, lists, space.work)
    return found


def _search(
    space: Space,
    k: int,
    width: int,
    ranks: Ranks | None,
    stage: str | None,
    storage: torch.device,
    others: bool = False,
) -> Lists:
    found, unproven = _one_pass(space, k, width, ranks, stage, storage, others)
    if len(unproven):
        _search_again(space, unproven, k + others, width * _WIDEN, ranks, found)
    return found


def _one_pass(
    space: Space,
    k: int,
    width: int,
    ranks: Ranks | None,
    stage: str | None,
    storage: torch.device,
    others: bool,
) -> tuple[Lists, Tensor]:
    """Return the best `k` of shortlists of `width`, and the rows that stay unproven."""
    work, n = space.work, space.n_rows
    width = min(width, space.n_cols)
    found = Lists.empty(n, k, space.dtype, storage)
    unproven = torch.empty(n, dtype=torch.bool, device=work.device)

    def accept(rows: Index, scores: Tensor, columns: Tensor) -> None:
        bound, own, distances = space.lower_bound(scores.amax(1)), space.numbers(rows), scores
        if not space.scores_are_exact:
            distances = space.exact_pairs(own, columns)
            if ranks is not None:
                distances.masked_fill_(scores == torch.inf, torch.inf)
        if others:
            distances.masked_fill_(columns == own[:, None], torch.inf)
        lists = ordered(distances, columns, k)
        found.put(rows, lists)
        # An infinite bound proves any list, even one that has run out of columns.
        unproven[rows] = lists.distances[:, -1].clamp(max=torch.finfo(space.dtype).max) >= bound

    if not n or not k:
        return found, unproven[:0].long()
    by_tree = ranks is None and has_few_columns(space) and n >= _MIN_TREE_ROWS
    if by_tree and work.on_cpu:
        kdtree.search(space, width, found, unproven.zero_())
    elif by_tree and isinstance(space, Vectors) and kdtree_boxes.suits(space, width):
        if len(rest := kdtree_boxes.search(space, width, accept)):
            shortlists(space.select(rest), width, lambda at, *best: accept(rest[at], *best))
    else:
        mask = None if ranks is None else _mask_by(*ranks)
        shortlists(space, width, accept, mask, stage, mirror=storage == work.device)
    return found, true_indices(unproven) if width < space.n_cols else unproven[:0].long()


def _search_again(
    space: Space, rows: Tensor, k: int, width: int, ranks: Ranks | None, found: Lists
) -> None:
    work, storage = space.work, found.indices.device
    if ranks is not None:
        ranks = ranks[0][rows], ranks[1]
        return found.put(rows, _search(space.select(rows), k, width, ranks, None, storage))
    distinct = distinct_rows(space.select(rows))  # equal rows have equal lists
    asked = space.select(rows[work.upload(distinct.first)])
    if width > (k + SPARE) * _WIDEN:
        lists = _search_without_surplus(asked, k, width, storage)
    else:
        lists = _search(asked, k, width, None, None, storage)
    answers = torch.from_numpy(distinct.inverse).to(storage)
    for part in work.slices(len(rows), 48 * k):
        _store(found, rows[part], Lists(*(each[answers[part]] for each in lists)), work)


def _store(found: Lists, rows: Tensor, lists: Lists, work: Workspace) -> None:
    """Store the `lists` of `rows`. If they are one entry too long, they lose the row itself."""
    k = found.indices.shape[1]
    if lists.indices.shape[1] == k:
        return found.put(rows, lists)
    rows = rows.to(found.indices.device)
    for part in work.slices(len(rows), 32 * (k + 1)):
        found.put(rows[part], without_self(Lists(*(each[part] for each in lists)), rows[part]))


def _search_without_surplus(space: Space, k: int, width: int, storage: torch.device) -> Lists:
    """Search the columns that can be in a list: of equal ones, only the first `k`."""
    keys = to_host(space.among_columns().row_keys()) if isinstance(space, Vectors) else np.zeros(0)
    in_order = np.sort(keys)
    is_surplus = in_order[k:] == in_order[:-k]
    if not is_surplus.any():
        return _search(space, k, width, None, "neighbors", storage)
    surplus = np.argsort(keys, kind="stable")[k:][is_surplus]
    columns = torch.from_numpy(np.delete(np.arange(len(keys)), surplus))
    lists = _search(space.select(None, space.work.upload(columns)), k, width, None, None, storage)
    columns = columns.to(storage)
    for part in space.work.slices(space.n_rows, 8 * k):
        lists.indices[part] = columns[lists.indices[part]]
    return lists


def _mask_by(row_ranks: Tensor, col_ranks: Tensor) -> Mask:
    def mask(tile: Tensor, rows: slice, cols: slice) -> None:
        tile.masked_fill_(col_ranks[cols] >= row_ranks[rows, None], torch.inf)

    return mask
