"""From a tile of sets to their labels, by the core that `stclu` runs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.graph.neighborhoods import Neighborhoods
from torchdp.graph.sets import Sets
from torchdp.methods.stclu.batch.distances import Tile
from torchdp.methods.stclu.batch.source import DenseSource
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.core import Reading, cluster
from torchdp.methods.stclu.refine import refined_level
from torchdp.methods.stclu.rows import Rows, graph_width, paper_k
from torchdp.space.base import true_indices

ALPHA = 0.05  # of the outward test, as in `stclu`


def fit(tile: Tile, low: int, high: int, config: Config, work: Workspace) -> Tensor:
    """Return labels (B, n), with `low` to `high` clusters a set. Padding's mean nothing."""
    distinct = tile.counts > 0
    sizes, totals = to_host(torch.stack([distinct, tile.counts]).sum(2))
    labels = torch.zeros_like(tile.original)
    if not (several := sizes > 1).any():
        return labels
    sets = Sets(sizes[several], work.device)
    slots = true_indices(distinct & work.upload(several)[:, None], sets.n)
    source = DenseSource.at(tile.points, tile.squares, slots, sets, work)
    weights, equals = tile.counts.take(slots).float(), tile.equals.take(slots).float()
    rows = _rows(source, weights, equals, totals[several], config)
    found = torch.zeros_like(slots)
    for reading in cluster(rows, ALPHA):
        wins = np.isin(np.arange(sets.count), reading.rows.ids[reading.wins])
        found = _within(reading, rows, low, high).where(sets.each(wins), found)
    return labels.view(-1).index_copy_(0, slots, found).view_as(labels).gather(1, tile.original)


def _rows(
    source: DenseSource, weights: Tensor, equals: Tensor, totals: np.ndarray, config: Config
) -> Rows:
    """Begin as `stclu` does: equal rows add to the density, which is the paper's on few axes.

    The sets have `totals` (B,) rows, copies included.
    """
    sizes, residuals = source.sets.sizes, source.residuals(config)
    few_axes = residuals <= config.lowdim_residual
    k = np.where(few_axes, paper_k(totals), graph_width(sizes, None, config, int(totals.max())))
    k = np.minimum(k, totals - 1)
    nearest, counts = source.search(graph_width(sizes, None, config)), np.minimum(k, sizes - 1)
    lists = nearest if (counts == nearest.counts).all() else source.search(counts)
    repeated = (totals > sizes).any()
    source.spacing = _spacing(lists, equals, k) if repeated else lists.means(lists.distances)
    peaks = replace(source.peaks_by(source.spacing), weights=weights)
    as_paper = bool(few_axes.all() and not repeated)
    return Rows(source, nearest, peaks, np.arange(len(sizes)), residuals, config, as_paper)


def _spacing(lists: Neighborhoods, equals: Tensor, k: np.ndarray) -> Tensor:
    """Return the mean distance to the `k` (B,) nearest, if each row is there `equals` times."""
    sets, ranks = lists.sets, torch.arange(lists.width, device=equals.device)
    count, last = sets.each(np.stack([k, lists.counts - 1]))[:, :, None]
    theirs = equals[lists.indices].where(ranks < last, count)  # what a list lacks is at its end
    wanted = count + 1 - equals[:, None] - theirs.cumsum(1).sub_(theirs)
    sums = wanted.clamp_(min=0).minimum(theirs).mul_(lists.distances).sum(1)
    # More than k equal rows share the way to the nearest other one.
    return sums.where(sums > 0, lists.distances[:, 0] / equals) / count[:, 0]


def _within(reading: Reading, rows: Rows, low: int, high: int) -> Tensor:
    """Label all `rows`. A set whose clusters are out of bounds gets the level at the nearer one."""
    some, found, _ = reading
    counts, labels, position = found.counts.clip(low, high), found.labels, some.peaks.inverse
    if (moved := counts != found.counts).any():
        fewer = counts.clip(max=some.sets.sizes)
        level = found.hierarchy.labels(fewer, some.peaks.gamma, some.sets)
        level = refined_level(
            level,
            fewer,
            found.low_dimensional,
            found.by_edges,
            some.graph,
            some.vectors,
            rows.config,
        )
        labels = level.where(some.sets.each(moved), labels)
    labels, lacking = labels[position], np.zeros(rows.sets.count, np.int64)
    lacking[some.ids] = counts - some.sets.sizes
    if lacking.max() <= 0:
        return labels
    # Near-copies part last, the loosest first.
    sets, own = rows.sets, torch.arange(rows.sets.n, device=labels.device)
    order = sets.order(rows.peaks.delta.masked_fill(some.peaks.first[position] == own, -1), True)
    turn = torch.empty_like(own).scatter_(0, order, own - sets.first)
    spare = sets.each(np.minimum(lacking, sets.sizes - low + lacking))
    return (sets.each(low - lacking) + turn).where(turn < spare, labels)
