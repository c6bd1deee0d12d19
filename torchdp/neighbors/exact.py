"""Exact nearest neighbors: score all pairs by products, rerank the best, and prove the list."""

from __future__ import annotations

from functools import singledispatch

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.neighbors import kdtree, kdtree_boxes
from torchdp.neighbors.lists import Lists, ordered, without_self
from torchdp.neighbors.shortlist import Mask, shortlists
from torchdp.space.base import Index, Space, true_indices
from torchdp.space.duplicates import distinct_rows
from torchdp.space.vectors import Vectors

SPARE = 3  # candidates beyond k; the last one's score proves the list
_HALF_SPARE = 11  # float16 needs more; these prove over 99% of the lists of real embeddings
_WIDEN = 8
_FEW_COLUMNS = 6
_MANY_COPIES = 2000  # equal rows, at which comparing them all with each other starts to show
_MIN_TREE_ROWS = 64  # fewer queries do not repay building a tree


def exact_neighbors(space: Space, k: int, storage: torch.device | None = None) -> Lists:
    """Return each row's `k` nearest other rows in a fitted space. Self is left out by index."""
    lists = nearest_columns(space, k + 1, stage="neighbors", storage=storage)
    # Each part moves down over the entries that earlier parts gave up, so no second copy is held.
    kept = Lists(*(each.view(-1)[: space.n_rows * k].view(space.n_rows, k) for each in lists))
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
    ranks: tuple[Tensor, Tensor] | None = None,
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
    in_half = space.in_half()
    if in_half is None:
        return _search(space, k, k + SPARE, ranks, stage, storage)
    found, unproven = _one_pass(in_half, k, k + _HALF_SPARE, ranks, stage, storage)
    if len(unproven):
        ranks = None if ranks is None else (ranks[0][unproven], ranks[1])
        found.put(unproven, _search(space.select(unproven), k, k + SPARE, ranks, None, storage))
    return found


def has_few_columns(space: Space) -> bool:
    """Whether `space` holds vectors so short that a k-d tree beats comparing all pairs."""
    return (
        isinstance(space, Vectors)
        and space.d <= _FEW_COLUMNS
        and space.row_points.zero_norm is None
        and space.col_points.zero_norm is None
    )


def _search(
    space: Space,
    k: int,
    width: int,
    ranks: tuple[Tensor, Tensor] | None,
    stage: str | None,
    storage: torch.device,
) -> Lists:
    found, unproven = _one_pass(space, k, width, ranks, stage, storage)
    if len(unproven):
        _search_again(space, unproven, width * _WIDEN, ranks, found)
    return found


def _one_pass(
    space: Space,
    k: int,
    width: int,
    ranks: tuple[Tensor, Tensor] | None,
    stage: str | None,
    storage: torch.device,
) -> tuple[Lists, Tensor]:
    """Return the best `k` of shortlists of `width`, and the rows that stay unproven."""
    work = space.work
    width = min(width, space.n_cols)
    found = Lists.empty(space.n_rows, k, space.dtype, storage)
    unproven = torch.zeros(space.n_rows, dtype=torch.bool, device=work.device)

    def accept(rows: Index, scores: Tensor, columns: Tensor) -> None:
        distances = scores
        if not space.scores_are_exact:
            distances = space.exact_pairs(space.numbers(rows), columns)
            if ranks is not None:
                distances.masked_fill_(scores.isinf(), torch.inf)
        lists = ordered(distances, columns, k)
        found.put(rows, lists)
        bound = space.lower_bound(scores.amax(1))
        unproven[rows] = (lists.distances[:, -1] >= bound) & bound.isfinite()

    if not space.n_rows:
        return found, unproven.long()
    by_tree = ranks is None and has_few_columns(space) and space.n_rows >= _MIN_TREE_ROWS
    if by_tree and work.on_cpu:
        kdtree.search(space, width, found, unproven)
    elif by_tree and isinstance(space, Vectors) and kdtree_boxes.suits(space, width):
        if len(rest := kdtree_boxes.search(space, width, accept)):
            shortlists(space.select(rest), width, lambda at, *best: accept(rest[at], *best))
    else:
        mask = None if ranks is None else _mask_by(*ranks)
        shortlists(space, width, accept, mask, stage, mirror=storage == work.device)
    return found, true_indices(unproven) if width < space.n_cols else unproven[:0].long()


def _search_again(
    space: Space, rows: Tensor, width: int, ranks: tuple[Tensor, Tensor] | None, found: Lists
) -> None:
    work, k, storage = space.work, found.indices.shape[1], found.indices.device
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
    for part in work.slices(len(rows), 32 * k):
        found.put(rows[part], Lists(*(each[answers[part]] for each in lists)))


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
