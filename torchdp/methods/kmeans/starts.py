"""The starts of k-means and k-medoids: checking `init` and `n_init`, and drawing centers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchdp.core.options import (
    check_choice,
)
from torchdp.methods.kmeans.centroids import (
    check_distinct,
)
from torchdp.methods.kmeans.seeding import STARTS, draw_seeds
from torchdp.space.duplicates import distinct_rows
from torchdp.space.vectors import Vectors

#: A later start must be better by this fraction to replace an earlier one: rounding never decides.
CLEARLY_BETTER = 1e-6


def check_start(init: Any, n_init: int) -> None:
    """Refuse an unknown kind of start, and several starts from the same given centers."""
    if isinstance(init, str):
        check_choice("init", init, STARTS)
    elif n_init > 1:
        raise ValueError(
            f"n_init={n_init} would repeat the same start, since init is given. Leave n_init out."
        )


def check_start_count(count: int, k: int) -> None:
    """Refuse given centers that do not number `k`."""
    if count != k:
        raise ValueError(f"init has {count} centers, but n_clusters={k}. Make the two agree.")


def draw_starts(
    space: Vectors,
    k: int,
    start: str,
    count: int,
    rng: np.random.Generator,
    name: str = "n_clusters",
    weights: np.ndarray | None = None,
) -> Iterator[Tensor]:
    """Yield `count` sets of `k` different rows, as centers (k, d)."""
    distinct = distinct_rows(space)
    check_distinct(k, len(distinct), name, weighted=weights is not None)
    for _ in range(count):
        seeds = draw_seeds(space, k, distinct, start, rng, weights=weights)
        yield space.centered(space.work.upload(seeds))
