"""Other coordinates for rows: up to three axes that they span, or columns of like spread."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.graph import Graph
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.vectors import RowVectors, products
from torchdp.space.base import Index
from torchdp.space.landmarks import centered_gram

AXES = 3
#: The rows from which `residual_share` is taken, and those that give the axes.
RESIDUAL_ROWS, _AXIS_ROWS = 128, 64
#: The residual share that float32 leaves to rows with three columns.
ROUNDING = 1e-6
_DAMPED_COLUMNS = 256  # so that a copy of the rows is no larger than their graph


def residual_share(distances: np.ndarray, config: Config) -> float:
    """Return the share of the variance that three axes leave out, among rows at these `distances`.

    Where that is clearly too much for the rows to count as low-dimensional, a lower bound.
    """
    if len(distances) <= AXES + 1:  # so few rows span three axes, wherever they lie
        return 1.0
    gram = centered_gram(distances)[2]
    bound = 1 - np.sqrt(AXES * np.square(gram).sum()) / max(gram.trace(), 1e-300)
    if bound > config.faint_share:
        return float(bound)
    # NumPy's own BLAS threads would go on spinning, and take cores from the search that follows.
    variances = torch.linalg.eigvalsh(torch.from_numpy(gram)).clamp_(min=0).numpy()
    return float(variances[:-AXES].sum() / max(variances.sum(), 1e-300))


def principal_coordinates(
    vectors: RowVectors, visible: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row (n, 3) along its set's leading axes, and how many (B,) of those vary.

    An axis that hardly does holds zeros, unless its standard deviation exceeds `visible` (B,).
    """
    rows, real = vectors.sample(_AXIS_ROWS)
    sample = to_host(vectors.at(rows))
    counted = to_host(real)[:, :, None]
    sample = (sample - sample.mean(1, np.float64, keepdims=True, where=counted)) * counted
    _, spreads, axes = np.linalg.svd(sample, full_matrices=False)
    least = np.minimum(1e-3 * spreads[:, 0], visible * counted.sum((1, 2)) ** 0.5)
    varies = spreads[:, :AXES] > least[:, None]
    found = _along(vectors, axes[:, :AXES] * varies[:, :, None]).astype(np.float64)
    return np.pad(found, ((0, 0), (0, AXES - found.shape[1]))), varies.sum(1).clip(min=1)


def without_faint_axes(
    graph: Graph, vectors: RowVectors, config: Config
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows along their leading axes, and the sets (B,) in which all others are faint.

    They must be so beside each connected part: four far clusters span three axes too.
    """
    sets, part = graph.sets, graph.components()
    part, counts = sets.renumbered(part - part[sets.first], sets.width)
    k = int(counts.amax())
    parts = vectors.moments(part[None], k)
    inside = to_host((parts.variances() * parts.sizes).sum(2)[0]) / sets.sizes
    whole = to_host(parts.merged(part.new_zeros(1, sets.count, k), 1).variances()[0, :, 0])
    points = principal_coordinates(vectors, np.full(sets.count, np.inf))[0]
    variances = np.array([points[span].var(0) for span in sets.spans()])
    residual = whole - variances.sum(1)
    # An axis that holds less than all the faint ones together is one of them.
    used = (variances > 2 * residual[:, None]) | (np.arange(AXES) == 0)
    faint = (residual <= config.faint_share * inside) & (sets.sizes >= config.few_rows)
    return (points * used[sets.on_host])[:, : used.sum(1).max()], faint


def damping(labels: Tensor, k: int, vectors: RowVectors, config: Config) -> np.ndarray:
    """Return factors (B, d) that bring huge columns down to the widest of the others.

    A transformer's hidden states have a few such. They spread far within the clusters in `labels`
    (n,), so they tell none apart, but they decide most distances.
    """
    work, (rows, real) = vectors.work, vectors.sample(_AXIS_ROWS)
    own = work.upload(labels[rows])[:, :, None].expand(-1, -1, vectors.d)
    offsets = vectors.at(rows) - vectors.moments(labels[None], k).means[0].gather(1, own)
    spreads = to_host(offsets.mul_(work.upload(real)[:, :, None]).square_().sum(1)) ** 0.5
    falling = -np.sort(-spreads)[:, : vectors.d // 10 + 1]
    before, after = falling[:, :-1], falling[:, 1:]
    steps = (before > config.huge_spread * after) & (after > ROUNDING**0.5 * falling[:, :1])
    widest = np.where(steps, after, np.inf).min(1, keepdims=True, initial=np.inf)
    return np.minimum(widest / spreads.clip(min=1e-30), 1)


def damped(vectors: RowVectors, factors: np.ndarray) -> np.ndarray:
    """Multiply the rows by their set's `factors`. Wide rows are folded, with random signs."""
    own, width = np.arange(vectors.d), min(vectors.d, _DAMPED_COLUMNS)
    basis = np.zeros((len(factors), width, vectors.d), np.float32)
    basis[:, own % width, own] = factors * np.random.default_rng(0).choice([-1, 1], vectors.d)
    return _along(vectors, basis)


def _along(vectors: RowVectors, basis: np.ndarray) -> np.ndarray:
    """Return each row's products (n, m) with its set's `basis` (B, m, d), on the host."""
    work, sets = vectors.work, vectors.sets
    axes = work.upload(basis, torch.float32)

    def along(points: Tensor, _: Index) -> Tensor:
        return products(points, axes, work).transpose(0, 1)

    own, row_bytes = (
        sets.padded(torch.arange(sets.n, device=sets.device), 0),
        4 * axes[..., 0].numel(),
    )
    tiles = work.with_large_tiles().slices(sets.width, 2 * row_bytes)
    found = np.concatenate([to_host(vectors.map(own[:, part], along, row_bytes)) for part in tiles])
    return found.swapaxes(0, 1)[np.arange(sets.width) < sets.sizes[:, None]]
