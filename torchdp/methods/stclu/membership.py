"""How well each row belongs: small clusters, outlier scores, strengths and soft memberships."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.graph.components import renumbered, roots
from torchdp.graph.edges import contract
from torchdp.graph.graph import Graph
from torchdp.graph.knn_graph import KnnGraph
from torchdp.graph.sums import leading, sum_by_label
from torchdp.graph.votes import to_other_clusters
from torchdp.methods.stclu.config import Config
from torchdp.peaks.decision import Peaks
from torchdp.space.base import true_indices


def absorb(
    labels: Tensor, sizes: Tensor, unwanted: Tensor, most: int, graph: Graph, peaks: Peaks
) -> tuple[Tensor, Tensor]:
    """Dissolve the `unwanted` clusters, and the smallest beyond `most`; the largest one stays.

    Each joins the remaining cluster to which it has most edge weight, or without any, that of its
    peak's parent. Returns labels, and the rows that moved.
    """
    k = len(unwanted)
    by_size = sizes.argsort(descending=True, stable=True)
    small = unwanted.index_fill(0, by_size[most:], True).index_fill_(0, by_size[:1], False)
    if not small.any():
        return labels, small[labels]
    starts, ends, weights = contract(graph.edges(), labels, k, graph.work)
    here, there = torch.cat([starts, ends[:, 0]]), torch.cat([ends[:, 0], starts])
    order = there.argsort(stable=True)  # so that the lowest cluster wins among equals
    order = order[~small[there[order]]]
    best = leading(here[order], weights[:, 0].repeat(2)[order], k, 1)[:, 0]
    partner = torch.cat([there[order], by_size[:1]])[best]
    parent = peaks.parent[peaks.densest(labels, k)]
    partner = torch.where((best < 0) & (parent >= 0), labels[parent], partner)
    target = torch.where(small, partner, torch.arange(k, device=labels.device))
    return renumbered(roots(target))[labels], small[labels]


def reference_distances(labels: Tensor, k: int, peaks: Peaks, config: Config) -> Tensor:
    """Return, for each cluster, the mean k-NN distance against which its rows are judged.

    It is the median of all rows, kept within a factor of the cluster's own. By its own median a
    cluster made of outliers would look normal, and by that of all rows no sparse cluster would.
    """
    m, sizes = len(labels), sum_by_label(labels, None, k)
    falling = peaks.density[peaks.by_density()]
    keys = torch.add(peaks.ranks, labels, alpha=m).sort().values
    own = falling[keys[sizes.cumsum(0) - sizes // 2 - 1] % m]
    median = falling[(m - 1) // 2 : m // 2 + 1].mean()
    return 1 / median.clamp(own / config.reference_factor, own * config.reference_factor)


def outlier_scores(distance: Tensor, reference: Tensor) -> Tensor:
    """Map a row's mean k-NN distance to [0, 1): 0.5 is the `reference`, and 2/3 twice that."""
    return distance / (distance + reference)


def strengths(labels: Tensor, graph: Graph) -> Tensor:
    """Return the share of each row's edge weight that stays in its cluster."""
    outside = graph.edges().crossing(labels[None], graph.work)[0]
    return (graph.degrees - outside).float() / graph.degrees


def edge_shares(
    labels: Tensor, k: int, top: int, graph: KnnGraph, work: Workspace
) -> tuple[Tensor, Tensor]:
    """Return each row's `top` clusters by edge weight, padded with -1, and its share for each.

    A row's own cluster comes first: it counts for at least as much as any other.
    """
    edges, n = graph.edges(), len(labels)
    degrees, outside = edges.degrees(n, work), edges.crossing(labels[None], work)[0]
    clusters, sums = labels.new_full((n, top), -1), labels.new_zeros(n, top)
    clusters[:, 0], sums[:, 0] = labels, degrees
    for rows, others, weights in to_other_clusters(
        edges, labels[None], k, true_indices(outside), work
    ):
        border, lines = rows.unique_consecutive(return_inverse=True)
        lines = torch.cat([torch.arange(len(border), device=work.device), lines])
        inside = (degrees - outside)[border]
        own = inside.scatter_reduce(0, lines[len(border) :], weights, "amax")
        degrees[border] += own - inside
        weights = torch.cat([own, weights])
        positions = leading(lines, weights, len(border), top)
        sums[border] = weights[positions].masked_fill_(positions < 0, 0)
        clusters[border] = torch.cat([labels[border], others])[positions]
    return clusters.masked_fill_(sums == 0, -1), sums.float() / degrees[:, None]
