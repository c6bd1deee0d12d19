"""Labelling rows from labelled ones: by similar rows, by depth, or by a trained model."""

from __future__ import annotations

import copy
import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchdp.core.inputs import to_host
from torchdp.core.options import check_integer
from torchdp.depth.centered import CenteredPoints, padded_clusters
from torchdp.depth.similarity import Measure
from torchdp.methods.dlcc.random_forest import Forest, forest_module

_BUILT_IN = ("knn", "depth", "forest")


@dataclass(frozen=True)
class Classifier:
    """A way to label rows and, once trained, what it has learned."""

    kind: str  # one of the built-in names, or "custom"
    n_neighbors: int
    seed: int = 0
    model: Any = None  # a `Forest`, or the caller's object
    training: np.ndarray | None = None  # a label or -1 for each row of x

    @classmethod
    def checked(cls, classifier: Any, n_neighbors: Any, seed: int) -> Classifier:
        n_neighbors = check_integer("n_neighbors", n_neighbors)
        if isinstance(classifier, str) and classifier in _BUILT_IN:
            if classifier == "forest":
                forest_module()
            return cls(classifier, n_neighbors, seed)
        methods = (getattr(classifier, name, None) for name in ("fit", "predict"))
        if isinstance(classifier, type) or not all(map(callable, methods)):
            raise ValueError(
                f"classifier={classifier!r} is not known. Choose one of "
                f"{', '.join(map(repr, _BUILT_IN))}, or pass an object with fit and predict."
            )
        return cls("custom", n_neighbors, seed, classifier)

    def trained(self, data: CenteredPoints, training: np.ndarray) -> Classifier:
        """Return this classifier trained on the labelled rows. The caller's object is copied."""
        model, known = self.model, np.flatnonzero(training >= 0)
        if self.kind in ("forest", "custom") and np.ptp(training[known]):
            if self.kind == "forest":
                points = data.absolute(data.take(known))
                model = Forest.fit(points, training[known], data.scale, self.seed)
            else:
                model = copy.deepcopy(model)
                model.fit(_raw(data, known), training[known])
        return dataclasses.replace(self, model=model, training=training)

    def label(self, measure: Measure, source: CenteredPoints, rows: np.ndarray) -> np.ndarray:
        """Return the labels of these `rows` of `source`."""
        assert self.training is not None
        work, known = measure.work, np.flatnonzero(self.training >= 0)
        labels = self.training[known]
        if not len(rows) or not np.ptp(labels):
            return np.full(len(rows), labels[0])
        if self.kind == "depth":
            return deepest_clusters(measure, self.training, source, rows)
        if self.kind == "knn":
            k = min(self.n_neighbors, len(known))
            nearest = measure.nearest(source, work.upload(rows), work.upload(known), k).indices
            return majority(labels[to_host(nearest)])
        if self.kind == "forest":
            parts = work.slices(len(rows), source.row_bytes + 48 * len(self.model.roots))
            tiles = (source.absolute(source.take(rows[part])) for part in parts)
            return np.concatenate([majority(self.model.tree_votes(tile)) for tile in tiles])
        answer = np.asarray(to_host(self.model.predict(_raw(source, rows))))
        if answer.shape != rows.shape or not np.isin(answer, labels).all():
            raise ValueError(
                f"classifier.predict returned shape {answer.shape} for {len(rows)} rows, or labels "
                "that fit was not given. It must return one of those labels for each row."
            )
        return answer.astype(np.int64)


def majority(votes: np.ndarray) -> np.ndarray:
    """Return the most common label in each row of `votes` (m, k); on a tie, the earliest."""
    own = np.arange(len(votes))
    keys = (own[:, None] * (votes.max(initial=0) + 1) + votes).ravel()
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return votes[own, counts[inverse].reshape(votes.shape).argmax(1)]


def deepest_clusters(
    measure: Measure, labels: np.ndarray, source: CenteredPoints, rows: np.ndarray
) -> np.ndarray:
    """Return the cluster in which each of `rows` of `source` is deepest; the lowest on a tie."""
    work, data = measure.work, measure.data
    index = work.upload(rows)
    best = torch.full((len(rows),), -torch.inf, dtype=data.wide, device=work.device)
    chosen = torch.full_like(index, int(labels.max()))
    for clusters, members, real in padded_clusters(data, labels):
        summary: Any = measure.summarize(members, real, robust=False)
        for part in work.slices(len(rows), 2 * len(clusters) * data.row_bytes):
            depths, deepest = measure.depths_in(source.take(index[part]), summary).max(0)
            picks = clusters[deepest]
            better = (depths > best[part]) | ((depths == best[part]) & (picks < chosen[part]))
            chosen[part] = torch.where(better, picks, chosen[part])
            best[part] = torch.maximum(best[part], depths)
    return to_host(chosen)


def deepest_rows(measure: Measure, labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return for each cluster in `labels` the index in `rows` of the one that is deepest in it."""
    data, points = measure.data, measure.data.take(rows)
    picks = torch.full((labels.max() + 1,), -1, dtype=torch.int64, device=measure.work.device)
    for clusters, members, real in padded_clusters(data, labels, len(rows) * data.row_bytes):
        summary: Any = measure.summarize(members, real, robust=True)
        picks[clusters] = measure.depths_in(points, summary).argmax(1)
    indices = to_host(picks)
    return indices[indices >= 0]


def _raw(data: CenteredPoints, rows: np.ndarray) -> np.ndarray:
    raw = data.space.row_points.raw
    return to_host(raw[torch.from_numpy(rows).to(raw.device)])
