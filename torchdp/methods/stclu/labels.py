"""STClu's cheap decision: from the kept state and a number of clusters to labels."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import saturated
from torchdp.core.options import check_real
from torchdp.core.result import Fit
from torchdp.graph.components import count_of
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu import membership
from torchdp.methods.stclu.noise import NoiseRule
from torchdp.methods.stclu.state import FitState, Fitted
from torchdp.methods.stclu.steering.guide import Guide
from torchdp.methods.stclu.weights import SampleWeights
from torchdp.metrics import Periodic, base_metric
from torchdp.peaks.decision import Peaks
from torchdp.peaks.links import follow_parents, parents_by_row, strongest
from torchdp.space.base import Space
from torchdp.space.means import cluster_sums
from torchdp.space.vectors import Vectors

_MAX_TRIES = 12


def check_noise(noise: Any) -> bool | float:
    """Return ``noise=`` as a flag, or as a threshold between 0 and 1."""
    return bool(noise) if isinstance(noise, (bool, np.bool_)) else check_real("noise", noise, 0, 1)


def decide(
    fitted: Fitted,
    k: int,
    at_least: int,
    space: Space,
    fit: Fit,
    rule: NoiseRule | None = None,
    guide: Guide | None = None,
) -> dict[str, Any]:
    """Return the result's fields for level `k`; `at_least` clusters must be large enough.

    `rule` is the state's noise rule, if the caller has built it already. With a `guide`, the
    level is its answer, and keeps its ids.
    """
    state, peaks, config = fitted.state, fitted.state.peaks, fitted.state.config
    if state.noise is True and rule is None:
        rule = fitted.noise_rule()
    labels, dissolved = _large_clusters(fitted, k, at_least, rule, guide)
    k = count_of(labels)
    if k < at_least:
        raise ValueError(
            f"Found no {at_least} clusters of at least min_cluster_size={state.min_cluster_size} "
            "rows. Ask for fewer clusters or lower min_cluster_size."
        )
    centers = peaks.densest(labels, k, peaks.ranks + dissolved * len(labels))
    order = strongest(peaks.gamma[centers], peaks.parent[centers], k)
    order = guide.order(labels, order) if guide else order
    centers, members = centers[order], order.argsort()[labels]
    reference = membership.reference_distances(members, k, peaks, config)
    scores = membership.outlier_scores(1 / peaks.density, reference[members])
    noise = torch.zeros_like(dissolved)
    if state.cutoff is not None:
        noise |= follow_parents(peaks.parent, centers, peaks.delta >= state.cutoff) < 0
    if state.noise:
        noise |= dissolved | (scores > state.noise if rule is None else rule.marks(members, k))
        noise.index_fill_(0, centers, False)
        noise = noise & ~guide.held if guide else noise

    strengths = membership.strengths(members, fitted.graph).masked_fill_(noise, 0)
    labels = members.masked_fill(noise, k)[peaks.inverse]
    if guide and guide.classes is not None:  # equal rows may have been given different classes
        labels = guide.classes.where(guide.classes >= 0, labels)
    sizes = sum_by_label(labels, None, k + 1)[:k]
    return {
        "labels": labels.masked_fill(labels == k, -1),
        "n_clusters": k,
        "sizes": sizes,
        "center_indices": peaks.first[centers],
        "centroids": centroids(space, fit, labels, sizes, state.weights),
        "strengths": strengths[peaks.inverse],
        "outlier_scores": scores.float()[peaks.inverse],
        "_members": members,
        "_reference_distances": reference,
    }


def _large_clusters(
    fitted: Fitted, k: int, at_least: int, rule: NoiseRule | None, guide: Guide | None
) -> tuple[Tensor, Tensor]:
    """Return level `k` without its small or outlying clusters, and the rows that those held."""
    state, peaks, count = fitted.state, fitted.state.peaks, k
    if state.min_cluster_size == 1 and not state.noise:
        labels = fitted.labels(k)
        return labels, torch.zeros_like(labels, dtype=torch.bool)
    for tries in range(_MAX_TRIES + 1):  # split on until enough are large
        labels = fitted.labels(count)
        sizes = sum_by_label(labels, peaks.weights, count)
        unwanted = sizes < state.min_weight
        missing = at_least - int((~unwanted).sum()) if at_least > 1 else 0
        if missing <= 0 or count == len(labels) or tries == _MAX_TRIES:
            break
        count = min(count + missing, len(labels))
    if state.noise:
        also = unwanted | _outlying_clusters(labels, count, rule or state.noise, fitted.state)
        if guide:
            also &= sum_by_label(labels, guide.held, count) == 0
        if int((~also).sum()) >= at_least:  # the largest cluster may be background
            unwanted, sizes = also, sizes.masked_fill(also, 0)
    return membership.absorb(labels, sizes, unwanted, k, fitted.graph, peaks)


def _outlying_clusters(labels: Tensor, k: int, rule: NoiseRule | float, state: FitState) -> Tensor:
    """Mark the clusters that consist of outliers: mostly, by a threshold on the scores."""
    if isinstance(rule, NoiseRule):
        return rule.clusters(labels, k)
    reference = membership.reference_distances(labels, k, state.peaks, state.config)
    scores = membership.outlier_scores(1 / state.peaks.density, reference[labels])
    return 2 * sum_by_label(labels, scores > rule, k) > sum_by_label(labels, None, k)


def centroids(
    space: Space, fit: Fit, labels: Tensor, sizes: Tensor, weights: SampleWeights | None
) -> Tensor | None:
    """Return the clusters' means. Noise has the label after the last cluster's."""
    assert fit.rows is not None
    metric = base_metric(fit.metric)
    if metric == "precomputed" or isinstance(metric, Periodic) or fit.rows.ndim != 2:
        return None
    if not isinstance(space, Vectors):
        space = Vectors.of(fit.rows, space.work, cosine=metric == "cosine")
    if weights is not None:
        return space.frame.restore(weights.means(space, labels, len(sizes) + 1)[:-1], fit.rows)
    sums = cluster_sums(space, space.work.upload(labels)[None], len(sizes) + 1)[0, :-1]
    return space.frame.restore(sums / space.work.upload(sizes)[:, None], fit.rows)


def decision_graph(peaks: Peaks, unit: float, dtype: torch.dtype) -> dict[str, Any]:
    """Spread the distinct rows' values over all rows. A later copy follows the first."""
    inverse = peaks.inverse
    is_first = peaks.first[inverse] == torch.arange(len(inverse), device=inverse.device)

    def spread(values: Tensor, factor: float) -> Tensor:
        if inverse.is_cpu or dtype == torch.float64:
            values = values.double()
        return saturated(values * factor, dtype)[inverse]

    return {
        "density": spread(peaks.density, 1 / unit),
        "delta": spread(peaks.delta, unit) * is_first,
        "gamma": spread(peaks.gamma, 1) * is_first,
        "parent": parents_by_row(peaks.parent, peaks.first, inverse),
    }
