"""The choice between exact and approximate search."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchdp.neighbors.exact import exact_neighbors
from torchdp.neighbors.lists import Lists
from torchdp.space.base import Space


class Found(NamedTuple):
    """The outcome of a search."""

    lists: Lists
    exact: bool  # which search ran
    recall: float  # the share of the true neighbors found, on a sample of rows; 1 if exact


def find_neighbors(space: Space, k: int, *, exact: bool | None, rng: np.random.Generator) -> Found:
    """Return each row's `k` nearest other rows in a fitted space."""
    return Found(exact_neighbors(space, k), True, 1.0)
