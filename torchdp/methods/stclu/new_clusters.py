"""The clusters among the novel rows of an update."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchdp.methods.stclu.axes import residual_share
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.hierarchy import levels
from torchdp.methods.stclu.route import graph_route
from torchdp.methods.stclu.rows import Rows, Search, graph_width
from torchdp.methods.stclu.scoring import scores_of
from torchdp.methods.stclu.select import GraphModel
from torchdp.peaks.decision import find_peaks
from torchdp.space.duplicates import RowGroups, restricted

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
