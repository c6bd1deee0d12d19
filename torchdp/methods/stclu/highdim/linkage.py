"""The order of merges in many dimensions: by the edges first, and by the means at the top."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.keys import index_of, pack, value_of
from torchdp.core.workspace import Workspace
from torchdp.graph.components import renumbered, roots
from torchdp.graph.edges import Edges, as_table, coarsen
from torchdp.graph.graph import Graph
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.hierarchy import Basins, join_components, merged_roots
from torchdp.methods.stclu.highdim.centroid import PAIR_BYTES, centroid_linkage
from torchdp.methods.stclu.level_scores import Groups
from torchdp.methods.stclu.vectors import Moments, RowVectors, products
from torchdp.peaks.decision import Peaks
from torchdp.space.base import true_indices


def linkage(
    basins: Basins, graph: Graph, peaks: Peaks, vectors: RowVectors, config: Config
) -> tuple[Tensor, Groups]:
    """Return the orders (T, M, 2) of all merges of the `basins`, and the groups that they share.

    The edges alone merge a large set's basins down to 1,000, and the means take over from there. A
    broad class has many basins that share few edges but one direction, which is where edges alone
    go wrong.
    """
    work, (of_row, sets), edges, nodes = graph.work, basins, graph.edges(), graph.sets
    names, counts = torch.arange(sets.n, device=work.device), sets.sizes
    early, of_basin = None, names if sets.count == 1 else names - sets.first
    of_node = of_row if sets.count == 1 else of_basin[of_row]
    volumes = graph.degrees
    if sets.count == 1 and sets.n > (count := config.dense_groups):
        edges, nodes, counts = coarsen(edges, of_row, sets.n, work), sets, np.array([count])
        volumes = sum_by_label(of_row, graph.degrees, sets.n)
        early = average_linkage(edges, volumes, count, config, work)
        if len(early) < sets.n - count:
            early = join_components(early, basins, peaks)
        early = early[: sets.n - count]
        held_by = merged_roots(early, sets.n)
        names = true_indices(held_by == names, count)
        of_node = of_basin = renumbered(held_by)
    groups, size = Groups.of(of_basin, counts, basins, vectors), int(counts.max())
    volumes = nodes.by_label(of_node, volumes, size)
    if sets.count == 1 and not work.on_cpu and size**2 * PAIR_BYTES > work.tile_bytes:
        work = work.beside(torch.device("cpu"))
    late = centroid_linkage(
        _gram(groups.moments, vectors.work, work.device),
        as_table(edges.to(work.device), of_node.to(work.device), size, nodes, work),
        groups.moments.sizes[0].to(work.device),
        volumes.to(work.device),
        counts,
        config,
        graph.sets.n,
    )
    late = graph.work.upload(late)
    if early is None:
        return late.contiguous(), groups
    return torch.cat([early.expand(len(late), -1, -1), names[late]], 1), groups


def _gram(groups: Moments, work: Workspace, device: torch.device) -> Tensor:
    """Return, on `device`, the products (B, G, G) of the groups' sums about their set's mean."""
    sizes = groups.sizes[0, :, :, None].float()
    shares = sizes / sizes.sum(1, True)
    sums = (groups.means[0] - (groups.means[0] * shares).sum(1, True)).mul_(shares)
    n_sets, size, _ = sums.shape
    gram = torch.empty(n_sets, size, size, dtype=torch.float32, device=device)
    for rows in work.slices(size, 8 * n_sets * size):
        gram[:, rows] = products(sums[:, rows], sums, work)
    return gram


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
