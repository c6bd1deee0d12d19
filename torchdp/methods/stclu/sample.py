"""A few rows that stand for all: each cluster's exemplars, and a sample across the clusters."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.graph.sums import leading, sum_by_label
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.labels import FitState
from torchdp.peaks.decision import Peaks
from torchdp.space.base import true_indices


def typical_rows(labels: Tensor, k: int, strengths: Tensor, peaks: Peaks, count: int) -> Tensor:
    """Return each cluster's `count` rows of x with most density times strength, padded with -1."""
    found = leading(labels % (k + 1), strengths * peaks.density, k + 1, count)[:k]  # k is noise
    return peaks.first[found].masked_fill_(found < 0, -1)


def covering_rows(labels: Tensor, k: int, state: FitState, count: int, config: Config) -> Tensor:
    """Return `count` rows of x. The clusters take turns, and each gives its rows by falling gamma.

    A row of large gamma is far from every denser row for its neighborhood's size, so such rows
    spread over a cluster without favoring its outliers.
    """
    peaks = state.peaks
    rows = true_indices((labels >= 0) & ~_near_copies(state, config))
    if count > len(rows):
        raise ValueError(
            f"count={count} is more than the {len(rows)} rows that are neither noise nor a copy or "
            f"near-copy of another. Pass {len(rows)} or less."
        )
    rows = rows[peaks.gamma[rows].argsort(descending=True, stable=True)]
    clusters, order = labels[rows].sort(stable=True)
    sizes = sum_by_label(clusters, None, k)
    turns = torch.arange(len(rows), device=rows.device) - (sizes.cumsum(0) - sizes)[clusters]
    return peaks.first[rows[order[turns.argsort(stable=True)[:count]]]]


def _near_copies(state: FitState, config: Config) -> Tensor:
    """Mark the rows that the fit set aside, and the odd near-copies that were too few for that."""
    model, delta = state.model, state.peaks.delta
    if model is None:
        return delta < config.jitter * delta.median()
    leaders = model.leaders if state.graph_leaders is None else state.graph_leaders
    aside = leaders != torch.arange(len(leaders), device=leaders.device)
    share = config.jitter if model.low_dimensional else config.close_copies
    return aside | (delta < share * delta.masked_fill(aside, torch.nan).nanmedian())
