"""kmeans beside faiss and scikit-learn, and gmeans and xmeans beside ClustPy.

python -m bench.kmeans [--device cuda] [kmeans] [seeding] [splitting]
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import torchdp
from bench import harness
from torchdp import scores

_ITERATIONS = 20


def gaussians(n: int, d: int, k: int, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Return float32 rows in `k` Gaussians around standard normal centers, and their labels."""
    rng = np.random.default_rng(0)
    y = rng.integers(k, size=n)
    centers = rng.standard_normal((k, d), np.float32)
    return centers[y] + np.float32(spread) * rng.standard_normal((n, d), np.float32), y


def iterations(device: str) -> Iterator[list[Any]]:
    """The same start and number of iterations, on rows without clusters and with them."""
    import faiss
    from sklearn.cluster import KMeans

    n, d, k = 100_000, 128, 256
    for name, groups in (("one Gaussian", 1), ("100 Gaussians", 100)):
        x = gaussians(n, d, groups, 1.0)[0]
        rows, start = torch.from_numpy(x).to(device), x[:k].copy()

        def with_faiss(x: np.ndarray = x, start: np.ndarray = start) -> tuple[float, int]:
            model = faiss.Kmeans(d, k, niter=_ITERATIONS, max_points_per_centroid=n)
            model.train(x, init_centroids=start)
            return model.assign(x)[0].sum(dtype=np.float64), len(model.iteration_stats or ())

        ours = partial(torchdp.kmeans, rows, k, init=start, max_iter=_ITERATIONS, tol=0)
        peer = KMeans(k, init=start, n_init=1, max_iter=_ITERATIONS, tol=0)
        found, seconds = harness.timed(ours, 3)
        yield [name, "torchdp", found.n_iter, f"{found.inertia:.6g}", seconds]
        (inertia, n_iter), seconds = harness.timed(with_faiss, 3)
        yield [name, "faiss", n_iter, f"{inertia:.6g}", seconds]
        seconds = harness.timed(partial(peer.fit, x), 3)[1]
        yield [name, "scikit-learn", peer.n_iter_, f"{peer.inertia_:.6g}", seconds]


def seeding(device: str) -> Iterator[list[Any]]:
    """k-means++ and one iteration. scikit-learn passes over the rows once for each center."""
    from sklearn.cluster import KMeans

    for n, d, k in ((100_000, 32, 256), (100_000, 32, 50_000)):
        x, name = gaussians(n, d, k, 0.3)[0], f"{n:,} x {d}, k = {k:,}"
        ours = partial(torchdp.kmeans, torch.from_numpy(x).to(device), k, max_iter=1)
        found, seconds = harness.timed(ours)
        yield [name, "torchdp", found.n_iter, f"{found.inertia:.6g}", seconds]
        if k <= 1000:
            peer, seconds = harness.timed(partial(KMeans(k, max_iter=1, random_state=0).fit, x))
            yield [name, "scikit-learn", peer.n_iter_, f"{peer.inertia_:.6g}", seconds]


def splitting(device: str) -> Iterator[list[Any]]:
    """Each library with its defaults, on 50 Gaussians."""
    from clustpy.centroid import GMeans, XMeans

    x, y = gaussians(50_000, 32, 50, 0.3)
    rows = torch.from_numpy(x).to(device)
    for name, peer in (("xmeans", XMeans), ("gmeans", GMeans)):
        found, seconds = harness.timed(partial(getattr(torchdp, name), rows), 3)
        yield [name, "torchdp", found.n_clusters, scores.ari(y, found.labels), seconds]
        model, seconds = harness.timed(partial(peer(random_state=0).fit, x))
        yield [name, "ClustPy", model.n_clusters_, scores.ari(y, model.labels_), seconds]


def main() -> None:
    runs = ["rows", "library", "iterations", "inertia", "seconds"]
    tables = {
        "kmeans": (runs, iterations),
        "seeding": (runs, seeding),
        "splitting": (["method", "library", "k", "ARI", "seconds"], splitting),
    }
    args = harness.parse(harness.parser(__doc__), tables)
    for name in args.tables:
        header, rows = tables[name]
        harness.print_table(header, rows(args.device))


if __name__ == "__main__":
    main()
