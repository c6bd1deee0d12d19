"""The choice between exact and approximate search."""

from __future__ import annotations

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from torchdp.core.options import check_pairs
from torchdp.neighbors.exact import exact_neighbors, has_few_columns, nearest_columns
from torchdp.neighbors.ivf import approximate_neighbors
from torchdp.neighbors.lists import Lists
from torchdp.space.base import Space
from torchdp.space.vectors import Vectors

_MAX_EXACT_COLUMNS = 30_000
_EXACT_COLUMNS_PER_NEIGHBOR = 300  # a large k needs large IVF lists, which save less
_MAX_EXACT_QUERIES = 5_000  # fewer do not repay building the IVF index


class Found(NamedTuple):
    """The outcome of a search."""

    lists: Lists
    exact: bool  # which search ran
    recall: float  # the share of the true neighbors found, on a sample of rows; 1 if exact


@singledispatch
def find_neighbors(space: Space, k: int, *, exact: bool | None, rng: np.random.Generator) -> Found:
    """Return each row's `k` nearest columns; in a fitted space, its `k` nearest other rows.

    ``exact=None`` decides by size and dimension alone. The lists are on the device, unless the
    rows are streamed from the host and the lists are too large for the budget: see
    `Workspace.storage_device`.
    """
    if exact is None:
        exact = exact_is_affordable(space, k)
    if exact and not has_few_columns(space):
        way_out = "pass exact=False with metric='euclidean' or 'cosine'"
        check_pairs(space.n_rows * space.n_cols, "The exact search", way_out)
    storage = space.work.storage_device(space.n_rows * k * (8 + space.dtype.itemsize))
    if not exact and not isinstance(space, Vectors):
        raise ValueError(
            "exact=False needs metric='euclidean' or 'cosine'; this metric has no approximate "
            "search. Pass exact=True or exact=None."
        )
    if not exact and k and space.n_rows:
        assert isinstance(space, Vectors)
        lists, recall = approximate_neighbors(space, k, rng, storage)
        return Found(lists, False, recall)
    if space.fitted:
        return Found(exact_neighbors(space, k, storage), True, 1.0)
    return Found(nearest_columns(space, k, stage="neighbors", storage=storage), True, 1.0)


def exact_is_affordable(space: Space, k: int) -> bool:
    """The choice of ``exact=None``."""
    return (
        not isinstance(space, Vectors)
        or has_few_columns(space)
        or space.n_cols <= max(_MAX_EXACT_COLUMNS, _EXACT_COLUMNS_PER_NEIGHBOR * k)
        or space.n_rows <= _MAX_EXACT_QUERIES
    )
