"""Labels from links to denser rows."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.graph.components import roots


def strongest(gamma: Tensor, parent: Tensor, k: int) -> Tensor:
    """Return the `k` rows of largest gamma. The densest row leads, since it can follow no other."""
    return gamma.masked_fill(parent < 0, torch.inf).argsort(descending=True, stable=True)[:k]


def parents_by_row(parent: Tensor, first: Tensor, inverse: Tensor) -> Tensor:
    """Spread the distinct rows' parents over all rows. A later copy follows the `first`."""
    return first[inverse].index_copy_(0, first, first[parent].masked_fill_(parent < 0, -1))


def follow_parents(parent: Tensor, centers: Tensor, severed: Tensor | None = None) -> Tensor:
    """Give `centers[i]` the label i, and every other row its parent's label.

    A row marked in `severed` does not follow its parent: unless it is a center, it and all that
    follow it get -1.
    """
    own = torch.arange(len(parent), device=parent.device)
    links = torch.where(parent < 0 if severed is None else (parent < 0) | severed, own, parent)
    labels = torch.full_like(parent, -1).index_copy_(0, centers, own[: len(centers)])
    return labels[roots(links.index_copy_(0, centers, centers))]
