"""Near-copies in a decision graph: rows whose nearest denser row is far closer than is usual.

Each follows such links to its *leader*, the densest row of its group, which then stands for all.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.graph.components import roots
from torchdp.graph.sums import sum_by_label


def leaders_within(delta: Tensor, parent: Tensor, radius: Tensor | float) -> Tensor:
    """Return each row's leader (n,), by the links that are shorter than `radius`."""
    own = torch.arange(len(parent), device=parent.device)
    return roots(torch.where((delta < radius) & (parent >= 0), parent, own))


def usual_delta(delta: Tensor) -> Tensor:
    """Return the distance between neighbors that are no copies, if a third of the rows are none."""
    return delta.sort().values[2 * len(delta) // 3]


def near_copy_leaders(
    delta: Tensor, parent: Tensor, crowd: Tensor, close: float, loose: float, largest: int
) -> Tensor:
    """Return each row's leader, where up to two thirds of the rows are spare copies.

    `close` and `loose` are shares of the usual delta. A link below `close` always counts. One below
    `loose` counts if the parent has several rows that near, which `crowd` (n,) tells: each row's
    distance to its fourth neighbor, say. But a group of over `largest` rows is a dense cluster.

    With more copies the usual delta is theirs, and none is found. Then cluster the rows, and pass
    `leaders_within` a radius between the delta of the rows and that of the clusters' peaks.
    """
    usual = usual_delta(delta)
    theirs = crowd[parent]
    radius = loose * theirs.where((loose * usual <= theirs) & (theirs < usual), usual)
    leaders = leaders_within(delta, parent, radius)
    large = sum_by_label(leaders, None, len(leaders))[leaders] > largest
    return leaders_within(delta, parent, radius.where(~large, close * usual))
