"""The order of merges in many dimensions: by the edges first, and by the means at the top."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.core.keys import index_of, pack, value_of
from torchdp.core.workspace import Workspace
from torchdp.graph.components import renumbered, roots
from torchdp.graph.edges import Edges, as_table, coarsen, contract
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.hierarchy import Basins, join_components, merged_roots
from torchdp.methods.stclu.highdim.centroid import PAIR_BYTES, centroid_linkage
from torchdp.space.base import true_indices


def linkage(basins: Basins, edges: Edges, context: Context) -> Tensor:
    """Order all merges (B - 1, 2) of the `basins`, which the `edges` join.

    The edges alone merge them down to 1,000, and the means take over from there. A broad class has
    many basins that share few edges but one direction, which is where edges alone go wrong.
    """
    work, config, n = context.work, context.config, basins.size
    volumes = sum_by_label(basins.of_row, context.degrees, n)
    count = min(n, config.dense_groups)
    early = average_linkage(edges, volumes, count, config, work)
    if len(early) < n - count:
        early = join_components(early, basins, context.peaks)
    early = early[: n - count]
    held_by = merged_roots(early, n)
    labels = renumbered(held_by)
    groups = basins.moments.merged(labels[None], count)
    if not work.on_cpu and count**2 * PAIR_BYTES > work.tile_bytes:
        work = work.beside(torch.device("cpu"))
    labels = labels.to(work.device)
    late = centroid_linkage(
        context.vectors.gram(groups, work.device),
        as_table(edges.to(work.device), labels, count, work),
        groups.sizes.to(work.device),
        sum_by_label(labels, volumes.to(work.device), count),
        config,
    )
    names = true_indices(held_by == torch.arange(n, device=held_by.device), count)
    return torch.cat([early, names[late.to(names.device)]])


def link_clusters(clusters: Basins, context: Context) -> Tensor:
    """Order all merges of finished `clusters`, as `linkage` does those of basins."""
    if clusters.size == 1:
        return clusters.of_row.new_empty(0, 2)
    edges = contract(context.graph.edges(), clusters.of_row, clusters.size, context.work)
    return linkage(clusters, edges, context)


def average_linkage(
    edges: Edges, volumes: Tensor, target: int, config: Config, work: Workspace
) -> Tensor:
    """Merge nodes by edge weight / (volume * volume) until at most `target` remain, or no edge.

    In each round the groups with the strongest best links all follow them, so the rounds number
    O(log n). Returns the merges, strongest first; none ranks before those that built its sides.
    """
    n = len(volumes)
    names = nodes = torch.arange(n, device=work.device)
    into, priority = torch.zeros(2, n, dtype=torch.int64, device=work.device)
    ceilings = torch.full((n,), torch.inf, dtype=torch.float32, device=work.device)
    while len(names) > target and not edges.is_empty():
        keys = edges.best_links(volumes.float(), work)
        best, partner = value_of(keys), index_of(~keys)
        falling = best.sort(descending=True).values
        last = (best.count_nonzero().view(1).sub_(1) * config.sparse_round_share).long()
        own = nodes[: len(names)]
        # A link is never stronger than the best at its other end, so this leaves no cycle.
        stays = (best < falling[last]) | ((best[partner] == best) & (partner > own))
        lowered = best.minimum(ceilings).minimum(ceilings[partner]).masked_fill_(stays, torch.inf)
        # Among equally strong merges, those of an earlier round have more nodes and come first.
        into[names], priority[names] = names[partner], pack(lowered, own[-1:])
        kept = true_indices(stays)
        step = torch.searchsorted(kept, roots(torch.where(stays, own, partner)))
        names, ceilings = names[kept], ceilings[kept].scatter_reduce_(0, step, lowered, "amin")
        if len(names) > target:
            volumes = sum_by_label(step, volumes, len(names))
            edges = coarsen(edges, step, len(names), work)
    gone = priority.index_fill_(0, names, -1).argsort(descending=True, stable=True)[
        : n - len(names)
    ]
    return torch.stack([gone, into[gone]], 1)
