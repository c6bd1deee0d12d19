"""What `dlcc` returns, and how it is put together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin
from torchdp.core.result import Fit, Result
from torchdp.depth.ellipsoids import Ellipsoids
from torchdp.depth.spatial import Anchors
from torchdp.methods.dlcc.classifiers import Classifier
from torchdp.methods.dlcc.fit_set import FitSet
from torchdp.methods.dlcc.labelling import Grouping, Labelling
from torchdp.methods.dlcc.queries import read_queries
from torchdp.methods.dlcc.random_forest import Forest
from torchdp.methods.dlcc.routes import route_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DLCCResult(Result):
    """A clustering by local centers, largest cluster first.

    Attributes
    ----------
    center_indices : (n_clusters,) int64
        Each cluster's most frequent local center, or failing that its first row.
    local_centers : (T,) int64
        The rows of the local centers that passed the filters.
    initial_labels : (n,) int64
        The initial clusters, on which the classifier was trained; -1 for the other rows.
    subset_size : int
    strategy : str
    threshold : float or None
        The settings, given or picked. The threshold is None under the min strategy.
    thresholds, group_counts : tuple of float, tuple of int
        The max strategy's hierarchy, empty under the min strategy: there are ``group_counts[i]``
        groups from ``thresholds[i]`` up to the next one.
    depth : str
    covariance : str or None
        The one behind the Mahalanobis similarity.
    classifier : str
        ``"knn"``, ``"depth"``, ``"forest"`` or ``"custom"``.
    estimator : object or None
        The trained copy of a custom classifier. It is never saved.
    route : str
        ``"exact"``; ``"anchors"`` (an approximate matrix); ``"sample"`` (a sample was clustered
        and the rest classified); or ``"neighbors"`` (subsets from shortlists, with no matrix).
    exact : bool
        Whether the route was ``"exact"``.
    converged : bool
        False if `max_depth` or `loop` was stopped before it converged.
    """

    center_indices: Array
    local_centers: Array
    initial_labels: Array
    subset_size: int
    strategy: str
    threshold: float | None
    thresholds: tuple[float, ...]
    group_counts: tuple[int, ...]
    depth: str
    covariance: str | None
    classifier: str
    estimator: Any
    route: str
    exact: bool
    converged: bool
    _model: Anchors | Ellipsoids | None
    _forest: Forest | None
    _rule: str  # how new rows are labelled: by depth under `max_depth`, else by `classifier`
    _n_neighbors: int
    _training: np.ndarray  # (n,) the classes that the rule knows, or -1
    _clusters: np.ndarray  # the cluster of each class

    _shown: ClassVar[tuple[str, ...]] = ("subset_size", "strategy", "threshold", "route")

    @public_call
    def predict(self, new_x: Any) -> Array:
        """Label new rows as the fit labelled those outside the initial clusters.

        A row equal to a fitted row gets that row's label.
        """
        if self._rule == "custom" and self.estimator is None and self.n_clusters > 1:
            raise ValueError(
                "predict needs the classifier object that was passed to dlcc, which is never "
                "saved. Fit again, or use classifier='knn', 'depth' or 'forest' before saving."
            )
        measure, queries, labels = read_queries(self._fit, self._model, new_x, self.labels)
        model = self._forest if self._rule == "forest" else self.estimator
        rule = Classifier(self._rule, self._n_neighbors, model=model, training=self._training)
        if self.n_clusters == 1:
            labels[:] = 0
        elif len(unseen := np.flatnonzero(labels < 0)):
            labels[unseen] = self._clusters[rule.label(measure, queries, unseen)]
        return Origin.of(new_x).restore(labels)


def build_result(
    fit_set: FitSet, grouping: Grouping, labelling: Labelling, fit: Fit, subset_size: int, kind: str
) -> DLCCResult:
    """Label the rows outside the fit set, and number the clusters by size."""
    measure, rule, hierarchy = fit_set.measure, labelling.classifier, grouping.hierarchy
    distinct = measure.data.distinct
    classes, initial = np.full((2, len(distinct)), -1)
    seen, first = np.unique(distinct.inverse[fit_set.rows], return_index=True)
    classes[seen], initial[seen] = labelling.labels[first], labelling.initial[first]
    classes[classes < 0] = rule.label(measure, measure.data, distinct.first[classes < 0])
    classes, initial = classes[distinct.inverse], initial[distinct.inverse]

    sizes = np.bincount(classes, minlength=initial.max() + 1)
    order = np.argsort(-sizes, kind="stable")
    clusters = np.append(np.where(sizes > 0, np.argsort(order), -1), -1)
    labels = clusters[classes]
    local_centers = fit_set.rows[grouping.candidates.rows[np.sort(grouping.centers)]]
    ranked = np.concatenate([local_centers, np.arange(len(labels))])
    assert rule.training is not None
    route = route_of(fit_set)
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
        converged=labelling.converged,
        _model=measure.model,
        _forest=rule.model if rule.kind == "forest" else None,
        _rule=rule.kind,
        _n_neighbors=rule.n_neighbors,
        _training=np.where(clusters[rule.training] >= 0, rule.training, -1),
        _clusters=clusters,
        _fit=fit,
    )
