"""``against=``: each row's nearest row of a reference set."""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchdp.core.concat import concat
from torchdp.core.options import check_pairs
from torchdp.metrics import has_fixed_distances, make_space
from torchdp.neighbors.exact import SPARE
from torchdp.neighbors.find import find_neighbors
from torchdp.space.base import Space
from torchdp.space.duplicates import hash_rows


class Nearest(NamedTuple):
    """For each row, its nearest reference row. With no reference rows the distance is infinite."""

    distances: Tensor  # (n,) in the unit of `space`
    indices: Tensor  # (n,) int64
    space: Space


def nearest_reference(
    whole: Space,
    rows: Tensor,
    reference: Tensor,
    metric: Any,
    approximate: bool,
    rng: np.random.Generator,
) -> Nearest:
    """Search `reference` for each of `rows`, whose space is `whole`. An equal row is at 0."""
    placed = whole.with_queries(reference, "against")  # which checks that the two fit together
    if not len(reference):
        return _by_columns(placed)
    if has_fixed_distances(metric):
        space = make_space(reference, metric, whole.work).with_queries(rows, "x")
        # The approximate search gets spare candidates, since products can rank close rows wrongly.
        k = min(1 + SPARE * approximate, len(reference))
        lists = find_neighbors(space, k, exact=not approximate, rng=rng).lists
        found = Nearest(lists.distances[:, 0], lists.indices[:, 0], space)
    else:
        found = _by_columns(placed)
    is_copy, copied = (each.to(found.indices.device) for each in _copies(rows, reference, whole))
    indices = torch.where(is_copy & (found.distances > 0), copied, found.indices)
    return Nearest(found.distances.masked_fill(is_copy, 0), indices, found.space)


def _by_columns(placed: Space) -> Nearest:
    """Find each column's nearest row, for a metric that only the columns define."""
    check_pairs(placed.n_rows * placed.n_cols, "The search of against", "pass against in batches")
    device = placed.work.device
    distances = torch.full((placed.n_cols,), torch.inf, dtype=placed.dtype, device=device)
    indices = torch.zeros(placed.n_cols, dtype=torch.int64, device=device)
    for rows, cols in placed.tiles(stage="against") if placed.n_rows else ():
        least, at = placed.distances(rows, cols).min(0)
        indices[cols] = torch.where(least < distances[cols], at + rows.start, indices[cols])
        distances[cols] = torch.minimum(least, distances[cols])
    return Nearest(distances, indices, placed)


def _copies(rows: Tensor, reference: Tensor, whole: Space) -> tuple[Tensor, Tensor]:
    """Return which `rows` equal a reference row, and the first such.

    Their distance may not show it: rounding differs between dtypes, and under cosine two rows of
    zeros are orthogonal.
    """
    keys = hash_rows(cast(Tensor, concat([rows, reference])), whole.work)
    known, order = keys[len(rows) :].sort(stable=True)
    at = torch.searchsorted(known, keys[: len(rows)]).clamp_(max=len(known) - 1)
    return known[at] == keys[: len(rows)], order[at]
