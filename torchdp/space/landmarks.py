"""Coordinates for any metric, by landmark MDS (de Silva and Tenenbaum 2004)."""

from __future__ import annotations

import numpy as np
import torch

from torchdp.core.inputs import to_host
from torchdp.space.base import Space, host_table
from torchdp.space.vectors import Vectors

_MAX_AXES = 128
_OUTLIER_FACTOR = 20  # a landmark this many times as far out as most would get its own axis


def spectrum(space: Space, count: int = 128) -> np.ndarray:
    """Return the variance along each principal axis of `count` rows, the largest first."""
    # NumPy's own BLAS threads would go on spinning, and take cores from the search that follows.
    return torch.linalg.eigvalsh(_gram(space, count)[2]).flip(0).clamp_(min=0).numpy()


def as_vectors(space: Space, count: int = 384) -> Vectors:
    """Return `space` if it holds vectors; else vectors whose distances are close to its own."""
    if isinstance(space, Vectors):
        return space
    work = space.work
    landmarks, scale, gram = _gram(space, count)
    variances, axes = (each.flip(-1).numpy() for each in torch.linalg.eigh(gram))
    used = max(1, min(_MAX_AXES, int(np.count_nonzero(variances > 1e-5 * variances[0]))))
    basis = axes[:, :used] / np.sqrt(np.maximum(variances[:used], 1e-30))
    basis_here = work.upload(basis / -2, torch.float32)
    towards = space.select(None, work.upload(landmarks))
    rows = torch.zeros(space.n_rows, used, dtype=torch.float32, device=work.device)
    for part, cols in towards.tiles(12):
        squares = (towards.distances(part, cols) / scale).float().clamp_(max=1e9).square_()
        rows[part] += work.matmul(squares, basis_here[cols])
    return Vectors.of(rows, work)


def _distances(among: Space) -> np.ndarray:
    work, n = among.work, among.n_rows
    if isinstance(among, Vectors) and n * among.item_bytes <= work.tile_bytes:
        rows = among.centered(slice(0, n))  # one product keeps enough digits for variances
        products = to_host(work.matmul(rows, rows.T)).astype(np.float64)
        norms = products.diagonal()
        return np.sqrt((norms[:, None] + norms - 2 * products).clip(min=0))
    return host_table(among).astype(np.float64)


def _gram(space: Space, count: int) -> tuple[np.ndarray, float, torch.Tensor]:
    """Return the landmarks, their typical distance, and their Gram matrix in that unit."""
    landmarks = np.sort(
        np.random.default_rng(0).choice(space.n_rows, min(count, space.n_rows), False)
    )
    index = space.work.upload(landmarks)
    table = _distances(space.select(index, index))
    typical = np.quantile(table, 0.75, axis=1)
    scale = float(np.median(typical)) or float(table.max()) or 1.0
    inside = typical <= _OUTLIER_FACTOR * scale
    squares = ((table + table.T)[np.ix_(inside, inside)] / (2 * scale)) ** 2
    squares -= squares.mean(0)
    squares -= squares.mean(1, keepdims=True)
    return landmarks[inside], scale, torch.from_numpy(squares / -2)
