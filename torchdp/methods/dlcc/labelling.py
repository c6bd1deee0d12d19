"""From groups of centers to a label for every row of the fit set."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from torchdp.methods.dlcc.classifiers import Classifier, deepest_clusters, deepest_rows, majority
from torchdp.methods.dlcc.fit_set import FitSet
from torchdp.methods.dlcc.local_centers import LocalCenters
from torchdp.methods.dlcc.max_strategy import Hierarchy, chained_labels
from torchdp.methods.dlcc.min_strategy import min_groups
from torchdp.methods.dlcc.pools import pooled_labels

_MAX_DEPTH_ROUNDS = 100
_LOOP_PASSES = 11


@dataclass(frozen=True)
class Grouping:
    """Filtered centers in groups, and the initial clusters that these give."""

    candidates: LocalCenters
    centers: np.ndarray  # indices into `candidates`
    groups: np.ndarray
    initial: np.ndarray  # (n,) a group, or -1
    hierarchy: Hierarchy | None = None  # under the max strategy only
    threshold: float | None = None

    @classmethod
    def by_min(cls, fit_set: FitSet, candidates: LocalCenters, n_clusters: int | None) -> Grouping:
        centers, groups = min_groups(candidates, n_clusters)
        return cls(candidates, centers, groups, pooled_labels(fit_set, candidates, centers, groups))

    @classmethod
    def by_max(cls, hierarchy: Hierarchy, threshold: float, n_clusters: int | None) -> Grouping:
        centers, groups = hierarchy.groups(threshold, n_clusters)
        initial = chained_labels(hierarchy.candidates, centers, groups)
        return cls(hierarchy.candidates, centers, groups, initial, hierarchy, threshold)

    @property
    def strategy(self) -> str:
        return "min" if self.hierarchy is None else "max"

    @property
    def n_clusters(self) -> int:
        return len(np.unique(self.initial[self.initial >= 0]))


@dataclass(frozen=True)
class Labelling:
    """A label for each row of the fit set, and the trained classifier for any other row."""

    initial: np.ndarray
    labels: np.ndarray
    classifier: Classifier
    converged: bool


def vote(fit_set: FitSet, initial: np.ndarray, n_neighbors: int) -> np.ndarray:
    """Give each unlabelled row the most common label of its most similar labelled rows."""
    labels, known, rest = initial.copy(), np.flatnonzero(initial >= 0), np.flatnonzero(initial < 0)
    if len(rest):
        nearest = fit_set.nearest(rest, known, min(n_neighbors, len(known)))
        labels[rest] = majority(initial[known][nearest])
    return labels


def label_fit_set(
    fit_set: FitSet, grouping: Grouping, classifier: Classifier, *, max_depth: bool, loop: bool
) -> Labelling:
    """Classify the rows outside the initial clusters, then apply the two options.

    Under `loop` each cluster takes the deepest filtered center as a group of its own, and all is
    redone until a choice of centers recurs.
    """
    labelling = _one_pass(fit_set, grouping.initial, classifier, max_depth)
    if not loop or grouping.strategy != "min":
        return labelling
    candidates, centers, seen = grouping.candidates, grouping.centers, []
    for _ in range(_LOOP_PASSES - 1):
        rows = fit_set.rows[candidates.rows[centers]]
        picks = np.unique(
            deepest_rows(fit_set.measure, _on_all_rows(fit_set, labelling.labels), rows)
        )
        unused = np.setdiff1d(np.arange(len(centers)), picks)
        unused = unused[np.argsort(rows[unused])]
        picks = np.union1d(picks, unused[: len(np.unique(labelling.labels)) - len(picks)])
        if picks.tolist() in seen:
            return labelling
        seen.append(picks.tolist())
        initial = pooled_labels(fit_set, candidates, centers[picks], np.arange(len(picks)))
        labelling = _one_pass(fit_set, initial, classifier, max_depth)
    return dataclasses.replace(labelling, converged=False)


def _one_pass(
    fit_set: FitSet, initial: np.ndarray, classifier: Classifier, max_depth: bool
) -> Labelling:
    measure, data = fit_set.measure, fit_set.measure.data
    trained = classifier.trained(data, _on_all_rows(fit_set, initial))
    if classifier.kind == "knn":
        labels = vote(fit_set, initial, classifier.n_neighbors)
    else:
        labels = initial.copy()
        labels[initial < 0] = trained.label(measure, data, fit_set.rows[initial < 0])
    if not max_depth:
        return Labelling(initial, labels, trained, True)
    earlier = labels
    for _ in range(_MAX_DEPTH_ROUNDS):
        training = _on_all_rows(fit_set, labels)
        moved = deepest_clusters(measure, training, data, fit_set.rows)
        converged, cycling = np.array_equal(moved, labels), np.array_equal(moved, earlier)
        earlier, labels = labels, moved
        if converged or cycling:
            break
    by_depth = dataclasses.replace(trained, kind="depth", training=training)
    return Labelling(initial, labels, by_depth, converged)


def _on_all_rows(fit_set: FitSet, labels: np.ndarray) -> np.ndarray:
    widened = np.full(fit_set.measure.data.n, -1)
    widened[fit_set.rows] = labels
    return widened
