"""Small seeded inputs, and a way to compare results from any device."""

import numpy as np
import torch


def blobs(n=300, d=8, k=4, spread=1.0, seed=0):
    """Return float32 rows in `k` well-separated Gaussian groups of equal size, and their labels."""
    rng = np.random.default_rng(seed)
    centers = rng.normal(size=(k, d))
    if k > 1:
        gaps = np.linalg.norm(centers[:, None] - centers, axis=2)
        centers *= (12 + 2 * d**0.5) / gaps[gaps > 0].min()
    labels = rng.permutation(n) % k
    return (centers[labels] + spread * rng.normal(size=(n, d))).astype(np.float32), labels


def host(values):
    return values.cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def same_partition(a, b):
    """Whether two labellings differ in the clusters' numbers only."""
    a, b = host(a).tolist(), host(b).tolist()
    return len(set(zip(a, b, strict=True))) == len(set(a)) == len(set(b))


def awkward(kind, n, d=48):
    """Return float32 rows of one of the `AWKWARD` kinds, on which short products go wrong."""
    rng = np.random.default_rng(0)
    x = blobs(n, d, 5, spread=2)[0]
    return np.float32(AWKWARD[kind](x, rng))


AWKWARD = {
    "plain": lambda x, rng: x,
    "near-copies": lambda x, rng: x[np.arange(len(x)) % 8] + 1e-3 * rng.normal(size=x.shape),
    "some copies": lambda x, rng: x[np.maximum(np.arange(len(x)), 100)],
    "huge": lambda x, rng: x * 1e30,
    "tiny": lambda x, rng: x * 1e-30,
    "offset": lambda x, rng: x + 1e4,
    "far rows": lambda x, rng: x * np.where(np.arange(len(x)) % 100, 1, 1e6)[:, None],
    "all lengths": lambda x, rng: rng.normal(size=x.shape) * 10 ** rng.uniform(-4, 4, (len(x), 1)),
    "equal columns": lambda x, rng: x[:, :1] + 0 * x,
    "lattice": lambda x, rng: rng.integers(0, 2, x.shape),
}
