"""The sets on which quality is measured: labelled ones, their subsamples, and generated ones."""

from __future__ import annotations

import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench import harness, peers


class Case(NamedTuple):
    name: str  # the source set, then after a colon how it was changed
    x: np.ndarray
    y: np.ndarray  # -1 for rows that are left out of the score


def unit(x: np.ndarray) -> np.ndarray:
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32)


def stored(data: Path | None, folder: str) -> Iterator[Case]:
    for name in harness.names(data, folder):
        x, y = harness.load(data, name)
        yield Case(name.partition("/")[2], x.reshape(len(x), -1).astype(np.result_type(x, "f4")), y)


def embeddings(data: Path | None) -> Iterator[Case]:
    """The real embeddings, on unit rows."""
    for name, x, y in stored(data, "embeddings"):
        yield Case(name.partition("_")[0], unit(x), y)


def after_umap(data: Path | None) -> Iterator[Case]:
    for name, x, y in embeddings(data):
        yield Case(name, peers.reduced(x), y)


def trained(data: Path | None, seed: int = 0) -> Iterator[Case]:
    """The embeddings after each kind of training that ``trained.py`` among the sets offers."""
    sources = list(embeddings(data))
    assert data is not None
    generator = runpy.run_path(str(data / "trained.py"))
    for kind in generator["KINDS"]:
        for name, x, y in sources:
            yield Case(f"{name}:{kind}", *generator["trained"](kind, x, y, seed=seed))


def subsamples(data: Path | None, seed: int = 0) -> Iterator[Case]:
    """Fewer rows, fewer classes, 30 to 50 rows a class, and long-tailed classes."""
    rng = np.random.default_rng(seed)
    for name, x, y in embeddings(data):
        counts = np.bincount(y)
        k = len(counts)
        tail = min(counts.max(), 800) / (1 + rng.permutation(k)) ** (0.9 if k < 10 else 0.6)
        few = rng.permutation(np.flatnonzero(counts >= 20))[: max(3, min(8, k // 2))]
        quotas = {
            "rows": np.ceil(counts * min(3000, max(500, len(x) // 3)) / len(x)),
            "classes": 400 * np.isin(np.arange(k), few),
            "small": rng.integers(30, 51, k),
            "tailed": np.maximum(tail, 5),
        }
        for kind, quota in quotas.items():
            parts = [rng.permutation(np.flatnonzero(y == c))[: int(quota[c])] for c in range(k)]
            rows = rng.permutation(np.concatenate(parts))
            if len(rows):
                yield Case(f"{name}:{kind}", x[rows], y[rows])


def classes(sizes: np.ndarray, d: int, spread: float, seed: int = 0) -> tuple[np.ndarray, ...]:
    """Unit rows about random unit centers; a `spread` of 1 moves a row as far as its length."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    centers = unit(rng.standard_normal((len(sizes), d)))
    return unit(centers[y] + spread * rng.standard_normal((len(y), d)) / d**0.5), y


def overlapping(data: Path | None) -> Iterator[Case]:
    """Generated classes that overlap heavily, and real ones blurred by noise."""
    yield Case("20 x 200 in 128-d", *classes(np.full(20, 200), 128, 2.5))
    yield Case("50 x 100 in 32-d", *classes(np.full(50, 100), 32, 1.3))
    yield Case("150 x 40 in 128-d", *classes(np.full(150, 40), 128, 1.9))
    rng = np.random.default_rng(0)
    for name, x, y in embeddings(data):
        x, y = x[:3000], y[:3000]
        spread = np.sqrt(x.var(0).mean())  # noise as strong as the rows' own variation
        yield Case(f"{name}:blurred", unit(x + spread * rng.standard_normal(x.shape)), y)


def identities(data: Path | None) -> Iterator[Case]:
    """5,000 overlapping classes of 4 to 40 rows, as in re-identification."""
    sizes = np.random.default_rng(0).integers(4, 41, 5000)
    yield Case("5,000 classes", *classes(sizes, 128, 1.2))


def clouds(data: Path | None) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    for d in (2, 3, 4, 8, 16, 64, 768):
        for n in (300, 5000):
            for kind, draw in ("Gaussian", rng.standard_normal), ("uniform", rng.random):
                yield Case(f"{kind} {n} x {d}", draw((n, d)), np.zeros(n, np.int64))


def separated(data: Path | None) -> Iterator[Case]:
    """Unit Gaussians on a jittered lattice, with sizes from 1,000 down to 10."""
    rng = np.random.default_rng(0)
    for d in (2, 8, 128):
        for k in (2, 10, 100, 500):
            sizes = np.maximum(1000 / np.arange(1, k + 1) ** (2 / np.log10(k)), 10).astype(int)
            side = int(np.ceil((4 * k) ** (1 / min(d, 12))))
            cells = rng.choice(side ** min(d, 12), k, replace=False)
            centers = np.zeros((k, d))
            centers[:, :12] = np.column_stack(np.unravel_index(cells, (side,) * min(d, 12)))
            centers = (centers + 0.1 * rng.random((k, d))) * (14 + 2 * d**0.5)
            y = rng.permutation(np.repeat(np.arange(k), sizes))
            yield Case(f"{k} blobs in {d}-d", centers[y] + rng.standard_normal((len(y), d)), y)
