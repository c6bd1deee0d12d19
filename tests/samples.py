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
