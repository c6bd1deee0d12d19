"""`dlcc`: check the options, choose a route, and put the steps together."""

from __future__ import annotations

from typing import Any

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
from torchdp.depth.similarity import DepthSimilarity, Source
from torchdp.methods.dlcc.classifiers import Classifier
from torchdp.methods.dlcc.labelling import Grouping, label_fit_set
from torchdp.methods.dlcc.result import DLCCResult, build_result
from torchdp.methods.dlcc.routes import fit_at_size, search_settings
from torchdp.methods.dlcc.tuning import Constraints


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
    is a local center. Centers whose subsets overlap form groups, the rows that clearly belong to
    one group form initial clusters, and a classifier labels the rest. Equal rows get equal labels.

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
        The max strategy's delta: two centers are linked if more than this fraction of their subsets
        overlaps. By default it follows from `n_clusters`, or is searched for.
    classifier : {"knn", "depth", "forest"} or an object with ``fit`` and ``predict``
        The vote of the most similar labelled rows, the cluster in which a row is deepest, or
        scikit-learn's random forest. An object is copied and given NumPy rows of `x`. It is never
        saved; with the other three a saved result predicts, without scikit-learn.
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

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.randn(120, 2, generator=torch.Generator().manual_seed(0))
    >>> x += 12 * torch.eye(3, 2).repeat(40, 1)  # three groups of 40 rows
    >>> result = torchdp.dlcc(x, subset_size=30, strategy="min")
    >>> result.sizes.tolist(), result.route
    ([40, 40, 40], 'exact')
    """
    max_depth, loop = check_flag("max_depth", max_depth), check_flag("loop", loop)
    strategy, threshold = _check_strategy(strategy, threshold, loop)
    seed = check_integer("random_state", random_state, 0) % 2**32
    rule = Classifier.checked(classifier, n_neighbors, seed)
    source = Source(
        x, depth, covariance, n_components, metric, exact, random_state, similarity,
        device=device, memory_limit=memory_limit, progress=progress,
    )  # fmt: skip
    n = source.data.n
    if n_clusters is not None:
        n_clusters = check_n_clusters(n_clusters, len(source.data.distinct))
    constraints = Constraints(strategy, n_clusters, threshold)
    if subset_size is None:
        fit_set, grouping = search_settings(source, constraints)
        subset_size = round(grouping.candidates.size * n / fit_set.n)
    else:
        subset_size = check_integer("subset_size", subset_size, min(2, n), n, f"x has {n} rows")
        fit_set, grouping = fit_at_size(source, constraints, subset_size)
        _warn_of_lost_clusters(grouping, subset_size)
    labelling = label_fit_set(fit_set, grouping, rule, max_depth=max_depth, loop=loop)
    fit = Fit.of(
        source.rows, metric=source.metric, device=source.work.device, memory_limit=memory_limit
    )
    result = build_result(fit_set, grouping, labelling, fit, subset_size, rule.kind)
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


def _warn_of_lost_clusters(grouping: Grouping, subset_size: int) -> None:
    if grouping.hierarchy is not None and grouping.hierarchy.non_convex:
        warn(
            f"Some region of x is not convex at the scale of subset_size={subset_size}, so "
            "clusters there may have merged. A smaller subset_size may separate them."
        )
    elif (lost := grouping.groups.max() + 1 - grouping.n_clusters) and grouping.strategy == "min":
        warn(
            f"{lost} group(s) of local centers had no rows of their own at subset_size="
            f"{subset_size} and were dropped. A smaller subset_size may keep them."
        )
