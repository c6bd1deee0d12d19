"""The two halves of a k-means iteration, in the centered coordinates of a `Vectors` space."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchdp.space.vectors import Vectors
from torchdp.space.workspace import even_slices


def nearest_centers(space: Vectors, centers: Tensor) -> Tensor:
    """Return each row's nearest of `centers` (k, d), the first among equals."""
    work = space.work
    labels = torch.empty(space.n_rows, dtype=torch.int64, device=work.device)
    norms, scaled = centers.square().sum(1), centers * -2
    height, width = work.tile_shape(space.n_rows, len(centers), 4, space.item_bytes)
    for rows in even_slices(space.n_rows, height):
        points, best = space.centered(rows), None
        for cols in even_slices(len(centers), width):
            scores, places = work.matmul(points, scaled[cols].T).add_(norms[cols]).min(1)
            if best is None:
                best, labels[rows] = scores, places
            else:
                labels[rows] = torch.where(scores < best, places + cols.start, labels[rows])
                best = torch.minimum(best, scores)
    return labels


def cluster_means(space: Vectors, labels: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the mean (k, d) and size (k,) of each cluster; an empty one has the mean 0.

    Float atomics would add in another order each run, so the device adds in fixed point.
    """
    work = space.work
    sizes = torch.zeros(k, dtype=torch.int64, device=work.device)
    sizes.index_add_(0, labels, torch.ones_like(labels))
    scale = 2.0 ** (61 - math.frexp(space.n_rows * (space.frame.radius or 1))[1])
    dtype = torch.float64 if work.on_cpu else torch.int64
    sums = torch.zeros(k, space.d, dtype=dtype, device=work.device)
    for rows in work.slices(space.n_rows, space.item_bytes + 8 * space.d):
        points = space.centered(rows)
        sums.index_add_(0, labels[rows], (points if work.on_cpu else points * scale).to(dtype))
    means = sums if work.on_cpu else sums.float() / scale
    return (means / sizes.clamp(min=1)[:, None]).float(), sizes
