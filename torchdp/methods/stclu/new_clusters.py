"""The clusters among the novel rows of an update."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdp.graph.components import count_of
from torchdp.graph.sets import Sets
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.hierarchy import levels
from torchdp.methods.stclu.model import GraphModel, fit_model
from torchdp.methods.stclu.rows import Rows
from torchdp.methods.stclu.scoring import scores_of
from torchdp.methods.stclu.source import SpaceSource
from torchdp.methods.stclu.state import Fitted
from torchdp.space.duplicates import restricted
from torchdp.space.means import nearest_means


def cluster_novel_rows(rows: Tensor, members: Tensor, k: int, fitted: Fitted) -> GraphModel:
    """Return a model of the `rows`, whose best level suits the `k` clusters of the others.

    On its own, one new topic falls into subtopics. So its coarser levels are scored among all rows.
    """
    old, config = fitted.state.model, fitted.state.config
    source = SpaceSource(restricted(fitted.space, rows), fitted.work)
    some = Rows.of(source, torch.ones_like(rows).float(), config)
    if old is not None and not old.low_dimensional:
        some = replace(some, residuals=np.ones(1))
    model = fit_model(some, None)[1]
    count, tree = model.n_best, model.hierarchy
    halves = [count >> shift for shift in range(1, count.bit_length())]
    counts = [each for each in halves if each <= tree.n_basins]
    if model.low_dimensional or not counts:
        return model
    coarser = levels(tree.merges, Sets.one(tree.n_basins, rows.device), np.array(counts)[:, None])
    table = torch.cat([model.best[None], coarser[:, tree.basins()]])
    among_all = members.repeat(len(table), 1).index_copy_(1, rows, table + k)
    scores = scores_of(among_all, k + count, fitted.graph, fitted.vectors, config)
    return replace(model, best=table[int(scores.total(config).argmax())])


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
