"""The outline of `STCluResult.update`: new rows join the fitted clusters, or start their own."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torchdp.core.concat import concat
from torchdp.core.inputs import check_finite, float_dtype
from torchdp.core.parts import Concat
from torchdp.core.result import Fit, moved
from torchdp.graph.components import count_of
from torchdp.graph.graph import Graph
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu import membership
from torchdp.methods.stclu.extend import extend_graph, extend_model, extend_peaks
from torchdp.methods.stclu.labels import centroids, decision_graph
from torchdp.methods.stclu.model import GraphModel
from torchdp.methods.stclu.new_clusters import add_clusters, grow_added_clusters
from torchdp.methods.stclu.novelty import novel_rows
from torchdp.methods.stclu.predict import Classifier, Prediction
from torchdp.methods.stclu.review import hidden_rows
from torchdp.methods.stclu.source import SpaceSource
from torchdp.methods.stclu.state import FitState, Fitted
from torchdp.methods.stclu.waiting import pool_of
from torchdp.metrics import has_fixed_distances, make_space
from torchdp.neighbors.lists import Lists, ordered
from torchdp.space.base import Space, true_indices
from torchdp.space.duplicates import group_equal_rows, restricted

_PART_BYTES = 2**24  # smaller parts are joined, so that many updates leave few parts


def check_metric(metric: Any) -> None:
    if not has_fixed_distances(metric):
        raise ValueError(
            f"update does not work with metric={metric!r}, whose distances belong to the fitted "
            "rows. Label new rows with predict, or fit again on all rows."
        )


def appended(rows: Tensor, new_rows: Tensor) -> Tensor:
    """Return `rows` and then a copy of `new_rows`, whose buffer a stream may use again."""
    new_rows = _in_dtype(new_rows, rows.dtype)
    both = concat([rows, new_rows])
    *parts, last = concat([rows]).parts
    start = len(rows)
    if last.nbytes + new_rows.nbytes <= _PART_BYTES:
        start -= len(last)
    else:
        parts.append(last)
    tail = both[start:].clone()
    joined = Concat([*parts, tail], both.dtype, both.device, both.from_numpy)
    return cast(Tensor, joined) if parts else tail


def _in_dtype(new_rows: Tensor, dtype: torch.dtype) -> Tensor:
    """Keep rows of a wider dtype, as from a list, from raising the cost of all the fitted ones.

    Beside fitted floats they get those floats' precision. Beside integers they lose nothing.
    """
    if new_rows.itemsize <= dtype.itemsize:
        return new_rows
    values = new_rows[:]
    if torch.equal((narrow := values.to(dtype)).to(values.dtype), values):
        return narrow
    if dtype.is_floating_point and values.dtype == torch.float64:
        values = values.float()
        check_finite(values, "new_x, in the fit's float32,")
    return values


def _in_space(fitted: Classifier, space: Space) -> Classifier:
    """Return the classifier in the unit of `space`, which begins with its rows."""
    state, factor = fitted.state, fitted.fitted.unit / space.unit
    peaks = state.peaks
    peaks = replace(peaks, density=peaks.density / factor, delta=peaks.delta * factor)
    state = replace(state, peaks=peaks, cutoff=state.cutoff and state.cutoff * factor)
    reference = fitted.reference_distances * factor
    return replace(fitted, fitted=space, state=state, reference_distances=reference)


def updated_fields(
    old: Classifier, before: dict[str, Tensor], fit: Fit, new_rows: Tensor
) -> dict[str, Any]:
    """Return the result's fields for the rows of `fit` and then the `new_rows`.

    `before` holds the old rows' ``labels``, ``outlier_scores`` and ``center_indices``.
    """
    assert fit.rows is not None
    x = appended(fit.rows, new_rows)
    space = make_space(x, fit.metric, old.fitted.work)
    fit = Fit.of(x, metric=fit.metric, device=space.work.device, memory_limit=fit.memory_limit)
    old = _in_space(old, space)
    work, state, config = old.work, old.state, old.state.config
    m, k = len(old.members), len(old.reference_distances)
    state = _with_rows(state, space)
    members, distinct = old.members, restricted(space, state.peaks.first)
    labels, scores = (before[name][old.state.peaks.first] for name in ("labels", "outlier_scores"))
    if distinct.n_rows > m:  # else all new rows are copies
        queries = space.select(space.work.upload(state.peaks.first[m:]))
        width = max(old.width(None, True), state.graph.indices.shape[1])
        to_old = Lists(*(moved(each, work.device) for each in old.search(queries, width)))
        found = old.predict(to_old)
        state, members = _add_distinct(old, state, distinct, to_old, found)
        labels, scores = (
            torch.cat([labels, found.labels]),
            torch.cat([scores, found.outlier_scores]),
        )
    peaks, count = state.peaks, count_of(members)
    reference = membership.reference_distances(members, count, peaks, config)
    reference[:k] = old.reference_distances
    centers = peaks.densest(members, count)[k:]

    # `predict` judged the rows that went to an added cluster against another one.
    if distinct.n_rows > m and len(rows := true_indices(members[m:] != members[found.nearest]) + m):
        own = membership.outlier_scores(1 / peaks.density, reference[members]).float()
        noise = own > (state.noise or 1)
        if state.noise is True:
            noise = Fitted(state, distinct, work).noise_rule().marks(members, count)
        labels[rows] = members.masked_fill(noise.index_fill_(0, centers, False), -1)[rows]
        scores[rows] = own[rows]
    added = peaks.inverse[len(before["labels"]) :]
    labels, scores = torch.cat([before["labels"], labels[added]]), scores[added]
    kept = labels % (count + 1)
    sizes = sum_by_label(kept, None, count + 1)[:count]
    strengths = membership.strengths(members, Graph.of(state.graph, work))
    return {
        **decision_graph(peaks, space.unit, float_dtype(x)),
        "labels": labels,
        "n_clusters": count,
        "sizes": sizes,
        "center_indices": torch.cat([before["center_indices"], peaks.first[centers]]),
        "centroids": centroids(space, fit, kept, sizes, state.weights),
        "strengths": strengths[peaks.inverse].masked_fill_(labels < 0, 0),
        "outlier_scores": torch.cat([before["outlier_scores"], scores]),
        "levels": () if state.model is None else state.model.levels,
        "_state": state,
        "_members": members,
        "_reference_distances": reference,
        "_fit": fit,
    }


def _with_rows(state: FitState, space: Space) -> FitState:
    """Count in the last rows of `space`, each of weight 1, and group those that are equal."""
    peaks, weights, unit = state.peaks, state.weights, 1.0
    m, device = len(peaks.first), peaks.first.device
    rows = torch.cat([peaks.first, torch.arange(len(peaks.inverse), space.n_rows, device=device)])
    first, inverse, _ = (each.to(device)[m:] for each in group_equal_rows(restricted(space, rows)))
    if weights is not None:
        unit = weights.scale
        added = weights.values.new_full((len(inverse),), unit)
        weights = replace(weights, values=torch.cat([weights.values, added]))
    totals = sum_by_label(inverse, None, m + len(first)).float() * unit
    totals[:m] += peaks.weights
    first, inverse = torch.cat([peaks.first, rows[first]]), torch.cat([peaks.inverse, inverse])
    peaks = replace(peaks, first=first, inverse=inverse, weights=totals)
    return replace(state, peaks=peaks, weights=weights)


def _add_distinct(
    old: Classifier, state: FitState, space: Space, to_old: Lists, found: Prediction
) -> tuple[FitState, Tensor]:
    """Return the state and the clusters of the distinct rows in `space`, whose last are new."""
    config = state.config
    work, m, k = old.work, len(old.members), len(old.reference_distances)
    rows, width = torch.arange(m, space.n_rows, device=work.device), to_old.indices.shape[1]
    to_new = SpaceSource(restricted(space, rows), work).search_between(
        None, None, min(width, len(rows) - 1)
    )
    distances, indices = torch.cat([to_old.distances, to_new.distances], 1), to_new.indices
    lists = ordered(distances, torch.cat([to_old.indices, indices + m], 1), distances.shape[1])
    lists = Lists(*(each[:, : max(width, config.predict_neighbors)] for each in lists))

    model = state.model and extend_model(state.model, lists, found.nearest, config)
    leaders = state.graph_leaders
    leaders = leaders if leaders is None else torch.cat([leaders, rows])
    ends = torch.arange(space.n_rows, device=work.device) if model is None else model.leaders
    graph = extend_graph(state.graph, lists, ends if leaders is None else leaders, config, work)
    peaks = extend_peaks(state.peaks, space, lists, old.n_neighbors)
    members = torch.cat([old.members, old.members[found.nearest]])
    state = replace(state, peaks=peaks, graph=graph, model=model, graph_leaders=leaders)
    if state.votes_with is not None:
        state = replace(state, votes_with=torch.cat([state.votes_with, rows]))
    fitted = Fitted(state, space, work)
    pool = pool_of(lists, to_old, members, k, fitted)
    novel = pool.rows[novel_rows(pool, config, work)]
    state, members = add_clusters(novel, m, members, fitted)
    fitted = Fitted(state, space, work)
    state, members = add_clusters(hidden_rows(members, m, k, fitted), m, members, fitted)
    model = state.model
    if model is not None and not model.low_dimensional:
        members = grow_added_clusters(members, rows, fitted)
    return replace(state, model=model and _with_best(model, members, k)), members


def _with_best(model: GraphModel, members: Tensor, k: int) -> GraphModel:
    """Make `members` the model's answer. Each level gains the clusters beyond the old `k`."""
    added = count_of(members) - k
    levels = tuple(replace(each, n_clusters=each.n_clusters + added) for each in model.levels)
    return replace(model, best=members, levels=levels)
