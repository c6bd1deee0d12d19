"""The neighbor searches for rows that are spread over ranks."""

from __future__ import annotations

from functools import singledispatch

import numpy as np
import torch
from torch import Tensor

from torchdp.distributed.exact import mutual_search
from torchdp.distributed.ivf import approximate_search
from torchdp.distributed.sharding import Sharding
from torchdp.distributed.shards import Shards
from torchdp.distributed.visits import search_shards
from torchdp.graph.placement import Placement
from torchdp.neighbors.exact import SPARE, has_few_columns, nearest_columns
from torchdp.neighbors.find import Found, exact_is_affordable, find_neighbors
from torchdp.neighbors.lists import Lists, without_self
from torchdp.space.base import Space
from torchdp.space.vectors import Vectors


@singledispatch
def placed_neighbors(
    space: Space, k: int, *, exact: bool | None, rng: np.random.Generator
) -> tuple[Found, Placement]:
    """`find_neighbors`, but each list stays on the rank that has found it."""
    return find_neighbors(space, k, exact=exact, rng=rng), Placement(space.n_rows)


@placed_neighbors.register
def _placed_neighbors(
    space: Shards, k: int, *, exact: bool | None, rng: np.random.Generator
) -> tuple[Found, Sharding]:
    work, positions = space.work.own, torch.from_numpy(space.row_split().positions)
    if not k or not space.n_rows:
        lists = Lists.empty(len(positions), k, space.dtype, work.device)
    elif not (exact_is_affordable(space, k) if exact is None else exact):
        return approximate_search(space, k, rng)
    elif space.symmetric and not has_few_columns(space):
        lists = _mutual(space, k + 1)
    else:
        lists = _exact(space, k + space.fitted, None, "neighbors")
    if k and space.fitted:
        lists = without_self(lists, positions.to(lists.indices.device))
    return Found(lists, True, 1.0), Sharding.of(space.row_split())


def own_neighbors(space: Shards, k: int, *, exact: bool | None, rng: np.random.Generator) -> Found:
    """`find_neighbors`, with the lists of this rank's rows only."""
    found, sharding = _placed_neighbors(space, k, exact=exact, rng=rng)
    if found.exact:
        return found
    positions = torch.from_numpy(space.row_split().positions)
    return found._replace(lists=Lists(*sharding.fetch(positions, *found.lists)))


@find_neighbors.register
def _find_neighbors(
    space: Shards, k: int, *, exact: bool | None, rng: np.random.Generator
) -> Found:
    found, sharding = _placed_neighbors(space, k, exact=exact, rng=rng)
    storage = space.work.storage_device(space.n_rows * k * (8 + space.dtype.itemsize))
    return found._replace(
        lists=Lists(*(sharding.collect(each.to(storage)) for each in found.lists))
    )


@nearest_columns.register
def _nearest_columns(
    space: Shards,
    k: int,
    *,
    ranks: tuple[Tensor, Tensor] | None = None,
    stage: str | None = None,
    storage: torch.device | None = None,
) -> Lists:
    return _collected(space, _exact(space, k, ranks, stage), storage or space.work.device)


def farthest(one: Shards) -> Tensor:
    """Return the distance from the only row of `one` to its farthest column."""
    view = one.visiting(one.raw_rows(slice(0, 1)), one.own_cols()[0])
    columns = view.numbers(slice(0, view.n_cols))
    distances = view.exact_pairs(columns.new_zeros(1), columns[None])[0]
    return one.group.max(torch.cat([distances, distances.new_zeros(1)]).amax(0, True))[0]


def _collected(space: Shards, lists: Lists, storage: torch.device) -> Lists:
    split = space.row_split()
    return Lists(*(split.collect(each.to(storage)) for each in lists))


def _exact(space: Shards, k: int, ranks: tuple[Tensor, Tensor] | None, stage: str | None) -> Lists:
    if ranks is not None:
        ranks = ranks[0], ranks[1][space.work.upload(space.col_split().positions)]

    def search(view: Vectors, count: int, rows: Tensor) -> Lists:
        here = None if ranks is None else (ranks[0][rows], ranks[1])
        return nearest_columns(view, count, ranks=here)

    return search_shards(space, k, search, stage)


def _mutual(space: Shards, k: int) -> Lists:
    lists, doubtful = mutual_search(space, k, min(k + SPARE, space.n_cols))
    again = space.row_split().collect(doubtful).nonzero()[:, 0]
    if len(again):
        asked = space.select(space.work.upload(again))
        lists.put(doubtful.nonzero()[:, 0], _exact(asked, k, None, None))
    return lists
