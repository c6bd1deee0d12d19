"""Finding the topics that hide in a cluster which updates have added.

Two topics that fade in together are first seen as one, and a young cluster collects the first rows
of the next topic. Old and new rows mix there, so none is novel. But as such a cluster grows, its
rows show their parts.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.components import count_of
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.new_clusters import fit_among, suited_level
from torchdp.methods.stclu.state import Fitted
from torchdp.methods.stclu.steering.cells import Cells
from torchdp.space.base import true_indices


def hidden_rows(members: Tensor, m: int, k: int, fitted: Fitted) -> Tensor:
    """Return the rows in lesser, separate parts of the first `k` clusters; from `m` on are new.

    A cluster is looked at each time it has grown by a factor, so a row costs a few fits in all.
    """
    state, config = fitted.state, fitted.state.config
    clusters, count = state.voting(members), count_of(members)
    own, before, now = (
        sum_by_label(clusters[:end], None, count) for end in (state.n_settled, m, len(members))
    )
    steps = (torch.stack([before, now]).float() / config.review_rows).log2_().clamp_(min=-1e-3)
    steps = steps.mul_(config.reviews).floor_()
    due = (steps[1] > steps[0]) & (own == 0)
    due[k:] = False
    if not len(rows := true_indices(due[clusters])):
        return rows
    among = fit_among(rows, fitted)
    topics = suited_level(among, rows, clusters, count, fitted)
    labels, found = topics.best, topics.n_best
    cells = Cells.of(labels, clusters[rows], count)
    homes = cells.main_clusters(count)
    edges, degrees = among.graph.unweighted
    both = torch.stack([edges.crossing(labels[None], among.work)[0], degrees])
    cut, volumes = to_host(sum_by_label(labels.expand(2, -1), both, found))
    apart = cut < config.review_border * volumes * (1 - volumes / volumes.sum())
    apart[homes[homes >= 0]] = False
    return rows[fitted.work.upload(apart)[labels]]
