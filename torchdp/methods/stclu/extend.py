"""Adding distinct rows to a fit's decision graph, k-NN graph and hierarchy.

The fitted rows keep their density, their lists and their basins, so the work grows with the new
rows rather than with all.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.graph.components import renumbered
from torchdp.graph.knn_graph import KnnGraph, edge_weights, shared_by_sorting
from torchdp.graph.neighborhoods import list_lengths
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.hierarchy import Basins, Hierarchy, merged_roots
from torchdp.methods.stclu.model import GraphModel
from torchdp.methods.stclu.state import Fitted
from torchdp.methods.stclu.tree import link_clusters
from torchdp.neighbors.exact import nearest_columns
from torchdp.neighbors.lists import Lists
from torchdp.peaks.decision import Peaks
from torchdp.peaks.denser import density_ranks
from torchdp.space.base import Space, true_indices


def extend_peaks(peaks: Peaks, space: Space, lists: Lists, k: int) -> Peaks:
    """Add the last rows of `space`, whose `lists` are among all its rows, to the decision graph.

    A fitted row takes a new parent if a denser new row lists it, and is nearer than its own.
    """
    (distances, indices), m = lists, len(peaks.density)
    mean = distances[:, :k].to(peaks.density.dtype).mean(1).clamp_(min=1e-30)
    density = torch.cat([peaks.density, 1 / mean])
    ranks, rows = density_ranks(density), torch.arange(m, len(density), device=density.device)
    below = ranks[indices] > ranks[rows, None]
    linked, at = (~below).max(1, True)
    delta = torch.cat([peaks.delta.to(distances.dtype), distances.gather(1, at)[:, 0]])
    parent = torch.cat([peaks.parent, indices.gather(1, at).masked_fill_(~linked, -1)[:, 0]])

    offers = distances.masked_fill(~below | (indices >= m), torch.inf)
    delta.scatter_reduce_(0, indices.flatten(), offers.flatten(), "amin")
    takers = rows[:, None].expand_as(indices).masked_fill(offers > delta[indices], -1)
    parent.scatter_reduce_(0, indices.flatten(), takers.flatten(), "amax")

    if len(lost := true_indices((parent < 0) & (ranks > 0))):
        upload = space.work.upload
        both = upload(ranks[lost]), upload(ranks)
        found = nearest_columns(space.select(upload(lost)), 1, ranks=both)
        Lists(delta[:, None], parent[:, None]).put(lost, found)
    delta = delta.where(ranks > 0, delta.amax().maximum(peaks.delta.amax().to(delta.dtype)))
    return replace(peaks, density=density, delta=delta, parent=parent, ranks=ranks)


def extend_graph(
    graph: KnnGraph, lists: Lists, leaders: Tensor, config: Config, work: Workspace
) -> KnnGraph:
    """Add edges from the new rows to the `leaders` of their neighbors, weighed as in a fit."""
    m, k = graph.indices.shape
    indices = torch.cat([graph.indices, leaders[lists.indices[:, :k]].int()])
    sets = torch.cat([indices, torch.arange(len(indices), device=work.device)[:, None].int()], 1)
    shared = shared_by_sorting(sets[m:], indices[m:], sets, work)  # neighbors may share a leader
    lengths = list_lengths(lists.distances[:, :k], config.list_jump, config.list_surprise, work)
    weights = edge_weights(shared, lengths, work)
    return KnnGraph(indices=indices, weights=torch.cat([graph.weights, weights]))


def extend_model(model: GraphModel, lists: Lists, nearest: Tensor, config: Config) -> GraphModel:
    """Add rows, each to the basin of its `nearest` fitted row. `best` is left to the caller."""
    m, distances = len(model.leaders), lists.distances
    own = torch.arange(m, m + len(nearest), device=nearest.device)
    near = distances[:, : min(3, distances.shape[1])][:, -1]
    is_far = near > config.outlier_factor * distances[:, -1].median()
    parents = torch.cat([model.hierarchy.ascent_parent, nearest])
    return replace(
        model,
        hierarchy=replace(model.hierarchy, ascent_parent=parents),
        leaders=torch.cat([model.leaders, own]),
        outlier_proxy=torch.cat([model.outlier_proxy, own.where(~is_far, nearest)]),
    )


def is_peak(tree: Hierarchy) -> Tensor:
    parents = tree.ascent_parent
    return parents == torch.arange(len(parents), device=parents.device)


def graft(old: Hierarchy, k: int, new: GraphModel, rows: Tensor, fitted: Fitted) -> Hierarchy:
    """Give the `rows` the basins of their own model `new`, beside the `k` clusters of `old`.

    Both keep their merges within clusters, at the same pace. The clusters are then linked anew.
    None of the rows may be a peak of `old`.
    """
    parents = old.ascent_parent.index_copy(0, rows, rows[new.hierarchy.ascent_parent])
    parts, paces = [], []
    for tree, count, first in ((old, k, 0), (new.hierarchy, new.n_best, old.n_basins)):
        done = max(tree.n_basins - count, 0)
        parts.append(tree.merges[:done] + first)
        paces.append((tree.n_basins - torch.arange(done, device=rows.device)).float() / count)
    early = torch.cat(parts)[torch.cat(paces).argsort(descending=True, stable=True)]
    tops = [true_indices(is_peak(old)), rows[is_peak(new.hierarchy)]]
    early = torch.cat(tops).argsort().argsort()[early]  # basins are in the order of their peaks
    held_by = merged_roots(early, old.n_basins + new.hierarchy.n_basins)
    basins = replace(old, ascent_parent=parents).basins()
    groups = Basins.of_labels(renumbered(held_by)[basins], len(held_by) - len(early))
    late = held_by.unique()[link_clusters(groups, fitted)]
    return Hierarchy(ascent_parent=parents, merges=torch.cat([early, late]))
