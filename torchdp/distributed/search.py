"""The neighbor searches for rows that are spread over ranks."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.distributed.exact import mutual_search
from torchdp.distributed.shards import Shards
from torchdp.distributed.visits import search_shards
from torchdp.neighbors.exact import SPARE, has_few_columns, nearest_columns, nearest_others
from torchdp.neighbors.find import Found, exact_is_affordable, find_neighbors
from torchdp.neighbors.ivf import SAMPLE_ROWS, Catalog
from torchdp.neighbors.lists import Lists, without_self
from torchdp.space.base import take
from torchdp.space.vectors import Vectors


def own_neighbors(space: Shards, k: int, *, exact: bool | None, rng: np.random.Generator) -> Found:
    """`find_neighbors`, with the lists of this rank's rows only."""
    work, places = space.work.own, torch.from_numpy(space.row_split().places)
    if not k or not space.n_rows:
        return Found(Lists.empty(len(places), k, space.dtype, work.device), True, 1.0)
    if exact is None:
        exact = exact_is_affordable(space, k)
    width = k + space.fitted
    if not exact:
        lists = _approximate(space, width, rng)
    elif space.symmetric and not has_few_columns(space):
        lists = _mutual(space, width)
    else:
        lists = _exact(space, width, None, "neighbors")
    if space.fitted:
        lists = without_self(lists, places.to(lists.indices.device))
    return Found(lists, exact, 1.0 if exact else _recall(space, lists, rng))


@find_neighbors.register
def _find_neighbors(
    space: Shards, k: int, *, exact: bool | None, rng: np.random.Generator
) -> Found:
    found = own_neighbors(space, k, exact=exact, rng=rng)
    home = space.work.storage_device(space.n_rows * k * (8 + space.dtype.itemsize))
    return found._replace(lists=_collected(space, found.lists, home))


@nearest_columns.register
def _nearest_columns(
    space: Shards,
    k: int,
    *,
    ranks: tuple[Tensor, Tensor] | None = None,
    stage: str | None = None,
    home: torch.device | None = None,
) -> Lists:
    return _collected(space, _exact(space, k, ranks, stage), home or space.work.device)


def _collected(space: Shards, lists: Lists, home: torch.device) -> Lists:
    split = space.row_split()
    return Lists(*(split.collect(each.to(home)) for each in lists))


def _exact(space: Shards, k: int, ranks: tuple[Tensor, Tensor] | None, stage: str | None) -> Lists:
    if ranks is not None:
        ranks = ranks[0], ranks[1][space.work.upload(space.col_split().places)]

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


def _approximate(space: Shards, k: int, rng: np.random.Generator) -> Lists:
    """Each rank groups its own columns into cells once, and all rows are looked up in them."""
    own_rng = np.random.default_rng(int(rng.integers(2**63)))  # so that `rng` stays in step
    hosts = space.own_cols()[0]
    catalog = Catalog(hosts, k, own_rng) if hosts.n_cols else None

    def search(view: Vectors, count: int, rows: Tensor) -> Lists:
        assert catalog is not None
        return catalog.search(view, count)

    return search_shards(space, k, search, "neighbors")


def _recall(space: Shards, lists: Lists, rng: np.random.Generator) -> float:
    sample = np.sort(rng.choice(space.n_rows, min(space.n_rows, SAMPLE_ROWS), replace=False))
    k, places = lists.indices.shape[1], space.row_split().places
    truth = to_host(nearest_others(space, space.work.upload(sample), k).distances[:, -1:])
    mine = np.isin(sample, places)
    found = to_host(take(lists.distances, torch.from_numpy(places.searchsorted(sample[mine]))))
    within = np.count_nonzero(found <= truth[mine] * (1 + 1e-6))  # a tie is as good
    return float(space.group.counts(int(within)).sum() / (len(sample) * k))
