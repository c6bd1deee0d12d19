"""Hubs: rows about the mean of all rows, as empty documents give, that are everyone's neighbors."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.distributed.search import own_vectors
from torchdp.methods.stclu.rows import Rows
from torchdp.space.landmarks import as_vectors


def hub_leaders(rows: Rows) -> Tensor | None:
    """Return each row, or for a hub the nearest row that is none; None if hubs do no harm.

    A cluster has hubs of its own, which hold it together. Only those at the center of all rows join
    one cluster to another.
    """
    work, config, n, k = rows.work, rows.config, len(rows), rows.indices.shape[1]
    vectors, placement = own_vectors(as_vectors(rows.space))
    norms = vectors.norms().to(work.device)
    central = placement.collect_marks(norms < config.hub_radius * placement.median(norms))
    if not 0 < (count := int(central.sum())) <= config.largest_share * n:
        return None
    ones = torch.ones(1, dtype=torch.int64, device=work.device).expand_as(rows.indices)
    listed = rows.placement.edges(rows.indices, ones).degrees(n, work) - k
    if (listed * (central & (listed > config.hub_lists * k))).sum() < n / 4:
        return None
    return rows.nearest_outside(central, count)
