"""`dlcc`: check the options, choose a route, and put the steps together."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchdp.core.calls import public_call, warn
from torchdp.core.inputs import Origin
from torchdp.core.options import (
    check_choice,
    check_flag,
    check_integer,
    check_n_clusters,
    check_real,
)
from torchdp.core.result import Fit, deliver
from torchdp.depth.cloud import Cloud, draw_sample
from torchdp.depth.similarity import DepthSimilarity, Source
from torchdp.methods.dlcc.classifiers import Classifier
from torchdp.methods.dlcc.labelling import Grouping, Labelling, label_stage
from torchdp.methods.dlcc.result import DLCCResult
from torchdp.methods.dlcc.subsets import Stage
from torchdp.methods.dlcc.tuning import Wanted, pick_grouping, pick_size

DENSE_ROWS = 11_000  # their float64 matrix still fits the default memory_limit
SAMPLE_ROWS = 4_000
SEARCH_ROWS = 2_000
_AMPLE_SUBSET = 50  # a sample is large enough if a subset keeps this many of its rows
_MIN_SUBSET = 10
_SHORT_SUBSET = 128  # up to here the max strategy keeps every row, and searches for its subset
_LIST_BYTES = 48  # that search holds for each member of each subset
_MAX_COPIES = 0.1  # up to this share of the rows, copies count as they do in the paper


@public_call
def dlcc(
    x: Any,
    *,
    subset_size: int | None = None,
    depth: str = "spatial",
    strategy: str | None = None,
    n_clusters: int | None = None,
    threshold: float | None = None,
    classifier: Any = "knn",
    n_neighbors: int = 5,
    max_depth: bool = False,
    loop: bool = False,
    covariance: Any = "auto",
    n_components: Any = None,
    similarity: DepthSimilarity | None = None,
    metric: str = "euclidean",
    exact: bool | None = None,
    random_state: int = 0,
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> DLCCResult:
    """Cluster by depth-based local centers (Wang, Leblanc and McNicholas 2025).

    Each row's subset is its `subset_size` most similar rows, and the deepest member of a subset
    is a local center. Centers whose subsets overlap form groups, the rows sure of their group
    form initial clusters, and a classifier labels the rest. Equal rows get equal labels.

    Parameters
    ----------
    x : (n, d)
    subset_size : int, optional
        The paper's s: near the size of a cluster for the min strategy, some tens for the max.
        By default it is searched for on a sample.
    depth : {"spatial", "mahalanobis"}
    strategy : {"min", "max"}, optional
        ``"min"`` suits overlapping clusters of like size, ``"max"`` separated ones of any shape.
        By default both are tried, unless `threshold` or `loop` implies one.
    n_clusters : int, optional
        If the centers cannot form so many groups, fewer are returned with a warning.
    threshold : float, optional
        The max strategy's delta: centers are linked if their subsets share more than this part.
        By default it follows from `n_clusters`, or is searched for.
    classifier : {"knn", "depth", "forest"} or an object with ``fit`` and ``predict``
        An object is copied, and given NumPy rows of `x`. The forest is scikit-learn's.
    n_neighbors : int
        The labelled rows that vote under ``"knn"``.
    max_depth : bool
        Afterwards move all rows to the cluster in which they are deepest, until none moves.
    loop : bool
        Min strategy: redo the clusters from the deepest center of each, until those recur.
    covariance, n_components, metric
        As in `depth_similarity`. Under the max strategy ``"auto"`` never takes the mixture.
    similarity : DepthSimilarity, optional
        That of `x`, computed before. Its depth, covariance and metric replace those given here.
    exact : bool, optional
        True computes the paper's n-by-n similarity, in O(n^3 d) for spatial depth, or refuses if
        that does not fit `memory_limit`. False allows anchors at any size. None chooses by n and
        d, and past 11,000 rows stores no n-by-n array. The result's `route` says what ran.
    """
    max_depth, loop = check_flag("max_depth", max_depth), check_flag("loop", loop)
    strategy, threshold = _check_strategy(strategy, threshold, loop)
    seed = check_integer("random_state", random_state, 0) % 2**32
    rule = Classifier.checked(classifier, n_neighbors, seed)
    source = Source(
        x, depth, covariance, n_components, metric, exact, random_state, similarity,
        device=device, memory_limit=memory_limit, progress=progress,
    )  # fmt: skip
    n = source.cloud.n
    if n_clusters is not None:
        n_clusters = check_n_clusters(n_clusters, len(source.cloud.distinct))
    wanted = Wanted(strategy, n_clusters, threshold)
    if subset_size is None:
        stage, grouping = _search(source, wanted)
        subset_size = round(grouping.found.size * n / stage.n)
    else:
        subset_size = check_integer("subset_size", subset_size, min(2, n), n, f"x has {n} rows")
        stage, grouping = _fit(source, wanted, subset_size)
        _warn_of(grouping, subset_size)
    outcome = label_stage(stage, grouping, rule, max_depth=max_depth, loop=loop)
    fit = Fit.of(
        source.rows, metric=source.metric, device=source.work.device, memory_limit=memory_limit
    )
    result = _result(stage, grouping, outcome, fit, subset_size, rule.kind)
    if n_clusters is not None and result.n_clusters < n_clusters:
        warn(
            f"dlcc found only {result.n_clusters} of n_clusters={n_clusters} clusters at "
            f"subset_size={subset_size}. Try a smaller subset_size."
        )
    return deliver(result, Origin.of(x))


def _check_strategy(strategy: Any, threshold: Any, loop: bool) -> tuple[str | None, float | None]:
    if strategy is not None:
        check_choice("strategy", strategy, ("min", "max"))
    if threshold is not None:
        threshold = check_real("threshold", threshold, 0, 1, closed=True)
        if strategy == "min":
            raise ValueError("threshold belongs to strategy='max'. Leave out one of the two.")
        strategy = "max"
    if loop and strategy == "max":
        raise ValueError(
            "loop=True belongs to strategy='min'. Leave out loop, or strategy and threshold."
        )
    return "min" if loop else strategy, threshold


def _population(cloud: Cloud) -> np.ndarray:
    """Return the rows to cluster: all, or one of each if copies could crowd the subsets."""
    few_copies = len(cloud.distinct) >= (1 - _MAX_COPIES) * cloud.n
    return np.arange(cloud.n) if few_copies else cloud.distinct.first


def _dense_stage(source: Source, most: int, wanted: Wanted) -> Stage:
    rows = _population(source.cloud)
    rows = rows[draw_sample(len(rows), most, source.rng)]
    measure, table = source.table(rows, convex=wanted.strategy != "max")
    return Stage(measure, rows, table)


def _search(source: Source, wanted: Wanted) -> tuple[Stage, Grouping]:
    """Pick the settings on a sample. Its clusters stand, unless the exact route is asked for."""
    stage = _dense_stage(source, source.cloud.n if source.exact else SEARCH_ROWS, wanted)
    if stage.n <= SEARCH_ROWS:
        return stage, pick_size(stage, wanted)
    picked = pick_size(stage.restricted(draw_sample(stage.n, SEARCH_ROWS, source.rng)), wanted)
    size = round(picked.found.size * stage.n / SEARCH_ROWS)
    wanted = Wanted(picked.strategy, picked.n_clusters, wanted.threshold)
    return stage, pick_grouping(stage, size, wanted, rescore=False)


def _fit(source: Source, wanted: Wanted, subset_size: int) -> tuple[Stage, Grouping]:
    """Group the local centers at a given subset size, by the route that the size of x allows."""
    rows, share = _population(source.cloud), subset_size / source.cloud.n
    ample = max(SAMPLE_ROWS, math.ceil(_AMPLE_SUBSET / share))
    can_sample = share * DENSE_ROWS >= _MIN_SUBSET
    if len(rows) <= DENSE_ROWS or source.exact or source.given is not None:
        stage = _dense_stage(source, len(rows), wanted)
    elif wanted.strategy != "min" and (subset_size <= _SHORT_SUBSET or not can_sample):
        what = f"subset_size={subset_size} on {len(rows):,} rows"
        source.work.require(_LIST_BYTES * subset_size * len(rows), what, "lower subset_size")
        wanted = Wanted("max", wanted.n_clusters, wanted.threshold)
        stage = Stage(source.measure(convex=False), rows, None)
    elif can_sample:
        stage = _dense_stage(source, min(ample, DENSE_ROWS), wanted)
    else:
        least = math.ceil(_MIN_SUBSET * source.cloud.n / DENSE_ROWS)
        raise ValueError(
            f"subset_size={subset_size} is too small for the min strategy on {source.cloud.n:,} "
            f"rows, which it samples. Pass {least} or more, near the size of a cluster, "
            "or use strategy='max'."
        )
    size = min(stage.n, max(2, round(share * stage.n)))
    return stage, pick_grouping(stage, size, wanted, rescore=_route(stage) == "anchors")


def _route(stage: Stage) -> str:
    if stage.table is None:
        return "neighbors"
    if stage.n < len(_population(stage.measure.cloud)):
        return "sample"
    return "exact" if stage.measure.exact else "anchors"


def _warn_of(grouping: Grouping, subset_size: int) -> None:
    if grouping.hierarchy is not None and grouping.hierarchy.bent:
        warn(
            f"Some region of x is not convex at the scale of subset_size={subset_size}, so "
            "clusters there may have merged. A smaller subset_size may part them."
        )
    elif (lost := grouping.groups.max() + 1 - grouping.n_clusters) and grouping.strategy == "min":
        warn(
            f"{lost} group(s) of local centers had no rows of their own at subset_size="
            f"{subset_size} and were dropped. A smaller subset_size may keep them."
        )


def _result(
    stage: Stage, grouping: Grouping, outcome: Labelling, fit: Fit, subset_size: int, kind: str
) -> DLCCResult:
    """Label the rows outside the stage, and number the clusters by size."""
    measure, rule, hierarchy = stage.measure, outcome.classifier, grouping.hierarchy
    distinct = measure.cloud.distinct
    classes, initial = np.full((2, len(distinct)), -1)
    fitted, first = np.unique(distinct.inverse[stage.rows], return_index=True)
    classes[fitted], initial[fitted] = outcome.labels[first], outcome.initial[first]
    classes[classes < 0] = rule.label(measure, measure.cloud, distinct.first[classes < 0])
    classes, initial = classes[distinct.inverse], initial[distinct.inverse]

    sizes = np.bincount(classes, minlength=initial.max() + 1)
    order = np.argsort(-sizes, kind="stable")
    clusters = np.append(np.where(sizes > 0, np.argsort(order), -1), -1)
    labels = clusters[classes]
    local_centers = stage.rows[grouping.found.rows[np.sort(grouping.centers)]]
    ranked = np.concatenate([local_centers, np.arange(len(labels))])
    assert rule.training is not None
    route = _route(stage)
    return DLCCResult(
        labels=labels,
        n_clusters=int(np.count_nonzero(sizes)),
        sizes=np.bincount(labels),
        center_indices=ranked[np.unique(labels[ranked], return_index=True)[1]],
        local_centers=local_centers,
        initial_labels=clusters[initial],
        subset_size=subset_size,
        strategy=grouping.strategy,
        threshold=grouping.threshold,
        thresholds=() if hierarchy is None else tuple(hierarchy.thresholds.tolist()),
        group_counts=() if hierarchy is None else tuple(hierarchy.counts.tolist()),
        depth=measure.name,
        covariance=measure.covariance,
        classifier=kind,
        estimator=rule.model if kind == "custom" and initial[initial >= 0].std() else None,
        route=route,
        exact=route == "exact",
        converged=outcome.converged,
        _model=measure.model,
        _forest=rule.model if rule.kind == "forest" else None,
        _rule=rule.kind,
        _n_neighbors=rule.n_neighbors,
        _training=np.where(clusters[rule.training] >= 0, rule.training, -1),
        _clusters=clusters,
        _fit=fit,
    )
