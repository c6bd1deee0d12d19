"""Trees and connected components, by pointer jumping."""

from __future__ import annotations

from functools import singledispatch

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.graph.edges import Edges
from torchdp.kernels import dispatch


def roots(links: Tensor, jumps: int = 3) -> Tensor:
    """Follow `links` (..., n) to each tree's root, which links to itself, in O(log depth) steps.

    The host waits for the device once for every so many `jumps`, unless few can be left to take.
    """
    device, n = links.device, links.shape[-1]
    offered = dispatch.is_built("roots", device) or dispatch.offers_for_graph("roots", device, n)
    if offered and links.numel() and (found := dispatch.fused("roots", device, links)) is not None:
        return found
    most = max(n - 2, 0).bit_length()  # what a single chain would need
    while most > (jumps if links.is_cpu else 2 * jumps):
        for _ in range(jumps):
            before, links = links, links.gather(-1, links)
        if torch.equal(before, links):
            return links
        most -= jumps
    for _ in range(most):
        links = links.gather(-1, links)
    return links


def renumbered(labels: Tensor, size: int | None = None) -> Tensor:
    """Close the gaps in each labelling of `labels` (..., n), keeping their order.

    The labels are from 0 to below `size`, by default n.
    """
    used = labels.new_zeros(*labels.shape[:-1], size or labels.shape[-1]).scatter_(-1, labels, 1)
    return used.cumsum(-1).sub_(1).gather(-1, labels)


def count_of(labels: Tensor) -> int:
    """Return how many groups there are in `labels`, which have no gaps."""
    return int(labels.amax()) + 1


@singledispatch
def components(edges: Edges, n: int, work: Workspace) -> Tensor:
    """Return the connected component of each of `n` nodes, numbered by their lowest nodes."""
    labels = torch.arange(n, device=work.device)
    while True:
        links = labels.clone()
        for part in edges.tiles(work, 48):
            a, b = part.labelled(labels)
            links.scatter_reduce_(0, a.maximum(b).flatten(), a.minimum(b).flatten(), "amin")
        if torch.equal(links, labels):
            return renumbered(labels)
        labels = roots(links)
