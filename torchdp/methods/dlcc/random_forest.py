"""scikit-learn's random forest, kept as plain arrays so that a saved result can still predict."""

from __future__ import annotations

import math
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from torchdp.core.options import import_extra
from torchdp.core.result import Record

_TREES = 100


def forest_module() -> ModuleType:
    return import_extra("sklearn.ensemble", "scikit-learn", "classifier='forest'")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forest(Record):
    """The nodes of all trees, end to end. Rows are compared as ``(row - origin) / scale``."""

    origin: np.ndarray  # (d,)
    scale: float
    roots: np.ndarray  # (trees,)
    columns: np.ndarray  # (nodes,)
    thresholds: np.ndarray  # (nodes,)
    children: np.ndarray  # (nodes, 2); both of a leaf's are the leaf itself
    votes: np.ndarray  # (nodes,) the most common label at each

    @classmethod
    def fit(cls, points: np.ndarray, labels: np.ndarray, scale: float, seed: int) -> Forest:
        """Grow the authors' forest: 100 bagged trees, sqrt(d) columns a split."""
        origin = np.median(points, axis=0)
        min_leaf = min(10, math.ceil(0.0025 * len(points)))
        model = forest_module().RandomForestClassifier(
            _TREES, min_samples_leaf=min_leaf, random_state=seed
        )
        model.fit(((points - origin) / scale).astype(np.float32), labels)
        trees = [each.tree_ for each in model.estimators_]
        sizes = [tree.node_count for tree in trees]
        roots = np.cumsum(sizes) - sizes
        children = np.concatenate([np.c_[t.children_left, t.children_right] for t in trees])
        offsets, own = np.repeat(roots, sizes)[:, None], np.arange(len(children))[:, None]
        return cls(
            origin=origin,
            scale=scale,
            roots=roots,
            columns=np.concatenate([tree.feature for tree in trees]).clip(min=0),
            thresholds=np.concatenate([tree.threshold for tree in trees]),
            children=np.where(children < 0, own, children + offsets),
            votes=model.classes_[np.concatenate([tree.value[:, 0].argmax(1) for tree in trees])],
        )

    def tree_votes(self, points: np.ndarray) -> np.ndarray:
        """Return each tree's label (m, trees) for `points` (m, d)."""
        points = (points - self.origin) / self.scale
        nodes = np.tile(self.roots, (len(points), 1))
        while True:
            right = np.take_along_axis(points, self.columns[nodes], 1) > self.thresholds[nodes]
            nodes, before = self.children[nodes, right.astype(np.int64)], nodes
            if np.array_equal(nodes, before):
                return self.votes[nodes]
