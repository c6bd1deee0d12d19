"""Changes to the labels of a finished result: `merge`, `split`, other ids, and rows of weight 0."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import as_tensor, to_host
from torchdp.core.options import check_integer
from torchdp.graph.components import count_of
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu import membership
from torchdp.methods.stclu.labels import centroids, decision_graph
from torchdp.methods.stclu.new_clusters import fit_among
from torchdp.methods.stclu.source import SpaceSource
from torchdp.methods.stclu.state import Fitted
from torchdp.space.base import Space, true_indices

STCluResult: TypeAlias = Any  # its class is built on this file

_MAX_TRIES = 12


def check_id(name: str, value: Any, k: int) -> int:
    return check_integer(name, value, 0, k - 1, f"the ids run from 0 to {k - 1}")


def merged_ids(clusters: Any, k: int) -> np.ndarray:
    """Return the id (k,) that each cluster has once these `clusters` are one."""
    listed = to_host(clusters).tolist() if isinstance(clusters, Tensor) else clusters
    if isinstance(listed, str) or not np.iterable(listed):
        raise ValueError(f"clusters={clusters!r} is not a list. Pass ids, as in merge([3, 7]).")
    chosen = sorted({check_id(f"clusters[{at}]", each, k) for at, each in enumerate(listed)})
    if len(chosen) < 2:
        raise ValueError(f"clusters={clusters!r} has nothing to merge. Pass two or more ids.")
    ids = np.arange(k)
    ids[chosen] = chosen[0]
    return np.unique(ids, return_inverse=True)[1]


def with_ids(result: STCluResult, ids: np.ndarray, fitted: Fitted, space: Space) -> STCluResult:
    """Return the `result` in which cluster c has ``ids[c]``, from 0 and without gaps."""
    heirs = fitted.work.upload(ids)
    return _with_members(result, heirs[result._members.to(heirs.device)], heirs, fitted, space)


def split(
    result: STCluResult, cluster: int, parts: int | None, fitted: Fitted, space: Space
) -> STCluResult:
    """Return the `result` in which the rows of `cluster` are clustered on their own."""
    work, k = fitted.work, result.n_clusters
    members = result._members.to(work.device)
    labels = as_tensor(result.labels).to(work.device)[fitted.state.peaks.first]
    rows = true_indices(labels == cluster)
    if len(rows) < (parts or 2):
        raise ValueError(
            f"cluster={cluster} has {len(rows)} distinct row(s), too few for {parts or 2} parts. "
            "Pass fewer parts, or a larger cluster."
        )
    found = _parts(fit_among(rows, fitted), parts, cluster)
    sizes = sum_by_label(found, fitted.state.peaks.weights[rows], count_of(found))
    places = sizes.argsort(descending=True, stable=True).argsort()
    ids = (places + k - 1).masked_fill_(places == 0, cluster)[found]
    changed = members.index_copy(0, rows, ids)
    if len(noise := true_indices((members == cluster) & (labels < 0))):
        nearest = SpaceSource(fitted.space, work).search_between(noise, rows, 1).indices[:, 0]
        changed.index_copy_(0, noise, ids[nearest])
    return _with_members(result, changed, torch.arange(k, device=work.device), fitted, space)


def _parts(own: Fitted, parts: int | None, cluster: int) -> Tensor:
    """Return `parts` clusters of the `own` rows, or the best two or more, all large enough."""
    state, m = own.state, own.space.n_rows
    assert state.model is not None
    wanted = count = parts or state.model.best_within(2, m)
    for _ in range(_MAX_TRIES):
        labels = own.labels(count)
        sizes = sum_by_label(labels, state.peaks.weights, count)
        small = sizes < state.min_weight
        if (missing := (parts or 2) - int((~small).sum())) <= 0:
            return membership.absorb(labels, sizes, small, wanted, own.graph, state.peaks)[0]
        count = min(count + missing, m)
    raise ValueError(
        f"cluster={cluster} has no {parts or 2} parts of at least min_cluster_size="
        f"{state.min_cluster_size} rows. Pass fewer parts, or fit with a lower min_cluster_size."
    )


def _with_members(
    result: STCluResult, members: Tensor, heirs: Tensor, fitted: Fitted, space: Space
) -> STCluResult:
    """Put the distinct rows into the clusters `members`. Noise stays noise.

    A cluster whose rows are the same keeps its center and its outlier scores. A row that
    was known to differ from its equals goes to the one of the `heirs` that its cluster has.
    """
    state, peaks, device, k = (
        fitted.state,
        fitted.state.peaks,
        fitted.work.device,
        count_of(members),
    )
    labels, scores, centers, before, usual = (
        as_tensor(getattr(result, name)).to(device)
        for name in (
            "labels",
            "outlier_scores",
            "center_indices",
            "_members",
            "_reference_distances",
        )
    )
    is_noise = labels < 0
    peak = peaks.densest(members, k, peaks.ranks + is_noise[peaks.first] * len(members))
    was = before[peak]
    shared = sum_by_label(members, before == was[members], k)
    same = shared == sum_by_label(members, None, k)
    same &= shared == sum_by_label(before, None, len(usual))[was]
    reference = membership.reference_distances(members, k, peaks, state.config)
    reference = usual[was].to(reference.dtype).where(same, reference)
    factor = (reference[members] / usual[before]).float()[peaks.inverse]

    labels = members[peaks.inverse].where(labels == before[peaks.inverse], heirs[labels])
    labels.masked_fill_(is_noise, k)
    sizes = sum_by_label(labels, None, k + 1)[:k]
    strengths = membership.strengths(members, fitted.graph)[peaks.inverse]
    return replace(
        result,
        labels=labels.masked_fill(is_noise, -1),
        n_clusters=k,
        sizes=sizes,
        center_indices=centers[was].where(same, peaks.first[peak]),
        centroids=centroids(space, result._fit, labels, sizes, state.weights),
        strengths=strengths.masked_fill_(is_noise, 0),
        outlier_scores=scores.where(factor == 1, scores / (scores + (1 - scores) * factor)),
        selection=result.selection if k == result.n_clusters else "given",
        _state=replace(result._state, n_edited=len(members)),
        _members=members.to(result._members.device),
        _reference_distances=reference.to(result._members.device),
    )


def with_weightless_rows(result: STCluResult, space: Space) -> STCluResult:
    """Return the `result` in which each row of weight 0 follows the row that wins its vote."""
    state, k = result._state, result.n_clusters
    if state.weights is None or not len(rows := true_indices(state.weights.values == 0)):
        return result
    classifier, queries = result._classifier(space), space.select(space.work.upload(rows))
    found = classifier.predict(classifier.search(queries, classifier.width(None, True)))
    peaks = replace(state.peaks, inverse=state.peaks.inverse.index_copy(0, rows, found.nearest))
    labels = result.labels.index_copy(0, rows, found.labels)
    return replace(
        result,
        **decision_graph(peaks, space.unit, as_tensor(result.density).dtype),
        labels=labels,
        sizes=sum_by_label(labels % (k + 1), None, k + 1)[:k],
        strengths=result.strengths[peaks.first][peaks.inverse].masked_fill_(labels < 0, 0),
        outlier_scores=result.outlier_scores.index_copy(0, rows, found.outlier_scores),
        _state=replace(state, peaks=peaks),
    )
