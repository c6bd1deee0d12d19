"""STClu's cheap decision: from the kept evidence and a number of clusters to labels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchdp.core.options import check_real
from torchdp.core.result import Fit, Record
from torchdp.graph.knn_graph import Graph
from torchdp.methods.stclu.hierarchy import densest_rows
from torchdp.methods.stclu.membership import (
    absorb,
    noise_threshold,
    outlier_scores,
    outlying_clusters,
    tie_shares,
    usual_reach,
)
from torchdp.methods.stclu.moments import Geometry
from torchdp.methods.stclu.select import Landscape
from torchdp.metrics import Periodic, base_metric
from torchdp.peaks.decision import Peaks
from torchdp.peaks.forest import follow_parents, strongest
from torchdp.space.base import Space
from torchdp.space.duplicates import restricted
from torchdp.space.lloyd import cluster_means
from torchdp.space.vectors import Vectors

_MOST_TRIES = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence(Record):
    """What the costly stage found about the distinct rows, and the options that shape labels."""

    peaks: Peaks
    graph: Graph
    landscape: Landscape | None  # None: labels follow the parents, as in the paper
    cutoff: float | None  # in the space's unit
    min_cluster_size: int
    noise: bool | float


def check_noise(noise: Any) -> bool | float:
    """Return ``noise=`` as a flag, or as a threshold between 0 and 1."""
    return bool(noise) if isinstance(noise, (bool, np.bool_)) else check_real("noise", noise, 0, 1)


def decide(
    evidence: Evidence,
    k: int,
    at_least: int,
    space: Space,
    fit: Fit,
    geometry: Geometry | None = None,
) -> dict[str, Any]:
    """Return the result's fields for level `k`; `at_least` clusters must be large enough."""
    peaks, graph, landscape = evidence.peaks, evidence.graph, evidence.landscape
    gamma, ranks = peaks.gamma, peaks.ranks

    def rows_as_vectors() -> Geometry:
        nonlocal geometry
        assert landscape is not None
        if geometry is None:
            geometry = Geometry(restricted(space, peaks.first), landscape.stand_in, ranks)
        return geometry

    def level(count: int) -> np.ndarray:
        if landscape is None:
            return follow_parents(peaks.parent, strongest(gamma, peaks.parent, count))
        return landscape.labels(count, peaks, graph, rows_as_vectors)

    least, count, labels = evidence.min_cluster_size, k, level(k)
    for _ in range(_MOST_TRIES if at_least > 1 else 0):  # split on until enough are
        missing = at_least - np.count_nonzero(np.bincount(labels, peaks.counts) >= least)
        if missing <= 0 or count == len(labels):
            break
        count = min(count + int(missing), len(labels))
        labels = level(count)
    unwanted = np.bincount(labels, peaks.counts) < least
    if evidence.noise:
        also = unwanted | outlying_clusters(labels, peaks, evidence.noise)
        unwanted = also if np.count_nonzero(~also) >= at_least else unwanted
    labels, dissolved = absorb(labels, unwanted, k, graph, peaks)
    if labels.max() + 1 < at_least:
        raise ValueError(
            f"Found no {at_least} clusters of at least min_cluster_size={least} rows. "
            "Ask for fewer clusters or lower min_cluster_size."
        )

    centers = densest_rows(labels, np.argsort(np.lexsort((ranks, dissolved))))
    order = strongest(gamma[centers], peaks.parent[centers], len(centers))
    centers, members = centers[order], np.argsort(order)[labels]
    usual = usual_reach(members, peaks.density)
    scores = outlier_scores(1 / peaks.density, usual[members])
    noise = np.zeros(len(members), bool)
    if evidence.cutoff is not None:
        noise |= follow_parents(peaks.parent, centers, peaks.delta >= evidence.cutoff) < 0
    if evidence.noise:
        noise |= dissolved | (scores > noise_threshold(evidence.noise, scores))
        noise[centers] = False

    shares = tie_shares(members, graph)
    own = shares.indices == np.repeat(members, np.diff(shares.indptr))
    strengths = np.add.reduceat(shares.data * own, shares.indptr[:-1]).clip(0, 1) * ~noise
    labels = np.where(noise, -1, members)[peaks.inverse]
    return {
        "labels": labels,
        "n_clusters": len(centers),
        "sizes": np.bincount(labels[labels >= 0]),
        "center_indices": peaks.first[centers],
        "centroids": _centroids(space, fit, labels, len(centers)),
        "strengths": strengths.astype(np.float32)[peaks.inverse],
        "outlier_scores": scores.astype(np.float32)[peaks.inverse],
        "_members": members,
        "_usual": usual,
    }


def _centroids(space: Space, fit: Fit, labels: np.ndarray, k: int) -> torch.Tensor | None:
    assert fit.rows is not None
    metric = base_metric(fit.metric)
    if metric == "precomputed" or isinstance(metric, Periodic) or fit.rows.ndim != 2:
        return None
    if not isinstance(space, Vectors):
        space = Vectors.of(fit.rows, space.work, cosine=metric == "cosine")
    means, _ = cluster_means(space, space.work.upload(np.where(labels < 0, k, labels)), k + 1)
    return space.frame.restore(means[:k], fit.rows)
