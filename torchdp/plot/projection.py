"""From rows of any shape, on any device, to a sample of 2-D points."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.options import import_extra, make_generator
from torchdp.metrics import base_metric

#: How many rows each projection draws.
MAX_ROWS = {"layout": 30_000, "pca": 30_000, "tsne": 4_000}

_BLOCK_VALUES = 2**21
_PCA_FIT_ROWS = 2_000
_LANDMARKS = 256
_TSNE_COLUMNS = 50


def sample_rows(labels: np.ndarray, limit: int, needed: np.ndarray | None = None) -> np.ndarray:
    """Return about `limit` rows in random order, and the `needed` ones.

    Half are shared equally among the clusters, so that small ones show; the rest go by size.
    """
    order = make_generator(0).permutation(len(labels))
    if len(labels) <= limit:
        return order
    shuffled = labels[order] + 1
    sizes = np.bincount(shuffled)
    positions = np.empty(len(labels), np.int64)  # how many rows of its cluster come before each row
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    positions[np.argsort(shuffled, kind="stable")] = np.arange(len(labels)) - starts
    kept = positions < limit // 2 // len(sizes)
    kept[np.flatnonzero(~kept)[: limit - kept.sum()]] = True
    return order[kept if needed is None else kept | np.isin(order, needed)]


def project(rows: Tensor, sample: np.ndarray, metric: Any, projection: str) -> np.ndarray:
    """Return the 2-D coordinates of ``rows[sample]``, (len(sample), 2) float64.

    A row of a precomputed matrix is described by its distances to the first rows of the sample.
    """
    metric = base_metric(metric)
    is_matrix = metric == "precomputed" and rows.shape == (len(rows), len(rows))

    def block(indices: np.ndarray) -> np.ndarray:
        values = read_rows(rows, indices)
        if metric == "packed_hamming":
            return np.unpackbits(values.astype(np.int16).astype(np.uint8), axis=1).astype(float)
        if metric == "cosine":
            lengths = np.linalg.norm(values, axis=1, keepdims=True)
            return values / np.where(lengths > 0, lengths, 1)
        return values[:, sample[:_LANDMARKS]] if is_matrix else values

    step = max(1, _BLOCK_VALUES // rows[0].numel())
    few = block(sample[: min(_PCA_FIT_ROWS, max(step, _TSNE_COLUMNS))])
    center = few.mean(0)
    axes = scipy.linalg.svd(few - center, full_matrices=False)[2]
    axes = axes[: 2 if projection == "pca" else _TSNE_COLUMNS]
    parts = np.array_split(sample, -(-len(sample) // step))
    points = np.concatenate([(block(part) - center) @ axes.T for part in parts])
    points = np.pad(points, [(0, 0), (0, max(0, 2 - len(axes)))])
    if projection == "pca" or len(points) < 4 or not points.any():
        return points[:, :2]
    manifold = import_extra("sklearn.manifold", "scikit-learn", "projection='tsne'")
    tsne = manifold.TSNE(perplexity=min(30, (len(points) - 1) / 3), max_iter=500, random_state=0)
    return tsne.fit_transform(points / points.std()).astype(np.float64)


def read_rows(rows: Tensor, indices: np.ndarray) -> np.ndarray:
    """Return ``rows[indices]`` on the host, flat and in float64."""
    picked = rows[torch.from_numpy(indices).to(rows.device)]
    return to_host(picked).reshape(len(indices), -1).astype(np.float64)


def label_position(points: np.ndarray) -> np.ndarray:
    """Return the point nearest the median, which unlike the median lies on a curved cluster."""
    return points[np.square(points - np.median(points, axis=0)).sum(1).argmin()]
