"""Near-copies in a decision graph: rows whose nearest denser row is far closer than is usual.

Each follows such links to its *leader*, the densest row of its group, which then stands for all.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.graph.components import renumbered, roots
from torchdp.graph.sums import sum_by_label
from torchdp.peaks.decision import Peaks
from torchdp.space.base import Space, true_indices
from torchdp.space.duplicates import RowGroups
from torchdp.space.vectors import Vectors

_ROUNDING = 8  # units in the last place, by which the unit vectors of parallel rows may differ


def leaders_within(delta: Tensor, parent: Tensor, radius: Tensor | float) -> Tensor:
    """Return each row's leader (n,), by the links that are shorter than `radius`."""
    own = torch.arange(len(parent), device=parent.device)
    return roots(torch.where((delta < radius) & (parent >= 0), parent, own))


def rounding(space: Space) -> float:
    """Return the distance that rounding may put between rows that the metric takes for equal."""
    by_cosine = isinstance(space, Vectors) and space.frame.normalize
    return _ROUNDING * torch.finfo(space.dtype).eps if by_cosine else 0


def parallel_rows(space: Space, peaks: Peaks) -> RowGroups | None:
    """Under cosine, group the rows of one direction if most distances are only their rounding.

    Fewer such rows are near-copies like any others, since the rest show what a usual distance is.
    """
    radius, m = rounding(space), len(peaks.delta)
    if not radius or m == 1 or 2 * int((peaks.delta < radius).sum()) <= m:
        return None
    leaders = leaders_within(peaks.delta, peaks.parent, radius)
    own = torch.arange(m, device=leaders.device)
    lowest = own.scatter_reduce(0, leaders, own, "amin")[leaders]
    kept, groups = true_indices(lowest == own), renumbered(lowest)
    weights = sum_by_label(groups, peaks.weights, len(kept))
    return RowGroups(peaks.first[kept], groups[peaks.inverse], weights)
