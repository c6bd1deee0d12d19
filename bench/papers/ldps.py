"""Generators and procedures for the experiments of Li, Qiao and Zhang (2016)."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

import torchdp
from torchdp.core.workspace import Workspace
from torchdp.methods.kmeans.seeding import distance_table
from torchdp.metrics import make_space, read_items

_ROWS_A_CLUSTER = 100
_last_matrix: dict[tuple[bytes, str], np.ndarray] = {}


def around_a3(
    x: np.ndarray, y: np.ndarray, d: int, variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Section 6.4: Gaussians around the centers of A3, with further coordinates drawn at random."""
    rng, k = np.random.default_rng(0), y.max() + 1
    centers = np.c_[[x[y == cluster].mean(0) for cluster in range(k)], rng.random((k, d - 2))]
    y = np.repeat(np.arange(k), _ROWS_A_CLUSTER)
    return centers[y] + variance**0.5 * rng.normal(size=(len(y), d)), y


# The paper's variances for the S-sets, 0.002 to 0.008, leave no clusters to see: the deviation is
# then half the distance between centers or more. `s1_to_the_letter` shows it; the rest use a tenth.
s1_to_the_letter = functools.partial(around_a3, d=2, variance=0.002)
s1, s2, s3, s4 = (functools.partial(around_a3, d=2, variance=v) for v in (2e-4, 4e-4, 6e-4, 8e-4))
d3, d6, d9, d12 = (
    functools.partial(around_a3, d=d, variance=variance)
    for d, variance in ((3, 0.001), (6, 0.004), (9, 0.007), (12, 0.01))
)


def estimates(x: np.ndarray, device: str, manifold: Any = None) -> dict[str, Any]:
    """The k of each method: (E) under Euclidean distance, and (M) under the metric `manifold`."""
    flat = x.reshape(len(x), -1)
    found = {
        name: getattr(torchdp, name)(flat, device=device).n_clusters
        for name in ("xmeans", "dipmeans")
    }
    inputs = [("E", flat, "euclidean")]
    if manifold is not None:
        inputs.append(("M", _matrix(x, manifold, device), "precomputed"))
    for kind, items, metric in inputs:
        found[f"dpc_{kind}"] = torchdp.dpc(items, metric=metric, device=device).n_clusters
        seeds = torchdp.ldps_seeds(items, metric=metric, min_gap=0, device=device)
        found |= {f"ldps_{kind}": seeds.n_clusters, f"gap_{kind}": seeds.gap}
    return found


def restarts(x: np.ndarray, y: np.ndarray, device: str, most: int) -> dict[str, Any]:
    """Tables 2 and 3: start k-means anew until it matches LDPS-means, at most `most` times."""
    k = len(np.unique(y))
    ldps = torchdp.ldps_means(x, n_clusters=k, outlier_threshold=None, device=device)
    found: dict[str, Any] = {"ldps_sse": ldps.inertia, "ldps_iterations": ldps.n_iter}
    for name, init in (("random", "random"), ("plusplus", "k-means++")):
        least, count = np.inf, 0
        while count < most and least > ldps.inertia * (1 + 1e-3):
            run = torchdp.kmeans(x, k, init=init, random_state=count, device=device)
            least, count = min(least, run.inertia), count + 1
        found |= {f"{name}_sse": least, f"{name}_starts": count}
    return found


def categorize(
    x: np.ndarray, y: np.ndarray, device: str, method: str, manifold: Any, **settings: Any
) -> Any:
    """Run `method` with the true k: means on the flat rows, medoids under the metric `manifold`.

    The baselines keep the best of ten random starts. No row is left out as an outlier.
    """
    settings |= {"n_clusters": len(np.unique(y)), "device": device}
    is_ldps = method.startswith("ldps")
    settings |= {"outlier_threshold": None} if is_ldps else {"init": "random", "n_init": 10}
    if method.endswith("means"):
        return getattr(torchdp, method)(x.reshape(len(x), -1), **settings)
    return getattr(torchdp, method)(_matrix(x, manifold, device), metric="precomputed", **settings)


def compare(x: np.ndarray, y: np.ndarray, device: str, manifold: Any) -> dict[str, Any]:
    """`estimates`, and each method's error rate / true association / false association."""
    found = estimates(x, device, manifold)
    measures = [torchdp.scores.error_rate, torchdp.scores.true_association]
    measures.append(torchdp.scores.false_association)
    for method in ("kmeans", "ldps_means", "kmedoids", "ldps_medoids"):
        labels = categorize(x, y, device, method, manifold).labels
        found[method] = " / ".join(f"{measure(y, labels):.3f}"[1:] for measure in measures)
    return found


def _matrix(x: np.ndarray, metric: Any, device: str) -> np.ndarray:
    """All distances under `metric`, which several methods in a row ask for."""
    key = x.tobytes(), repr(metric)
    if key not in _last_matrix:
        _last_matrix.clear()
        rows, everyone = read_items(x.astype(np.float32), metric), np.arange(len(x))
        space = make_space(rows, metric, Workspace(rows, device=device))
        _last_matrix[key] = distance_table(space, everyone, everyone)
    return _last_matrix[key]
