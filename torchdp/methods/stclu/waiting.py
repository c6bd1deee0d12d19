"""The rows that an update tests for a new topic: its own, and the recent ones around them.

A topic may come a few rows at a time. Those rows get the label of a cluster nearby, but they wait:
they count as new, and are tested again with each update that brings rows near them. A cluster's
fitted rows are old, and so is the earlier half of all its rows, which keeps the test sharp however
long the stream runs.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.core.result import moved
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.sample import turns
from torchdp.methods.stclu.source import SpaceSource
from torchdp.methods.stclu.state import Fitted
from torchdp.neighbors.lists import Lists, joined, without_self
from torchdp.space.base import true_indices


class Pool(NamedTuple):
    """Some p of the distinct rows."""

    rows: Tensor  # (p,) rising
    lists: Lists  # among all rows
    is_old: Tensor  # for all rows
    expected: Tensor  # (p,) the share of old rows in each one's cluster
    inside: Tensor  # (p,) near-copies list only each other, but are no topic amid old rows
    lone: Tensor  # (p,) a far row that is repeated cannot wait, since its copies share its label


def pool_of(lists: Lists, to_earlier: Lists, members: Tensor, k: int, fitted: Fitted) -> Pool:
    """Return the pool of the last rows, which have these `lists`, and those `to_earlier` rows."""
    state, config, peaks = fitted.state, fitted.state.config, fitted.state.peaks
    m, source = len(members) - len(lists.indices), SpaceSource(fitted.space, fitted.work)
    clusters = state.voting(members)
    is_old = torch.zeros_like(members, dtype=torch.bool)
    if m > state.n_settled:
        sizes = sum_by_label(clusters[:m], None, k)[clusters[:m]]
        is_old[:m] = (2 * turns(clusters[:m], k) < sizes) | (sizes <= config.predict_neighbors)
    is_old[: state.n_settled] = True
    shares = sum_by_label(clusters, is_old, k).float() / sum_by_label(clusters, None, k).clamp(
        min=1
    )

    rows = torch.arange(m, len(members), device=members.device)
    lone, nearest = _lone(lists, fitted), _first_old(to_earlier, is_old)
    if len(waiting := _waiting(is_old, m, fitted)):
        found = source.search_between(waiting, None, min(lists.indices.shape[1] + 1, len(members)))
        theirs = without_self(Lists(found.distances, found.indices.long()), waiting)
        rows, lists = torch.cat([waiting, rows]), joined([theirs, lists])
        lone = torch.cat([torch.zeros_like(waiting, dtype=torch.bool), lone])
        nearest = joined([_first_old(theirs, is_old), nearest])
    if len(lacking := true_indices(~is_old[nearest.indices[:, 0]])):
        old = true_indices(is_old)
        found = source.search_between(rows[lacking], old, 1)
        nearest.put(lacking, Lists(moved(found.distances, old.device), old[found.indices]))
    crowd = lists.distances[:, : config.novel_rows][:, -1] / config.loose_copies
    inside = nearest.distances[:, 0].maximum(crowd) * peaks.density[nearest.indices[:, 0]] <= 1
    return Pool(rows, lists, is_old, shares[clusters[rows]], inside, lone)


def _first_old(lists: Lists, is_old: Tensor) -> Lists:
    """Keep the nearest old row of each list, or any if it has none."""
    at = is_old[lists.indices].max(1, True).indices
    return Lists(*(each.gather(1, at) for each in lists))


def _lone(lists: Lists, fitted: Fitted) -> Tensor:
    """Mark the repeated new rows that lie further out than any neighbor's spacing explains."""
    state, config, peaks = fitted.state, fitted.state.config, fitted.state.peaks
    m = len(peaks.weights) - len(lists.indices)
    copies = peaks.weights[m:] / (1 if state.weights is None else state.weights.scale)
    near = lists.indices[:, : config.predict_neighbors]
    around = peaks.density[near].masked_fill_(near >= m, torch.inf).amin(1)
    far = (lists.distances[:, 0] * around > config.list_jump) & (near < m).any(1)
    return far & (copies.round() >= (config.novel_rows if state.noise else 2))


def _waiting(is_old: Tensor, m: int, fitted: Fitted) -> Tensor:
    """Return the rows before `m` that are not old, and are best linked to the rows from there on.

    Paths count less for each old neighbor of their rows, so they gather where few are old.
    """
    config, graph, first = fitted.state.config, fitted.state.graph, fitted.state.n_settled
    if m == first:
        return torch.zeros(0, dtype=torch.int64, device=is_old.device)
    near = graph.indices[first:, : config.predict_neighbors].long()
    linked = ~is_old[near] & ~is_old[first:, None]
    ends, fresh = (near - first).clamp_(min=0), linked.sum(1) + 1
    reach = torch.zeros_like(fresh)
    reach[m - first :] = 1
    for _ in range(config.waiting_hops):
        sent = (reach * fresh).clamp_(max=2**32)
        reach = sent + (sent[ends] * linked).sum(1)
        reach.scatter_add_(0, ends.flatten(), (sent[:, None] * linked).flatten())
    most, order = reach[: m - first].sort(descending=True, stable=True)
    count = max(config.waiting_rows, len(is_old) - m)
    return order[:count][most[:count] > 0].sort().values + first
