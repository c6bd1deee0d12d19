"""Exact nearest neighbors: screen all pairs, redo the best from differences, and prove the list."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.neighbors import tree
from torchdp.neighbors.lists import Lists, ordered, without_self
from torchdp.neighbors.shortlist import Bar, shortlists
from torchdp.space.base import Space
from torchdp.space.duplicates import distinct_rows

_SPARE = 3  # candidates beyond k; the last one's score proves the list
_WIDEN = 8


def exact_neighbors(space: Space, k: int) -> Lists:
    """Return each row's `k` nearest other rows in a fitted space. Self is left out by index."""
    own = torch.arange(space.n_rows, device=space.work.device)
    return without_self(nearest_columns(space, k + 1, stage="neighbors"), own)


def nearest_columns(
    space: Space, k: int, *, ranks: tuple[Tensor, Tensor] | None = None, stage: str | None = None
) -> Lists:
    """Return each row's `k` nearest columns; among equals, those of lowest index.

    With `ranks`, one for each row and one for each column, a row sees only the columns of lower
    rank than its own, and a list that runs out of those ends in infinite distances.

    Takes O(n_rows n_cols) scores. A list is proven when no column outside its shortlist can be as
    near as its last entry; the few rows that ties or rounding leave in doubt are searched again
    with longer shortlists.
    """
    return _search(space, k, k + _SPARE, ranks, stage)


def _search(
    space: Space, k: int, width: int, ranks: tuple[Tensor, Tensor] | None, stage: str | None
) -> Lists:
    device = space.work.device
    width = min(width, space.n_cols)
    found = Lists(
        torch.empty(space.n_rows, k, dtype=space.dtype, device=device),
        torch.empty(space.n_rows, k, dtype=torch.int64, device=device),
    )
    doubtful = torch.zeros(space.n_rows, dtype=torch.bool, device=device)

    def accept(rows: slice, scores: Tensor, columns: Tensor) -> None:
        distances = scores
        if not space.screen_is_exact:
            distances = space.paired(torch.arange(rows.start, rows.stop, device=device), columns)
            if ranks is not None:
                distances.masked_fill_(scores.isinf(), torch.inf)
        found.distances[rows], found.indices[rows] = ordered(distances, columns, k)
        floor = space.floor(scores.amax(1))
        doubtful[rows] = (found.distances[rows, -1] >= floor) & floor.isfinite()

    if not space.n_rows:
        return found
    if ranks is None and tree.suits(space):
        tree.search(space, width, found, doubtful)
    else:
        shortlists(space, width, accept, None if ranks is None else _bar_by(*ranks), stage)
    if width < space.n_cols and len(again := doubtful.nonzero()[:, 0]):
        _search_again(space, again, width * _WIDEN, ranks, found)
    return found


def _search_again(
    space: Space, rows: Tensor, width: int, ranks: tuple[Tensor, Tensor] | None, found: Lists
) -> None:
    work, k = space.work, found.indices.shape[1]
    asked, answer = rows, None
    if ranks is None:  # equal rows have equal lists, and thousands of copies tie with each other
        distinct = distinct_rows(space.select(rows))
        asked, answer = rows[work.upload(distinct.first)], work.upload(distinct.inverse)
    else:
        ranks = ranks[0][rows], ranks[1]
    for into, values in zip(found, _search(space.select(asked), k, width, ranks, None)):
        into[rows] = values if answer is None else values[answer]


def _bar_by(row_ranks: Tensor, col_ranks: Tensor) -> Bar:
    def bar(tile: Tensor, rows: slice, cols: slice) -> None:
        tile.masked_fill_(col_ranks[cols] >= row_ranks[rows, None], torch.inf)

    return bar
