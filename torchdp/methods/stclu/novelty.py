"""Which new rows belong to no fitted cluster.

If new rows come from the fitted clusters, the two kinds mix: where a cluster of a rows draws b new
ones, a share a / (a + b) of a new row's neighbors is old. Rows of a new topic have mostly each
other as neighbors. Unlike a distance, that share needs no scale, and tells them apart also where
all distances are alike.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.graph.components import components
from torchdp.graph.edges import Edges
from torchdp.graph.neighborhoods import list_lengths
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.waiting import Pool


def novel_rows(pool: Pool, config: Config, work: Workspace) -> Tensor:
    """Mark the rows of the `pool` that lie in groups with far fewer old neighbors than expected."""
    lists, expected = pool.lists, pool.expected
    lengths = list_lengths(lists.distances, config.list_jump, config.list_surprise, work)
    indices = lists.indices[:, : config.predict_neighbors]
    ranks = torch.arange(indices.shape[1], device=work.device)
    weights = (ranks + 1).float().rsqrt_() * (ranks < lengths[:, None])
    weights /= weights.sum(1, keepdim=True)
    ends = torch.searchsorted(pool.rows, indices.contiguous()).clamp_(max=len(pool.rows) - 1)
    observed = torch.where(pool.inside, expected, (weights * pool.is_old[indices]).sum(1))
    own = smooth = observed / expected
    weights *= pool.rows[ends] == indices
    for _ in range(config.novel_rounds):
        smooth = config.novel_own_weight * own + (weights * smooth[ends]).sum(1)
        smooth /= config.novel_own_weight + weights.sum(1)
    suspect, rows = smooth < config.novel_share, torch.arange(len(ends), device=work.device)
    if not suspect.any():
        return pool.lone
    linked = (weights > 0) & suspect[:, None] & suspect[ends]
    groups = components(Edges(rows, ends.where(linked, rows[:, None]), linked), len(rows), work)
    # In many dimensions rows that lack old neighbors by chance also connect, but loosely.
    within, to_new = (
        sum_by_label(groups, e.sum(1), len(rows)) for e in (weights * linked, weights)
    )
    stands = (within > config.novel_closure * to_new) & _beyond_chance(
        groups, observed, pool, config
    )
    return (suspect & stands[groups]) | pool.lone


def _beyond_chance(groups: Tensor, observed: Tensor, pool: Pool, config: Config) -> Tensor:
    """Test each group's share of old neighbors by a binomial likelihood ratio.

    The threshold rises with the number of rows that are not old, as a chance group could form
    around each.
    """
    n = len(groups)
    sizes = sum_by_label(groups, None, n)
    p, q = (sum_by_label(groups, v, n) / sizes.clamp(min=1) for v in (observed, pool.expected))
    evidence = sizes * (torch.xlogy(p, p / q) + torch.xlogy(1 - p, (1 - p) / (1 - q)))
    needed = (~pool.is_old).sum().float().log_() + config.novel_surprise
    return (sizes >= config.novel_rows) & (p < q) & (evidence > needed)
