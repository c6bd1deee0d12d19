"""Coordinates for any metric, by landmark MDS (de Silva and Tenenbaum 2004)."""

from __future__ import annotations

import numpy as np
import torch

from torchdp.core.inputs import to_host
from torchdp.space.base import Space, host_table
from torchdp.space.vectors import Vectors

_MAX_AXES = 256
_OUTLIER_FACTOR = 20  # a landmark this many times as far out as most would get its own axis


def landmarks_of(n: int, count: int) -> np.ndarray:
    """Return up to `count` of `n` rows, rising, and the same in each call."""
    return np.sort(np.random.default_rng(0).choice(n, min(count, n), False))


def as_vectors(space: Space, count: int = 768) -> Vectors:
    """Return `space` if it holds vectors; else vectors whose distances are close to its own."""
    if isinstance(space, Vectors):
        return space
    work = space.work
    landmarks = landmarks_of(space.n_rows, count)
    inside, scale, gram = centered_gram(distances_among(space, landmarks))
    landmarks = landmarks[inside]
    variances, axes = (each.flip(-1).numpy() for each in torch.linalg.eigh(torch.from_numpy(gram)))
    used = max(1, min(_MAX_AXES, int(np.count_nonzero(variances > 1e-5 * variances[0]))))
    basis = axes[:, :used] / np.sqrt(np.maximum(variances[:used], 1e-30))
    basis_here = work.upload(basis / -2, torch.float32)
    towards = space.select(None, work.upload(landmarks))
    rows = torch.zeros(space.n_rows, used, dtype=torch.float32, device=work.device)
    for part, cols in towards.tiles(12):
        squares = (towards.distances(part, cols) / scale).float().clamp_(max=1e9).square_()
        rows[part] += work.matmul(squares, basis_here[cols])
    return Vectors.of(rows, work)


def distances_among(space: Space, rows: np.ndarray) -> np.ndarray:
    """Return the distances among a few `rows`, on the host."""
    index = space.work.upload(rows)
    among = space.select(index, index)
    work, n = among.work, among.n_rows
    if isinstance(among, Vectors) and n * among.item_bytes <= work.tile_bytes:
        points = among.centered(slice(0, n))  # one product keeps enough digits for variances
        products = to_host(work.matmul(points, points.T)).astype(np.float64)
        norms = products.diagonal()
        return np.sqrt((norms[:, None] + norms - 2 * products).clip(min=0))
    return host_table(among).astype(np.float64)


def centered_gram(table: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Return which rows of `table` are no outliers, their typical distance, and their products."""
    typical = np.sort(table, axis=1)[:, -1 - (len(table) - 1) // 4]
    scale = float(np.median(typical)) or float(table.max()) or 1.0
    inside = typical <= _OUTLIER_FACTOR * scale
    squares = ((table + table.T)[np.ix_(inside, inside)] / (2 * scale)) ** 2
    squares -= squares.mean(0)
    squares -= squares.mean(1, keepdims=True)
    return inside, scale, squares / -2
