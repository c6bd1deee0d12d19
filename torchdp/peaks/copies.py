"""Near-copies in a decision graph: rows whose nearest denser row is far closer than is usual.

Each follows such links to its *leader*, the densest row of its group, which then stands for all.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.graph.components import roots
from torchdp.graph.sums import sum_by_label

#: A delta below this share of the upper tercile does not count towards the usual one.
_ORDINARY = 0.7
#: Copies beyond this share of the rows come from one process, such as augmentation,
MANY = 0.2
#: so a link up to this many times as long as their usual one counts among dense rows too.
_ALIKE = 1.15


def leaders_within(delta: Tensor, parent: Tensor, radius: Tensor | float) -> Tensor:
    """Return each row's leader (n,), by the links that are shorter than `radius`."""
    own = torch.arange(len(parent), device=parent.device)
    return roots(torch.where((delta < radius) & (parent >= 0), parent, own))


def usual_delta(delta: Tensor) -> Tensor:
    """Return the distance between neighbors that are no copies, if a third of the rows are none."""
    rising = delta.sort().values
    first = torch.searchsorted(rising, _ORDINARY * rising[2 * len(delta) // 3, None])
    return rising[first + (len(delta) - 1 - first) * 3 // 5][0]


def near_copy_leaders(
    delta: Tensor, parent: Tensor, crowd: Tensor, close: float, loose: float, largest: int
) -> Tensor:
    """Return each row's leader, where up to two thirds of the rows are spare copies.

    `close` and `loose` are shares of the usual delta. A link below `close` always counts. One below
    `loose` counts unless the group has over `largest` rows, which makes it a dense cluster. `crowd`
    (n,) holds each row's distance to its fourth neighbor, say. Where that is shorter than usual but
    too long for copies, the rows are dense, and it takes the usual delta's place.

    With more copies the usual delta is theirs, and none is found. Then cluster the rows, and pass
    `leaders_within` a radius between the delta of the rows and that of the clusters' peaks.
    """
    usual = usual_delta(delta)
    theirs = crowd[parent]
    radius = loose * theirs.where((loose * usual <= theirs) & (theirs < usual), usual)
    found = delta < radius
    alike = delta.masked_fill(~found, torch.nan).nanmedian().mul_(_ALIKE).clamp_(max=loose * usual)
    radius = radius.maximum(alike.where(found.sum() > MANY * len(delta), 0))
    leaders = leaders_within(delta, parent, radius)
    large = sum_by_label(leaders, None, len(leaders))[leaders] > largest
    return leaders_within(delta, parent, radius.where(~large, close * usual))
