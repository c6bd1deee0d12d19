"""How well a result's clusters come back in fits on halves of the rows (Hennig 2007).

The halves come in pairs that share no row, so each row takes part equally often. They are the sets
of one batch, and take over what the fit found about the rows: their neighbors, which of them are
copies or noise, and the branch.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import Array, to_host
from torchdp.core.result import Record, moved
from torchdp.graph.components import count_of
from torchdp.graph.sets import Sets
from torchdp.graph.sums import leading, sum_by_label
from torchdp.methods.stclu.axes import principal_coordinates
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.highdim import select as highdim
from torchdp.methods.stclu.lowdim import select as lowdim
from torchdp.methods.stclu.model import GraphModel
from torchdp.methods.stclu.refine import refined_level
from torchdp.methods.stclu.rows import ROW_BYTES, Rows, graph_width
from torchdp.methods.stclu.source import SpaceSource
from torchdp.methods.stclu.state import Fitted
from torchdp.methods.stclu.subsamples import SubsampleSource
from torchdp.neighbors.lists import Lists, ordered
from torchdp.space.base import true_indices
from torchdp.space.duplicates import restricted

_MIN_ROWS = 4
_BATCHED_ROWS = 2500  # a larger half has too many basins for a table of all their pairs


@dataclass(frozen=True, eq=False, kw_only=True)
class Stability(Record):
    """What fits on subsamples say about a result.

    Attributes
    ----------
    clusters : (n_clusters,) float32
        Each cluster's Jaccard overlap with its best match in a run, as a mean over the runs.
    rows : (n,) float32
        The share of a row's runs in which it is in its cluster's best match; 0 for noise.
    n_clusters : (runs,) int64
        The clusters of each run.
    """

    clusters: Array
    rows: Array
    n_clusters: Array


def stability(
    labels: Tensor, k: int, given: bool, runs: int, rng: np.random.Generator, fitted: Fitted
) -> Stability:
    """Judge the `k` clusters in `labels` (n,). If their number was `given`, the runs keep it."""
    state, work, model, peaks = fitted.state, fitted.work, fitted.state.model, fitted.state.peaks
    if model is None and len(peaks.first) >= _MIN_ROWS:
        raise ValueError(
            "stability repeats the graph's choice, but this result has selection='outward'. "
            "Fit with selection='auto' or 'graph'."
        )
    is_noise, labels = labels < 0, labels[peaks.first]
    own = torch.arange(len(labels), device=work.device)
    leaders = own if model is None else model.leaders.where(labels[model.leaders] == labels, own)
    rows = true_indices((leaders == own) & (labels >= 0))
    if model is None or len(rows) < _MIN_ROWS:
        raise ValueError(
            f"stability needs {_MIN_ROWS} rows that are neither noise nor copies, but this result "
            f"has {len(rows)}. Fit on more rows."
        )
    # Without dissolved clusters, another number than the model's comes from the caller's bounds.
    given |= k != model.n_best and not (state.noise or state.min_cluster_size > 1)
    weights, config = (
        sum_by_label(leaders, peaks.weights, len(own)),
        _lighter(state.config, model, k),
    )
    width = min(
        int(graph_width(np.array([len(rows) // 2]), None, config)[0]), config.max_neighbors // 2
    )
    if model.by_edges:  # the graph may come from damped columns, which a search would not see
        width = max(min(width, int(fitted.graph.width / config.spare_neighbors)), 1)
    lists, vectors = _lists(rows, width, model, fitted), fitted.vectors.space
    test = config.run_alpha if model.selection == "outward" else None

    overlaps, met = weights.new_zeros(2, k)
    stayed, drawn = torch.zeros(2, len(own), dtype=torch.int64, device=work.device)
    counts, halves = [], _halves(len(rows), runs, rng)
    for _ in range(0, runs, step := _runs_at_once(len(rows), model, fitted)):
        picks = list(islice(halves, step))
        sets = Sets(np.array([len(each) for each in picks]), work.device)
        some = rows[work.upload(np.concatenate(picks))]
        source = SubsampleSource(
            vectors,
            lists,
            some,
            sets,
            work.with_large_tiles(),
            float(not model.low_dimensional),
            width,
        )
        present = sets.by_label(labels[some], None, k) > 0
        wanted = to_host(present.sum(1)) if given else None
        found = _cluster(Rows.of(source, weights[some], config), model, wanted, test)
        overlap, stays, sizes = _compare(labels[some], k, found, weights[some], sets)
        overlaps, met = overlaps + overlap.sum(0), met + present.sum(0)
        stayed += sum_by_label(some, stays, len(own))
        drawn += sum_by_label(some, None, len(own))
        counts.append(((sizes > 0) & (2 * sizes >= state.min_weight * (not given))).sum(1))
    shares = (stayed.float() / drawn.clamp_(min=1))[leaders][peaks.inverse]
    return Stability(
        clusters=overlaps / met,
        rows=shares.masked_fill_(is_noise, 0),
        n_clusters=torch.cat(counts).clamp_(min=1),
    )


def _lighter(config: Config, model: GraphModel, k: int) -> Config:
    """Return constants for the runs, which can do with less care than the one answer."""
    return replace(
        config,
        edge_powers=config.edge_powers[-1:] if model.by_edges else config.edge_powers[:1],
        greedy_groups=min(config.greedy_groups, max(2 * k, config.run_greedy_groups)),
        dense_groups=min(config.dense_groups, max(4 * k, config.run_dense_groups)),
        candidates=1,
        level_sample=config.level_sample // 2,
        sample=config.level_sample // 2,
        stranded_share=1,  # the lists have been mended
    )


def _lists(rows: Tensor, width: int, model: GraphModel, fitted: Fitted) -> Lists:
    """Return lists for all distinct rows, long enough to give half of the `rows` this `width`.

    The graph's will do, unless it is small, lacks the links to an update's rows, or many `rows`.
    """
    state, space, work = fitted.state, fitted.space, fitted.work
    indices, m = state.graph.indices, space.n_rows
    missing = int((model.leaders[rows] != rows).sum()) > state.config.many_copies * len(rows)
    if indices.shape[1] < state.config.spare_neighbors * width or state.n_fitted < m or missing:
        source = SpaceSource(restricted(space, rows), work, 3 * width)
        some = Rows.of(source, torch.ones_like(rows).float(), state.config).lists
        found = Lists.empty(m, some.width, some.distances.dtype, work.device)
        found.put(rows, Lists(some.distances, rows[some.indices]))
        return found
    found = Lists.empty(m, indices.shape[1], torch.float32, work.device)
    for part in space.work.slices(len(rows), 64 * indices.shape[1]):
        ends = indices[rows[part]].long()
        distances = space.exact_pairs(space.work.upload(rows[part]), space.work.upload(ends))
        near = ordered(moved(distances.float(), work.device), ends, ends.shape[1])
        found.put(rows[part], Lists(near.distances, ends) if model.by_edges else near)
    return found


def _halves(n: int, runs: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    for run in range(0, runs, 2):
        first = rng.permutation(n) < n // 2
        yield from [np.flatnonzero(first), np.flatnonzero(~first)][: runs - run]


def _runs_at_once(n: int, model: GraphModel, fitted: Fitted) -> int:
    half, m = -(-n // 2), fitted.space.n_rows
    pairs = half**2 * (48 if model.low_dimensional else 8)
    fitting = fitted.work.usable // (2 * (pairs + ROW_BYTES * half + 64 * m))
    return max(fitting, 1) if half <= _BATCHED_ROWS else 1


def _cluster(
    rows: Rows, model: GraphModel, counts: np.ndarray | None, alpha: float | None
) -> Tensor:
    """Label each set of `rows`, with its `counts` (B,) of clusters if those are given."""
    if model.low_dimensional and (alpha or counts is not None):
        # These need true parents and longer lists, which cost little in few columns.
        radius = to_host(rows.sets.median(rows.lists.column(rows.lists.width)))
        rows = rows.at(principal_coordinates(rows.vectors, radius)[0])
    found = lowdim.select(rows, alpha) if model.low_dimensional else highdim.select(rows)
    if counts is None:
        return found.labels
    level = found.hierarchy.labels(counts, rows.peaks.gamma, rows.sets)
    kind = model.low_dimensional, np.full(rows.sets.count, model.by_edges)
    level = refined_level(level, counts, *kind, rows.graph, rows.vectors, rows.config)
    return found.labels.where(rows.sets.each(found.counts == counts), level)


def _compare(
    labels: Tensor, k: int, found: Tensor, weights: Tensor, sets: Sets
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each cluster's best overlap (B, k), the rows in that match, and the sizes `found`."""
    size = count_of(found)
    ours, theirs = sets.by_label(labels, weights, k), sets.by_label(found, weights, size)
    clusters = sets.offset(labels, k)
    keys, cell = torch.add(found, clusters, alpha=size).unique(return_inverse=True)
    both, cluster = sum_by_label(cell, weights, len(keys)), keys // size
    either = ours.take(cluster) + theirs[cluster // k, keys % size] - both
    overlaps = (both / either).clamp_(max=1)
    best = leading(cluster, overlaps, sets.count * k, 1)[:, 0]
    return overlaps[best].masked_fill_(best < 0, 0).view(-1, k), best[clusters] == cell, theirs
