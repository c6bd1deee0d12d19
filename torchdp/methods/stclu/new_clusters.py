"""The clusters among the novel rows of an update."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchdp.graph.components import count_of
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.axes import residual_share
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.hierarchy import levels
from torchdp.methods.stclu.route import graph_route
from torchdp.methods.stclu.rows import Rows, Search, graph_width
from torchdp.methods.stclu.scoring import scores_of
from torchdp.methods.stclu.select import GraphModel
from torchdp.peaks.decision import find_peaks
from torchdp.space.duplicates import RowGroups, restricted
from torchdp.space.means import nearest_means

SEARCH = Search(n_neighbors=None, exact=None, random_state=0)


def cluster_novel_rows(
    rows: Tensor, members: Tensor, k: int, may_be_flat: bool, context: Context
) -> GraphModel:
    """Return a model of the `rows`, whose best level suits the `k` clusters of the others.

    On its own, one new topic falls into subtopics. So its coarser levels are scored among all rows.
    """
    model = _model_of(rows, may_be_flat, context)
    count, tree = model.n_best, model.hierarchy
    halves = [count >> shift for shift in range(1, count.bit_length())]
    counts = [each for each in halves if each <= tree.n_basins]
    if model.low_dimensional or not counts:
        return model
    table = torch.cat([model.best[None], levels(tree.merges, counts)[:, tree.basins()]])
    scores = scores_of(
        members.repeat(len(table), 1).index_copy_(1, rows, table + k), k + count, context
    )
    return replace(model, best=table[int(scores.argmax())])


def grow_added_clusters(members: Tensor, rows: Tensor, n_fitted: int, context: Context) -> Tensor:
    """Move some of the new `rows` from fitted clusters to nearer ones that updates have added.

    An added cluster has had fewer chances to collect rows, so its neighbors outvote it along the
    border. Means do not depend on numbers. As in a fit, a row moves only to a neighbor's cluster.
    """
    k = count_of(members)
    is_added = sum_by_label(members[:n_fitted], None, k) == 0
    if not is_added.any():
        return members
    vectors, (indices, weights) = context.vectors, (context.graph.indices, context.graph.weights)
    means = vectors.moments(members[None], k).means
    some = vectors.space.select(vectors.work.upload(rows))
    wish = nearest_means(some, means[None], means.square().sum(1)[None])[0].to(rows.device)
    is_near = ((members[indices[rows].long()] == wish[:, None]) & (weights[rows] > 0)).any(1)
    moves = is_near & is_added[wish] & ~is_added[members[rows]]
    return members.index_copy(0, rows, wish.where(moves, members[rows]))


def _model_of(rows: Tensor, may_be_flat: bool, context: Context) -> GraphModel:
    """Cluster some `rows` on their own."""
    space, work, config = restricted(context.space, rows), context.work, context.config
    k = min(graph_width(len(rows), None, config), len(rows) - 1)
    lists, placement, exact = SEARCH.run(space, k)
    own = torch.arange(len(rows), device=work.device)
    residual = residual_share(space) if may_be_flat else 1
    some = Rows(
        space=space,
        placement=placement,
        distances=lists.distances.to(work.device),
        indices=lists.indices.int().to(work.device),
        peaks=find_peaks(
            space, lists, RowGroups(own, own, torch.ones_like(own).float()), k, exact, work
        ),
        exact=exact,
        few_axes=residual <= config.lowdim_residual,
        search=SEARCH,
        work=work,
        config=config,
    )
    return graph_route(some, residual, None, None)[1]
