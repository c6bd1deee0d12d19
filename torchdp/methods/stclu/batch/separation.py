"""A single cloud is one cluster, into however many pieces a level cuts it."""

from __future__ import annotations

from torch import Tensor

from torchdp.methods.stclu.batch.config import Config
from torchdp.methods.stclu.batch.distances import Sets
from torchdp.methods.stclu.batch.graph import Graph
from torchdp.methods.stclu.batch.groups import Groups, edge_table

#: The separation of a Gaussian's halves, and of a uniform interval's. Seen along a line, clouds
#: look the more Gaussian the more dimensions they have.
_GAUSSIAN, _UNIFORM = 1.32, 1.73
_MAX_DEVIATION = 1e6  # in gaps; it keeps squares finite


def merge_unimodal(
    labels: Tensor, k: int, m: int, sets: Sets, graph: Graph, config: Config
) -> Tensor:
    """Merge the clusters in `labels` (B, n) that touch, and lie no further apart than pieces do.

    `m` is a bound on `k` that the values do not affect, and so neither the number of operations.
    """
    groups, edges = Groups.of(labels, k, sets), edge_table(labels, k, graph)
    volumes = edges.sum(2, keepdim=True)
    cut = edges.float() / volumes.minimum(volumes.mT).clamp_(min=1)
    apart = separation(labels, groups, sets)
    evidence = apart - config.cut_in_separation * (cut / config.usual_cut).log_()
    of_cloud = _GAUSSIAN + (_UNIFORM - _GAUSSIAN) / graph.dimension[:, None, None]
    variance = 1 / (groups.sizes - 1)
    linked = evidence < of_cloud + config.separation_errors * (variance + variance.mT).sqrt_()
    # No line parts shapes that wrap around each other, so there the edges alone decide.
    linked &= (apart > _GAUSSIAN) | (cut > config.usual_cut / 2)
    linked &= (edges > 0) & (groups.sizes.minimum(groups.sizes.mT) > 1)
    return _components(linked, m).gather(1, labels)


def separation(labels: Tensor, groups: Groups, sets: Sets) -> Tensor:
    """Return (B, k, k): the gap between two means, over the sum of the clusters' deviations.

    Both are taken along the line through the means. A row's place on it is the difference of its
    mean squared distances to the two clusters' other rows, so it does not pull the line its way.
    """
    margins = groups.sums / (groups.sizes - groups.members).clamp_(min=1)
    margins -= margins.gather(1, labels[:, None])
    sizes, own = groups.sizes.mT, labels[:, None].expand_as(margins)
    means = sets.work.matmul(margins, groups.members.mT) / sizes.clamp(min=1)
    gaps = means + means.mT
    offsets = margins.sub_(means.gather(2, own)).div_(gaps.gather(2, own)).nan_to_num_(0)
    squares = offsets.clamp_(-_MAX_DEVIATION, _MAX_DEVIATION).square_()
    deviations = (sets.work.matmul(squares, groups.members.mT) / (sizes - 1).clamp_(min=1)).sqrt_()
    return (deviations + deviations.mT).reciprocal_().where(gaps > 0, 0)


def _components(linked: Tensor, most: int) -> Tensor:
    """Return the first item (B, k) that a path of links leads to. Products of 0 and 1 are exact."""
    reachable = linked.float()
    reachable.diagonal(dim1=1, dim2=2).fill_(1)
    for _ in range((most - 1).bit_length()):
        reachable = (reachable @ reachable).clamp_(max=1)
    return reachable.argmax(2)
