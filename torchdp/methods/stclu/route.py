"""The graph route on data as it comes: hubs and near-copies stand aside, and then follow.

Many tight little groups may be copies or identities. They are copies if the groups themselves fall
into clusters, and identities if they form one cloud.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.graph.knn_graph import KnnGraph, local_dimension
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.axes import without_faint_axes
from torchdp.methods.stclu.hubs import hub_leaders
from torchdp.methods.stclu.noise import NoiseRule
from torchdp.methods.stclu.rows import Rows
from torchdp.methods.stclu.scoring import Level
from torchdp.methods.stclu.select import GraphModel, build_model
from torchdp.peaks.copies import MANY, leaders_within, near_copy_leaders

_CROWD = 4  # neighbors
_CLEAR_CUT = 0.75  # see `Config.cut_share`
_ROUNDING = 1e-6  # the residual share that float32 leaves to rows with three columns


class _Fit(NamedTuple):
    rows: Rows
    graph: KnnGraph
    model: GraphModel


def graph_route(
    rows: Rows, residual: float, alpha: float | None, centers: Tensor | None
) -> tuple[KnnGraph, GraphModel]:
    """Return the graph and the model of all `rows`.

    `residual` is their `residual_share`. `alpha` and `centers` belong to the outward test.
    """
    config = rows.config

    def fit(some: Rows) -> _Fit:
        context = some.context()
        flat = some.few_axes and (
            local_dimension(some.distances, some.placement) <= config.lowdim_dimension
        )
        if _ROUNDING < residual <= config.faint_share and (space := without_faint_axes(context)):
            some, flat = some.projected(space), True
            context = some.context()
        known = centers if some is rows else None
        return _Fit(some, context.graph, build_model(context, some.distances, flat, alpha, known))

    hubs = None if rows.few_axes else hub_leaders(rows)
    plain = rows if hubs is None else rows.among(hubs)
    best = fit(_without_copies(plain))
    radius = _radius_of_tight_groups(best)
    if radius is not None:
        peaks = best.rows.peaks
        groups = best.rows.among(leaders_within(peaks.delta, peaks.parent, radius))
        if _step(plain, groups) < config.jitter:
            return _spread(fit(groups), plain)
        # Copies scatter in many directions. Thin clumps, as UMAP leaves them, are clusters.
        if best.rows.dimension() > config.lowdim_dimension:
            # A chance split of the groups would cost every identity, so fewer edges may cross.
            strict = dataclasses.replace(config, cut_share=_CLEAR_CUT)
            coarse = fit(dataclasses.replace(groups, config=strict))
            most = min(len(groups) / config.groups_per_cluster, best.model.n_best / 2)
            if 1 < coarse.model.n_best <= most:
                return _spread(coarse, plain)
    cloud = best.model.n_best == 1 and 2 * len(best.rows) < len(plain)
    if (cloud or radius) and _step(plain, best.rows) > config.close_copies:
        best = fit(plain)
    whole = len(best.rows) == len(rows.peaks.inverse)
    return (best.graph, best.model) if whole else _spread(best, plain)


def without_background(rows: Rows, rule: NoiseRule, model: GraphModel) -> GraphModel:
    """Return a model of the `rows` in which their background stands aside, or else `model`.

    Beside much background, the best level only parts it from all the rest.
    """
    if model.low_dimensional:  # valleys are judged one by one
        return model
    aside = rule.background()
    count = int(aside.sum())
    if not 0 < count < len(rows) - rows.config.min_neighbors:
        return model
    return graph_route(rows.among(rows.nearest_outside(aside, count)), 1, None, None)[1]


def _without_copies(rows: Rows) -> Rows:
    """Return the leaders, or all `rows` if there are too few near-copies to sway a level."""
    config, peaks, n = rows.config, rows.peaks, len(rows)
    shares = config.jitter, config.jitter
    if not rows.few_axes:  # in D dimensions, t^D of the rows come t times as close by chance
        by_chance = config.chance_copies ** (1 / rows.dimension())
        shares = config.close_copies, min(config.loose_copies, max(by_chance, config.close_copies))
    crowd = rows.column(_CROWD - 1)
    largest = min(config.largest_group, int(config.largest_share * n))
    leaders = near_copy_leaders(peaks.delta, peaks.parent, crowd, *shares, largest)
    pairs = int(sum_by_label(leaders, None, n).square_().sum()) - n
    if pairs <= config.copy_pairs * n:
        return rows
    fewer = rows.among(leaders)
    # Many copies shorten the distances by which they are judged, and so hide some of their kind.
    return _without_copies(fewer) if len(fewer) < (1 - MANY) * n else fewer


def _radius_of_tight_groups(fit: _Fit) -> float | None:
    """If the clusters are many tight little groups, return a delta between theirs and a row's."""
    rows, labels, k = fit.rows, fit.model.best, fit.model.n_best
    config, delta = rows.config, rows.peaks.delta
    if k < max(2 * config.groups_per_cluster, len(rows) / (2 * config.largest_group)):
        return None
    usual = [
        sum_by_label(labels, None, k)[labels],
        delta,
        delta[rows.peaks.densest(labels, k)],
        rows.column(1),
        rows.column(_CROWD),
    ]
    size, inner, outer, second, last = torch.stack([v.median().float() for v in usual]).tolist()
    # The distances would grow to this across a cluster, if they went on as they begin.
    diameter = last * (last / max(second, 1e-30)) ** 2
    tight = size <= config.largest_group and diameter < config.tight_group * outer
    if inner > config.loosest_group * outer or (not tight and size > config.max_neighbors / 2):
        return None
    return min(math.sqrt(inner * outer), config.tight_group * outer)


def _step(rows: Rows, fewer: Rows) -> float:
    """Return the usual delta of the `rows` that stand aside, as a share of that among `fewer`."""
    aside = fewer.peaks.first[fewer.peaks.inverse[rows.peaks.first]] != rows.peaks.first
    deltas = rows.peaks.delta.masked_fill(~aside, torch.nan).nanmedian(), fewer.peaks.delta.median()
    return float((deltas[0] / deltas[1]).nan_to_num(0))


def _spread(fit: _Fit, plain: Rows) -> tuple[KnnGraph, GraphModel]:
    """Give each row its leader's edges and label. Many copies make their groups a level."""
    kept, position = fit.rows.peaks.first, fit.rows.peaks.inverse
    model = fit.model.spread(kept, position)
    if len(kept) < (1 - MANY) * len(plain) and len(kept) > model.levels[-1].n_clusters:
        groups = Level(n_clusters=len(kept), score=max(1 - _step(plain, fit.rows) ** 2, 0))
        model = dataclasses.replace(model, levels=(*model.levels, groups))
    return fit.graph.mapped(position, kept), model
