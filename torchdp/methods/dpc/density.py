"""The costly stages of `dpc`: the cutoff, the densities, the decision graph and the borders.

All take a space of distinct rows, and distances in its unit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.result import Record
from torchdp.neighbors.exact import exact_neighbors
from torchdp.peaks.denser import nearest_denser_on_host
from torchdp.peaks.links import strongest
from torchdp.space.base import Space
from torchdp.space.duplicates import Distinct, restricted

_SAMPLE_ROWS = 1500  # a million pairs
_ABOVE_TIES = 1 + 2**-10
_AGREEMENT = 2**-16  # far beyond the rounding of a float sum
_NEIGHBORS = 8  # nearly every row has a denser one among so many, and needs no further search


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DecisionGraph(Record):
    """All that choosing centers needs, on the host. It covers the m distinct rows.

    STClu's `Peaks` has the same density, delta and parent, but as tensors that stay on the device.
    """

    first: np.ndarray  # (m,) the first row of x that equals each
    inverse: np.ndarray  # (n,) each row's index among the m
    density: np.ndarray
    delta: np.ndarray
    parent: np.ndarray
    cutoff: float
    unit: float

    @property
    def gamma(self) -> np.ndarray:
        return self.density * self.delta

    def strongest(self, k: int) -> np.ndarray:
        """Return the `k` distinct rows of largest gamma, the densest first."""
        return strongest(torch.from_numpy(self.gamma), torch.from_numpy(self.parent), k).numpy()


def choose_cutoff(space: Space, fraction: float, rng: np.random.Generator) -> float:
    """Return a distance just above that within which `fraction` of the pairs lie.

    Just above, so that on a grid rounding does not decide which of the tied pairs are neighbors.
    """
    if space.n_rows > _SAMPLE_ROWS:
        space = restricted(space, np.sort(rng.choice(space.n_rows, _SAMPLE_ROWS, replace=False)))
    parts = []
    for rows, cols in space.tiles(upper=space.symmetric):
        tile = to_host(space.distances(rows, cols))
        if rows == cols:
            tile = np.triu(tile, 1) if space.symmetric else tile * ~np.eye(len(tile), dtype=bool)
        parts.append(tile[tile > 0])
    pairs = np.concatenate(parts)
    if not len(pairs):
        return 1.0
    rank = max(1, round(fraction * len(pairs))) - 1
    return float(np.partition(pairs, rank)[rank]) * _ABOVE_TIES


def decision_graph(space: Space, distinct: Distinct, cutoff: float, kernel: str) -> DecisionGraph:
    """Compute density (Eq. 1), delta and parent (Eq. 2)."""
    density = _densities(space, distinct.counts, cutoff, kernel)
    use_lists = space.symmetric and space.n_rows > _NEIGHBORS  # they take each pair once
    lists = exact_neighbors(space, _NEIGHBORS) if use_lists else None
    delta, parent = nearest_denser_on_host(space, density, lists)
    return DecisionGraph(
        first=distinct.first,
        inverse=distinct.inverse,
        density=density,
        delta=delta,
        parent=parent,
        cutoff=cutoff,
        unit=space.unit,
    )


def border_rows(space: Space, labels: np.ndarray, cutoff: float) -> np.ndarray:
    """Mark the rows that are closer than `cutoff` to a row of another cluster."""
    members = np.flatnonzero(labels >= 0)
    members = members[np.argsort(labels[members], kind="stable")]
    codes, work = labels[members], space.work
    index, on_device = work.upload(members), work.upload(codes)
    space = space.select(index, index)
    nearest = torch.full((len(members),), torch.inf, dtype=space.dtype, device=work.device)
    for rows, cols in space.tiles(1, "borders", upper=space.symmetric):
        if codes[min(rows.start, cols.start)] == codes[max(rows.stop, cols.stop) - 1]:
            continue  # the tile lies within one cluster
        tile = space.distances(rows, cols)
        tile.masked_fill_(on_device[rows, None] == on_device[cols], torch.inf)
        for part, axis in _reductions(space, rows, cols):
            nearest[part] = torch.minimum(nearest[part], tile.amin(axis))
        del tile
    border = np.zeros(len(labels), bool)
    border[members] = to_host(nearest).astype(np.float64) < cutoff
    return border


def _densities(space: Space, counts: np.ndarray, cutoff: float, kernel: str) -> np.ndarray:
    """Sum the kernel over all other rows, each distinct one weighted by its number of copies."""
    limits = torch.finfo(space.dtype)
    cutoff = min(max(cutoff, limits.tiny), limits.max)
    min_exponent = math.log(limits.tiny) + 8  # exp() is many times slower once it underflows
    sums = _KernelSums(space, counts)
    zero = torch.zeros((), dtype=space.dtype, device=space.work.device)
    for rows, cols in space.tiles(space.dtype.itemsize, "density", upper=space.symmetric):
        tile = space.distances(rows, cols)
        if kernel == "cutoff":
            tile.lt_(cutoff)
        else:
            tile.mul_(1 / cutoff)
            torch.addcmul(zero, tile, tile, value=-1, out=tile).clamp_(min=min_exponent).exp_()
        if rows == cols:
            tile.diagonal().zero_()
        sums.add(tile, rows, cols)
        del tile
    density = sums.total()
    density[density < 2 * counts.sum() * math.exp(min_exponent)] = 0
    return density + (counts - 1)


class _KernelSums:
    """Weighted sums of values from 0 to 1 that do not depend on how the table is cut into tiles.

    Otherwise rounding would rank the rows of equal density, which lattices have. The bits of
    ``1 + value`` are the value in fixed point, and integers add up alike in any order. Their sum
    wraps around, so a float sum tells how often. It is also used where a sum is too small for
    fixed point.
    """

    def __init__(self, space: Space, counts: np.ndarray) -> None:
        self._space, self._total, work = space, int(counts.sum()), space.work
        dtypes = space.dtype, torch.int32 if space.dtype == torch.float32 else torch.int64
        self._sums = [torch.zeros(len(counts), dtype=each, device=work.device) for each in dtypes]
        self._weights = [work.upload(counts, each) if counts.max() > 1 else None for each in dtypes]

    def add(self, tile: Tensor, rows: slice, cols: slice) -> None:
        """Add `tile`, and overwrite it."""
        for sums, weights in zip(self._sums, self._weights):
            if not sums.is_floating_point():
                tile = tile.add_(1).view(sums.dtype)
            for part, axis in _reductions(self._space, rows, cols):
                others = cols if axis else rows
                terms = tile if weights is None else tile * weights[others].unsqueeze(1 - axis)
                sums[part] += terms.sum(axis, dtype=sums.dtype)
                del terms

    def total(self) -> np.ndarray:
        approximate, bits = map(to_host, self._sums)
        step = float(np.finfo(approximate.dtype).eps)
        ones = np.ones(1, approximate.dtype).view(bits.dtype) * np.array([self._total], bits.dtype)
        exact, period = (bits - ones) * step, step * 2.0 ** (8 * bits.itemsize)
        exact += period * np.rint((approximate - exact) / period)
        return np.where(np.abs(exact - approximate) <= _AGREEMENT * approximate, exact, approximate)


def _reductions(space: Space, rows: slice, cols: slice) -> Iterator[tuple[slice, int]]:
    """Yield the rows that a tile adds to and the axis to reduce; by symmetry, its columns too."""
    yield rows, 1
    if space.symmetric and rows != cols:
        yield cols, 0
