"""Near-copies in a decision graph: rows whose nearest denser row is far closer than is usual.

Each follows such links to its *leader*, the densest row of its group, which then stands for all.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.graph.components import roots


def leaders_within(delta: Tensor, parent: Tensor, radius: Tensor | float) -> Tensor:
    """Return each row's leader (n,), by the links that are shorter than `radius`."""
    own = torch.arange(len(parent), device=parent.device)
    return roots(torch.where((delta < radius) & (parent >= 0), parent, own))
