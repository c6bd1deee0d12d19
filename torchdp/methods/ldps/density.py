"""The costly stage of LDPS: kernel density and delta, for all bandwidths at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.neighbors.exact import exact_neighbors
from torchdp.neighbors.geodesic import GeodesicSpace
from torchdp.peaks.denser import nearest_denser_on_host
from torchdp.peaks.modes import prominences
from torchdp.space.base import Space
from torchdp.space.duplicates import Distinct, restricted
from torchdp.space.precomputed import Precomputed

_NEIGHBORS = 16  # nearly every row has a denser one among these, whatever the bandwidth
_STANDARD_ERRORS = 3.5
_ROWS_PER_FAR_ROW = 20  # a far group is set aside if it holds at most one in so many rows
_MIN_EXPONENT = -80.0  # below it exp gives subnormal numbers, which are slow and add nothing


class DecisionGraphs(NamedTuple):
    """A decision graph for each bandwidth, on the host."""

    density: np.ndarray  # (bandwidths, n), relative to the largest
    delta: np.ndarray  # (bandwidths, n), relative to the largest distance; inf for the densest
    distances: np.ndarray  # (n, K) to each row's nearest others, on the scale of delta
    indices: np.ndarray  # (n, K)
    far_rows: np.ndarray  # (n,) the rows that do not count towards the largest distance


def cache_distances(space: Space) -> Space:
    """Return `space` with all its distances stored, if they are costly and there is room."""
    work, n = space.work, space.n_rows
    cheap = not space.scores_are_exact or isinstance(space, (Precomputed, GeodesicSpace))
    if cheap or not work.reserve(n * n * space.dtype.itemsize):
        return space
    matrix = torch.empty(n, n, dtype=space.dtype, device=work.device)
    for rows, cols, tile, mirrored in _tiles(space, 0, "distances"):
        matrix[rows, cols] = tile
        if mirrored:
            matrix[cols, rows] = tile.T
    stored = Precomputed(matrix, work)
    stored.unit, stored.symmetric = space.unit, space.symmetric
    return stored


def decision_graphs(
    space: Space, distinct: Distinct, bandwidths: np.ndarray, power: int
) -> DecisionGraphs:
    """Compute Eqs. 6 and 7 of Li et al. (2016) on ``(distance / largest) ** power``.

    Among equal densities the lower index counts as denser, so a row's copies have the delta 0.
    Lone rows and tiny groups that alone make the largest distance twice what it would be do not
    count towards it, or one wild value would put all other rows within one bandwidth.
    """
    n, largest = space.n_rows, _largest_distance(space)
    if not largest:
        delta = np.where(np.arange(n), 0, np.full((len(bandwidths), 1), np.inf))
        no_neighbors = np.empty((n, 0)), np.empty((n, 0), np.int64)
        return DecisionGraphs(np.ones_like(delta), delta, *no_neighbors, np.zeros(n, bool))
    lists = exact_neighbors(space, min(_NEIGHBORS, n - 1))
    column = min(max(n // _ROWS_PER_FAR_ROW, 1), _NEIGHBORS) - 1
    largest, far_rows = _exclude_far_rows(space, to_host(lists.distances[:, column]), largest)
    capped = distinct.capped_counts() / distinct.counts
    weights = capped[distinct.inverse] if capped.min() < 1 else None
    others = _kernel_sums(space, largest, bandwidths, power, weights)
    others = others[:, distinct.first[distinct.inverse]]
    delta = np.empty_like(others)
    for at, sums in enumerate(others):
        distances, parent = nearest_denser_on_host(space, sums, lists)
        delta[at] = np.where(parent < 0, np.inf, (distances / largest) ** power)
    near = (to_host(lists.distances).astype(np.float64) / largest) ** power
    density = (1 + others) / (1 + others.max(1, keepdims=True))
    return DecisionGraphs(density, delta, near, to_host(lists.indices), far_rows)


def has_valley(graphs: DecisionGraphs, bandwidths: np.ndarray) -> bool:
    """Whether at any bandwidth a second peak stands out by more than chance."""
    return bool(graphs.indices.size) and any(
        np.sort(prominences(density, graphs.distances, graphs.indices, 2**0.5 * bandwidth))[-2]
        > _STANDARD_ERRORS
        for density, bandwidth in zip(graphs.density, bandwidths.tolist())
    )


def _largest_distance(space: Space) -> float:
    largest = torch.zeros((), dtype=space.dtype, device=space.work.device)
    for _, _, tile, _ in _tiles(space, 0, "largest distance"):
        largest = torch.maximum(largest, tile.amax())
    return float(largest)


def _exclude_far_rows(
    space: Space, knn_distance: np.ndarray, largest: float
) -> tuple[float, np.ndarray]:
    """Return the largest distance without the rows of a very long `knn_distance`, and those."""
    far_rows = np.zeros(len(knn_distance), bool)
    while 0 < 2 * np.count_nonzero(far := knn_distance > largest / 4) < len(knn_distance):
        smaller = _largest_distance(restricted(space, np.flatnonzero(~far)))
        if not 0 < smaller < largest / 2:
            break
        largest, far_rows = smaller, far
    return largest, far_rows


def _kernel_sums(
    space: Space, largest: float, bandwidths: np.ndarray, power: int, weights: np.ndarray | None
) -> np.ndarray:
    """Sum the kernel over each row's others. Its own term, 1, would swamp small sums."""
    sums = torch.zeros(len(bandwidths), space.n_rows, dtype=torch.float32, device=space.work.device)
    on_device = None if weights is None else space.work.upload(weights, torch.float32)
    for rows, cols, tile, mirrored in _tiles(space, 8, "density"):
        squares = tile.div_(largest).float().pow_(2 * power)
        squares.diagonal(rows.start - cols.start).fill_(torch.inf)
        kernel = torch.empty_like(squares)
        for at, bandwidth in enumerate(bandwidths.tolist()):
            torch.mul(squares, -0.5 / bandwidth**2, out=kernel).clamp_(min=_MIN_EXPONENT).exp_()
            if on_device is not None:  # by both sides' weights; a row's own is taken out below
                kernel.mul_(on_device[cols]).mul_(on_device[rows, None])
            sums[at, rows] += kernel.sum(1)
            if mirrored:
                sums[at, cols] += kernel.sum(0)
        del tile, squares, kernel
    others = to_host(sums).astype(np.float64)
    return others if weights is None else others / weights + (weights - 1)


def _tiles(
    space: Space, pair_bytes: int, stage: str
) -> Iterator[tuple[slice, slice, Tensor, bool]]:
    """Yield rows, columns, their distances, and whether these serve for the transpose as well."""
    pair_bytes += space.dtype.itemsize  # the caller still holds the last tile
    row_blocks, col_blocks = space.blocks(pair_bytes)
    upper = space.symmetric and row_blocks == col_blocks
    for rows, cols in space.tiles(pair_bytes, stage, upper=upper):
        yield rows, cols, space.distances(rows, cols), upper and rows != cols
