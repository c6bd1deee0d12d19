"""A few rows that stand for all: each cluster's exemplars, and a sample across the clusters."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.core.options import make_generator
from torchdp.core.result import moved
from torchdp.graph.sums import leading, sum_by_label
from torchdp.methods.stclu.state import FitState
from torchdp.neighbors.find import find_neighbors
from torchdp.peaks.decision import Peaks
from torchdp.space.base import Space, true_indices

_SPARE_ROUNDS = 2  # the picks less than double where some have no row left nearby


def typical_rows(labels: Tensor, k: int, strengths: Tensor, peaks: Peaks, count: int) -> Tensor:
    """Return each cluster's `count` rows of x of most `typicality`, padded with -1."""
    scores = typicality(labels, strengths, peaks)
    found = leading(labels % (k + 1), scores, k + 1, count)[:k]  # k is noise
    return peaks.first[found].masked_fill_(found < 0, -1)


def typicality(labels: Tensor, strengths: Tensor, peaks: Peaks) -> Tensor:
    """Score the distinct rows. The clear, inner peaks of a cluster's largest parts get most."""
    gamma = peaks.gamma  # unlike the density, it does not favor the tighter of two parts
    return strengths * gamma * part_sizes(labels, peaks.parent, gamma)


def part_sizes(labels: Tensor, parent: Tensor, gamma: Tensor) -> Tensor:
    """Return how many rows of its cluster each row would lead, as the last center by `gamma`.

    So a row beside a peak leads few, however dense it is. Both loops jump pointers.
    """
    n = len(labels)
    is_root = (parent < 0) | (labels[parent] != labels)
    # Node n stands above all roots, and is never jumped over.
    above = torch.cat([parent.masked_fill(is_root, n), parent.new_full((1,), n)])
    gamma = torch.cat([gamma.masked_fill(is_root, torch.inf), gamma.new_full((1,), torch.inf)])
    for _ in range(n.bit_length()):  # to the nearest ancestor with no less gamma
        above = above[above].where(gamma[above] < gamma, above)
    sizes = torch.cat([torch.ones_like(parent), parent.new_zeros(1)])
    for _ in range(n.bit_length()):
        sizes, above = sizes.scatter_add(0, above, sizes), above[above]
    return sizes[:n]


def covering_rows(labels: Tensor, k: int, count: int, state: FitState, space: Space) -> Tensor:
    """Return `count` rows of x. The clusters take turns.

    In many dimensions each gives its density peaks, by falling gamma: these are its subtopics,
    where the farthest rows would be its outliers. In few, a cluster may have one peak only.
    """
    peaks = state.peaks
    rows = true_indices((labels >= 0) & ~_near_copies(state))
    if count > len(rows):
        raise ValueError(
            f"count={count} is more than the {len(rows)} rows that are neither noise nor a copy or "
            f"near-copy of another. Pass {len(rows)} or less."
        )
    density = peaks.density.minimum(state.config.pick_density * peaks.density[rows].median())
    rows = rows[(density * peaks.delta)[rows].argsort(descending=True, stable=True)]
    if state.model is None or state.model.low_dimensional:
        quotas = sum_by_label(labels[rows[_in_turn(labels[rows], k)[:count]]], None, k)
        rows = rows[_farthest_first(rows, labels[rows], density[rows], quotas, space)]
    return peaks.first[rows[_in_turn(labels[rows], k)[:count]]]


def _farthest_first(
    rows: Tensor, labels: Tensor, density: Tensor, quotas: Tensor, space: Space
) -> Tensor:
    """Order the `rows` so that each cluster's first ones, up to its quota, are spread out.

    In each round every pick adds one of the rows nearest to it: that with most distance times
    density. So the picks about double, and the rounds are few.
    """
    k, upload = len(quotas), space.work.upload
    picks = added = true_indices(turns(labels, k) == 0)
    gaps, cells = torch.full_like(density, torch.inf), torch.zeros_like(labels)
    for _ in range(int(quotas.amax()).bit_length() + _SPARE_ROUNDS):
        is_open = (sum_by_label(labels[picks], None, k) < quotas)[labels]
        if not len(left := true_indices(is_open.index_fill_(0, picks, False))):
            break
        view = space.select(upload(rows), upload(rows[added]))
        found = find_neighbors(view, 1, exact=None, rng=make_generator(0)).lists
        distances, nearest = (moved(each[:, 0], rows.device) for each in found)
        cells, gaps = added[nearest].where(distances < gaps, cells), gaps.minimum(distances)
        left = left[(gaps * density)[left].argsort(descending=True, stable=True)]
        keys, groups = torch.add(labels[left], cells[left], alpha=k).unique(return_inverse=True)
        added = left[turns(groups, len(keys)) == 0]
        picks = torch.cat([picks, added])
    rest = (gaps * density).index_fill_(0, picks, -1).argsort(descending=True, stable=True)
    return torch.cat([picks, rest[: len(rows) - len(picks)]])


def _in_turn(labels: Tensor, k: int) -> Tensor:
    """Order the items: the first of each cluster, then the second of each, and so on."""
    return torch.add(labels, turns(labels, k), alpha=k).argsort()


def turns(groups: Tensor, k: int) -> Tensor:
    """Return for each item how many of its group come before it."""
    rising, order = groups.sort(stable=True)
    sizes, steps = sum_by_label(groups, None, k), torch.arange(len(groups), device=groups.device)
    return torch.empty_like(order).scatter_(0, order, steps - (sizes.cumsum(0) - sizes)[rising])


def _near_copies(state: FitState) -> Tensor:
    """Mark the rows that the fit set aside, and the odd near-copies that were too few for that."""
    model, delta, config = state.model, state.peaks.delta, state.config
    if model is None:
        return delta < config.jitter * delta.median()
    leaders = model.leaders if state.graph_leaders is None else state.graph_leaders
    aside = leaders != torch.arange(len(leaders), device=leaders.device)
    share = config.jitter if model.low_dimensional else config.close_copies
    return aside | (delta < share * delta.masked_fill(aside, torch.nan).nanmedian())
