"""What `dlcc` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, as_rows, to_host
from torchdp.core.result import Fit, Result
from torchdp.core.workspace import Workspace
from torchdp.depth.cloud import Cloud
from torchdp.depth.ellipsoids import Ellipsoids
from torchdp.depth.similarity import Measure, measure_of
from torchdp.depth.spatial import Anchors
from torchdp.methods.dlcc.classifiers import Classifier
from torchdp.methods.dlcc.random_forest import Forest
from torchdp.space.duplicates import hash_rows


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
        False if `max_depth` or `loop` was stopped before it settled.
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
        measure, source, labels = placed(self._fit, self._model, new_x, self.labels)
        model = self._forest if self._rule == "forest" else self.estimator
        rule = Classifier(self._rule, self._n_neighbors, model=model, training=self._training)
        if self.n_clusters == 1:
            labels[:] = 0
        elif len(fresh := np.flatnonzero(labels < 0)):
            labels[fresh] = self._clusters[rule.label(measure, source, fresh)]
        return Origin.of(new_x).restore(labels)


def placed(
    fit: Fit, model: Anchors | Ellipsoids | None, new_x: Any, labels: Array
) -> tuple[Measure, Cloud, np.ndarray]:
    """Return the fitted depth, the new rows, and the label of each one's fitted copy or -2."""
    new_rows, rows = as_rows(new_x, "new_x", allow_empty=True), fit.checked_rows("predict")
    work = Workspace(rows, device=fit.device, memory_limit=fit.memory_limit)
    cloud = Cloud.of(rows, work, fit.metric)
    source = cloud.with_queries(new_rows, "new_x")
    known, asked = _keys(cloud), _keys(source)
    order = np.argsort(known)
    copies = order[np.searchsorted(known[order], asked).clip(max=len(known) - 1)]
    return (
        measure_of(cloud, model),
        source,
        np.where(known[copies] == asked, to_host(labels)[copies], -2),
    )


def _keys(cloud: Cloud) -> np.ndarray:
    """Hash the rows in the fit's coordinates, which do not depend on their dtype."""
    keys = torch.empty(cloud.n, dtype=torch.int64, device=cloud.work.device)
    for part in cloud.work.slices(cloud.n, 3 * cloud.row_bytes):
        keys[part] = hash_rows(cloud.space.row_points.exact(part), cloud.work)
    return to_host(keys)
