"""The clusters among the novel rows of an update."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdp.graph.components import count_of
from torchdp.graph.sets import Sets
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.extend import graft, is_peak
from torchdp.methods.stclu.hierarchy import Hierarchy, levels
from torchdp.methods.stclu.model import GraphModel, fit_model
from torchdp.methods.stclu.rows import Rows, graph_width
from torchdp.methods.stclu.scoring import scores_of
from torchdp.methods.stclu.source import SpaceSource
from torchdp.methods.stclu.state import FitState, Fitted
from torchdp.space.base import true_indices
from torchdp.space.duplicates import restricted
from torchdp.space.means import nearest_means


def add_clusters(rows: Tensor, m: int, members: Tensor, fitted: Fitted) -> tuple[FitState, Tensor]:
    """Give the topics among the rising `rows` the next ids, and return the state and clusters.

    Only the rows from `m` on are new, and change their cluster. The earlier ones vote with them.
    """
    state, work = fitted.state, fitted.work
    if len(rows) and state.model is not None:  # the peak of an earlier topic keeps its basin
        rows = rows[~is_peak(state.model.hierarchy)[rows]]
    if not len(rows) or int(rows[-1]) < m:
        return state, members
    k = count_of(members)
    if len(rows) == 1:
        topics = _of_one_row(rows.device)
    else:
        topics = suited_level(fit_among(rows, fitted), rows, state.voting(members), k, fitted)
    is_new = rows >= m
    large = sum_by_label(topics.best, state.peaks.weights[rows], topics.n_best) >= state.min_weight
    founders = torch.full_like(large, -1, dtype=torch.int64)
    founders.scatter_reduce_(0, topics.best, rows.masked_fill(~is_new, -1), "amax")
    large &= founders >= 0
    ids, stands = (large.cumsum(0) + k - 1)[topics.best], large[topics.best]
    members = members.index_copy(0, rows, ids.where(stands & is_new, members[rows]))
    if (model := state.model) is not None and large.any():
        hierarchy = graft(model.hierarchy, k, topics, rows, fitted)
        state = replace(state, model=replace(model, hierarchy=hierarchy))
    if len(early := true_indices(stands & ~is_new)):
        new = true_indices(stands & is_new)
        found = SpaceSource(fitted.space, work).search_between(rows[early], rows[new], 1)
        nearest, topic = new[found.indices[:, 0]], topics.best[early]
        peers = rows[nearest].where(topics.best[nearest] == topic, founders[topic])
        moves = torch.arange(len(members), device=work.device).index_copy_(0, rows[early], peers)
        before = state.votes_with
        votes_with = moves if before is None else moves[before].index_copy_(0, rows[early], peers)
        state = replace(state, votes_with=votes_with)
    return state, members


def fit_among(rows: Tensor, fitted: Fitted) -> Fitted:
    """Cluster some distinct `rows` on their own, by the branch that all the rows took."""
    state, space = fitted.state, restricted(fitted.space, rows)
    source, config = SpaceSource(space, fitted.work), state.config
    lists = source.search(graph_width(source.sets.sizes, None, config))
    peaks = replace(source.peaks(lists), weights=state.peaks.weights[rows])
    many_axes = state.model is not None and not state.model.low_dimensional
    residuals = np.ones(1) if many_axes else source.residuals(config)
    some = Rows(source, lists, peaks, np.zeros(1, np.int64), residuals, config)
    graph, model = fit_model(some, None)
    own = replace(state, peaks=some.peaks, graph=graph, model=model, n_fitted=len(rows))
    return Fitted(replace(own, graph_leaders=None, votes_with=None), space, fitted.work)


def suited_level(own: Fitted, rows: Tensor, members: Tensor, k: int, fitted: Fitted) -> GraphModel:
    """Return the model of the `rows` in `own`, at a level that suits the `k` clusters of the rest.

    On its own, one new topic falls into subtopics. So its coarser levels are scored among all rows.
    They win a near tie, since later updates can part a cluster but not join two.
    """
    model, config = own.state.model, fitted.state.config
    assert model is not None
    count, tree = model.n_best, model.hierarchy
    halves = [count >> shift for shift in range(1, count.bit_length())]
    counts = [each for each in halves if each <= tree.n_basins]
    if model.low_dimensional or not counts:
        return model
    coarser = levels(tree.merges, Sets.one(tree.n_basins, rows.device), np.array(counts)[:, None])
    table = torch.cat([model.best[None], coarser[:, tree.basins()]])
    among_all = members.repeat(len(table), 1).index_copy_(1, rows, table + k)
    scores = scores_of(among_all, k + count, fitted.graph, fitted.vectors, config)
    leads = 1 + config.coarse_lead * len(rows) / len(members) * np.arange(len(table))
    return replace(model, best=table[int((scores.total(config)[:, 0] * leads).argmax())])


def _of_one_row(device: torch.device) -> GraphModel:
    zero = torch.zeros(1, dtype=torch.int64, device=device)
    return GraphModel(
        hierarchy=Hierarchy(ascent_parent=zero, merges=zero.new_empty(0, 2)),
        leaders=zero,
        outlier_proxy=zero,
        low_dimensional=False,
        by_edges=False,
        best=zero,
        selection="graph",
        levels=(),
        scored=np.empty(0, np.int64),
        scores=np.empty(0),
    )


def grow_added_clusters(members: Tensor, rows: Tensor, fitted: Fitted) -> Tensor:
    """Move some of the new `rows` from fitted clusters to nearer ones that updates have added.

    An added cluster has had fewer chances to collect rows, so its neighbors outvote it along the
    border. Means do not depend on numbers. As in a fit, a row moves only to a neighbor's cluster.
    """
    k = count_of(members)
    is_added = sum_by_label(members[: fitted.state.n_fitted], None, k) == 0
    if not is_added.any():
        return members
    vectors, (indices, weights) = fitted.vectors, fitted.graph.edges()[1:]
    means = vectors.moments(members[None], k).means[0, 0]
    some = vectors.space.select(vectors.work.upload(rows))
    wish = nearest_means(some, means[None], means.square().sum(1)[None])[0].to(rows.device)
    is_near = ((members[indices[rows].long()] == wish[:, None]) & (weights[rows] > 0)).any(1)
    moves = is_near & is_added[wish] & ~is_added[members[rows]]
    return members.index_copy(0, rows, wish.where(moves, members[rows]))
