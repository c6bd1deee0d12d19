"""Each row's edge weight by cluster, brought to the rank to which the caller gave the row."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.distributed.graph import ShardedGraph
from torchdp.distributed.routes import Route, deliver
from torchdp.distributed.sharding import ShardedEdges
from torchdp.graph.sums import sum_by_label
from torchdp.graph.votes import to_other_clusters
from torchdp.space.base import take


def edges_to_clusters(
    graph: ShardedGraph, labels: Tensor, k: int, rows: Tensor, work: Workspace
) -> tuple[Tensor, Tensor, Tensor]:
    """Sum the edges from each of the rising `rows` to each cluster in `labels` (n,).

    Each rank chooses its `rows`. Returns the index among them, the cluster and the sum of each pair
    that has an edge, and of each row with its own cluster.
    """
    sharding, edges = graph.sharding, graph.edges()
    assert isinstance(edges, ShardedEdges)
    everyone, own = torch.arange(sharding.n, device=work.device), sharding.rows(work.device)
    parts = to_other_clusters(edges, labels[None], k, everyone, work)
    held, clusters, sums = map(torch.cat, zip(*parts))
    degrees = sharding.own_sums(edges.own.degrees(sharding.n, work)[None])[0]
    inside = degrees - sum_by_label(sharding.lines(held), sums, len(own))
    held, order = torch.cat([own, held]).sort(stable=True)
    clusters, sums = torch.cat([labels[own], clusters])[order], torch.cat([inside, sums])[order]

    there = Route(sharding.group, take(sharding.holders, rows))
    asked = there.send(rows.int())[0].long()
    starts = torch.searchsorted(held, asked)
    counts = torch.searchsorted(held, asked, right=True) - starts
    question = torch.repeat_interleave(counts)
    picks = (starts - counts.cumsum(0) + counts)[question]
    picks += torch.arange(len(picks), device=work.device)
    to = take(there.senders(), question)
    answered, clusters, sums = deliver(
        sharding.group, to, asked[question], clusters[picks], sums[picks]
    )
    return torch.searchsorted(rows, answered), clusters, sums
