"""``init=``: the earlier labels, with those changes of a new fit that the graph bears out."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.components import count_of, renumbered
from torchdp.graph.graph import Graph
from torchdp.graph.sums import sum_by_label
from torchdp.graph.votes import keep_clusters
from torchdp.methods.stclu.hierarchy import Basins
from torchdp.methods.stclu.state import Fitted
from torchdp.methods.stclu.steering.cells import Cells, spread
from torchdp.space.base import true_indices


def revised(init: Tensor, fresh: Tensor, basins: Basins, fitted: Fitted) -> Tensor:
    """Return two labellings (2, m) from `init`, which has -1 for some rows but no gaps.

    In the first, the clusters that `fresh` adds or joins are weighed one by one: among many, a
    single one hardly moves the score. The second has the old clusters only, in case of bounds.
    """
    graph, config, upload = fitted.graph, fitted.state.config, fitted.work.upload
    rows, n_old, k, old = true_indices(init >= 0), count_of(init), count_of(fresh), init
    if len(rows) < len(init):
        old = spread(rows, init[rows][None], n_old, basins, fitted)[0]
    cells = Cells.of(fresh, old, n_old)
    main, home = cells.main_labels(k), cells.main_clusters(n_old)

    # A fresh cluster that is a lesser part of an old one is new if it is apart, or its rows are.
    sizes, seen = to_host(sum_by_label(fresh.expand(2, -1), torch.stack([old, init]) >= 0, k))
    is_new = _borders(fresh, home[main], fitted)[0]
    is_new |= seen < config.unseen_share * sizes * len(rows) / len(init)
    is_new &= home[main] != np.arange(k)
    # An old one that is a lesser part of a fresh one goes if no border is left.
    into = np.where(_borders(old, main[home], fitted)[1], main[home], np.arange(n_old))
    kept = upload(into)[old]
    wishes = upload(np.where(is_new, n_old + np.arange(k), into[main]))[fresh]
    leaves = upload(is_new)[fresh] & ((old == upload(main)[fresh]) | (init < 0))
    kept = wishes.where(leaves, kept)
    # Rows that have moved together vote for each other, so only the fresh clusters can show them.
    wishes = kept.where(fresh == upload(home)[old], wishes)
    lead = torch.where(init >= 0, config.row_lead, 0.0)
    labels = torch.stack([_clear_moves(kept[None], wishes[None], lead, graph)[0], old])
    labels = renumbered(labels, n_old + k)
    count, voters = count_of(labels), graph.sets.sizes // max(k, n_old)
    for _ in range(config.vote_rounds):
        wishes = graph.equal_votes(labels, count, 1, voters.clip(min=2), keep=True)
        labels = keep_clusters(labels, _clear_moves(labels, wishes, lead, graph), count, graph.sets)
    return labels


def steady_order(labels: Tensor, k: int, init: Tensor, ids: np.ndarray, fixed: int) -> np.ndarray:
    """Return the `k` clusters in an order in which each keeps its earlier id, if that is below `k`.

    `init` holds places in `ids`. The first `fixed` clusters stay where they are.
    """
    rows = true_indices(init >= 0)
    partners = Cells.of(labels[rows], init[rows], len(ids)).partners(k, len(ids))
    ids = np.arange(len(ids)) if ids.dtype.kind == "U" else ids.clip(max=k).astype(np.int64)
    wanted, own = np.r_[ids, k][partners], np.arange(k)
    wanted = np.where(own < fixed, own, np.where(wanted < fixed, k, wanted))
    order = np.full(k, -1)
    order[wanted[wanted < k]] = own[wanted < k]
    order[order < 0] = own[wanted >= k]
    return order


def _clear_moves(labels: Tensor, wishes: Tensor, lead: Tensor, graph: Graph) -> Tensor:
    """Grant the `wishes` (c, m) by which a row has `lead` (m,) times the edges in its cluster."""
    edges, degrees = graph.unweighted
    before, after = (degrees - edges.crossing(torch.cat([labels, wishes]), graph.work)).chunk(2)
    return wishes.where(after >= lead * before, labels)


def _borders(labels: Tensor, others: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Say whether the border from each cluster to one of the `others` is clear, and if it is gone.

    That goes by the edges across it, relative to chance within the two. In few dimensions hardly
    any cross even a cut through a cloud, so a border is also gone if it lies in no valley.
    """
    (edges, degrees), state, k = fitted.graph.unweighted, fitted.state, len(others)
    assert state.model is not None
    other, across = fitted.work.upload(others)[labels], torch.zeros_like(labels)
    for part in edges.tiles(fitted.work, 48):
        (a, b), (from_a, from_b) = part.labelled(labels), part.labelled(other)
        across.scatter_add_(0, part.starts, ((b == from_a) & part.weights).sum(1))
        inward = ((a == from_b) & part.weights).flatten().long()
        across.scatter_add_(0, part.ends.flatten().long(), inward)
    both = torch.stack([across, degrees])
    cut, volumes = to_host(sum_by_label(labels.expand(2, -1), both, k)).astype(np.float64)
    volumes = volumes.clip(min=1)
    mixed = cut * (1 / volumes + 1 / volumes[others])
    gone = mixed > state.config.lost_border
    if state.model.low_dimensional:
        logs = both * state.peaks.density.clamp(1e-30, 1e30).log().float()
        border, inner = to_host(sum_by_label(labels.expand(2, -1), logs, k))
        dip = border / cut.clip(min=1) - np.minimum(inner / volumes, (inner / volumes)[others])
        gone |= (cut > 0) & (dip > np.log(state.config.lost_valley))
    return mixed < state.config.clear_border, gone


def kept_share(labels: Tensor, init: Tensor) -> float:
    """Return the share of all rows that `labels` leaves with most of their earlier cluster."""
    rows, count = true_indices(init >= 0), count_of(init)
    cells = Cells.of(labels[rows], init[rows], count)
    return float(cells.counts[cells.largest(cells.labels, count)].sum() / len(init))
