"""Which new rows belong to no fitted cluster.

If new rows come from the fitted clusters, the two kinds mix: where a cluster of a rows draws b new
ones, a share a / (a + b) of a new row's neighbors is old. Rows of a new topic have mostly each
other as neighbors. Unlike a distance, that share needs no scale, and tells them apart also where
all distances are alike.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.graph.components import components
from torchdp.graph.edges import Edges
from torchdp.graph.neighborhoods import list_lengths
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.config import Config
from torchdp.neighbors.lists import Lists

#: Rounds in which that share is averaged over new neighbors, and the weight of a row's own.
_ROUNDS, _OWN_WEIGHT = 3, 0.2
_MIN_ROWS = 4


def novel_rows(
    lists: Lists, is_old: Tensor, expected: Tensor, inside: Tensor, config: Config, work: Workspace
) -> Tensor:
    """Mark the new rows that lie in groups with far fewer old neighbors than `expected` (b,).

    `lists` hold their neighbors among the earlier rows, of which `is_old` marks those that count
    as old, and then the new. Rows that are marked `inside` a fitted cluster count as well mixed.
    """
    lengths = list_lengths(lists.distances, config.list_jump, config.list_surprise, work)
    indices = lists.indices[:, : config.predict_neighbors]
    ranks = torch.arange(indices.shape[1], device=work.device)
    weights = (ranks + 1).float().rsqrt_() * (ranks < lengths[:, None])
    weights /= weights.sum(1, keepdim=True)
    n_old = len(is_old)
    is_new, ends = indices >= n_old, (indices - n_old).clamp_(min=0)
    observed = torch.where(
        inside, expected, (weights * (is_old[indices.clamp(max=n_old - 1)] & ~is_new)).sum(1)
    )
    own = smooth = observed / expected
    weights *= is_new
    for _ in range(_ROUNDS):
        smooth = (_OWN_WEIGHT * own + (weights * smooth[ends]).sum(1)) / (
            _OWN_WEIGHT + weights.sum(1)
        )
    suspect, rows = smooth < config.novel_share, torch.arange(len(ends), device=work.device)
    if not suspect.any():
        return suspect
    linked = (weights > 0) & suspect[:, None] & suspect[ends]
    groups = components(Edges(rows, ends.where(linked, rows[:, None]), linked), len(rows), work)
    # In many dimensions rows that lack old neighbors by chance also connect, but loosely.
    within, to_new = (
        sum_by_label(groups, e.sum(1), len(rows)) for e in (weights * linked, weights)
    )
    stands = (within > config.novel_closure * to_new) & _beyond_chance(
        groups, observed, expected, config.novel_surprise
    )
    return suspect & stands[groups]


def _beyond_chance(groups: Tensor, observed: Tensor, expected: Tensor, surprise: float) -> Tensor:
    """Test each group's share of old neighbors by a binomial likelihood ratio.

    The threshold rises with the number of new rows, as a chance group could form around each.
    """
    n = len(groups)
    sizes = sum_by_label(groups, None, n)
    p, q = (sum_by_label(groups, each, n) / sizes.clamp(min=1) for each in (observed, expected))
    evidence = sizes * (torch.xlogy(p, p / q) + torch.xlogy(1 - p, (1 - p) / (1 - q)))
    return (sizes >= _MIN_ROWS) & (p < q) & (evidence > math.log(n) + surprise)
