"""What ``sample_weight=`` changes in k-means: the rows that count, and the clusters' means."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.space.base import evenly, take, true_indices
from torchdp.space.lloyd import Totals
from torchdp.space.points import CENTER_SAMPLE, Points
from torchdp.space.vectors import Vectors

_MIN_WEIGHT = 2.0**-120  # relative to the largest; it keeps a positive weight positive in float32
_UNIT_BITS = 8  # a cluster's unit of weight changes in steps of this many powers of two


def relative_weights(weights: np.ndarray) -> np.ndarray:
    """Scale positive `weights` to below 1 by a power of two, which is exact."""
    return np.ldexp(weights, -math.frexp(weights.max())[1]).clip(min=_MIN_WEIGHT)


def space_scaled_for(rows: Tensor, used: np.ndarray, work: Workspace, cosine: bool) -> Vectors:
    """Return the space of all `rows`, centered and scaled for the rows in the mask `used` alone.

    Rows of weight 0 may be padding far from the data, which would cost the others their digits.
    """
    index = torch.from_numpy(np.flatnonzero(used)).to(rows.device)
    bounds = take(rows, index[:1])
    for part in work.slices(len(index), 2 * rows[0].nbytes):
        tile = torch.cat([bounds, take(rows, index[part])])
        bounds = torch.stack([tile.amin(0), tile.amax(0)])
        del tile
    count = max(1, min(CENTER_SAMPLE, work.tile_bytes // (4 * rows[0].nbytes)))
    frame = Points(take(rows, evenly(index, count)), work, normalize=cosine, span=bounds).frame
    return Vectors(Points(rows, work, frame=frame))


class WeightedTotals(Totals):
    """Each cluster's weighted sum, total weight and number of rows.

    A cluster counts weight in its own unit, just above that of its heaviest row, so that light
    clusters keep their digits beside heavy ones. When a unit changes, the sums are taken anew.
    """

    def __init__(self, weights: np.ndarray, space: Vectors, labels: Tensor, k: int) -> None:
        """`weights` come from `relative_weights`, one for each row of `space`."""
        work = space.work
        self._space, self._host_weights = space, weights
        self._weights = work.upload(weights, torch.float64 if work.on_cpu else torch.float32)
        exponents = -(-np.frexp(weights)[1] // _UNIT_BITS) * _UNIT_BITS
        self._row_units = work.upload(np.ldexp(1.0, exponents), torch.float32)
        self._units = self._row_units.new_zeros(k)
        self._weight_scale = 1.0 if work.on_cpu else 2.0 ** (61 - space.n_rows.bit_length())
        dtype = torch.float64 if work.on_cpu else torch.int64
        self._total_weights = torch.zeros(k, dtype=dtype, device=work.device)
        self._labels = labels
        super().__init__(space, labels, k)

    def median(self, space: Vectors, values: Tensor) -> float:
        on_host = to_host(values)
        order = np.argsort(on_host)
        cumulative = self._host_weights[order].cumsum()
        return float(on_host[order[cumulative.searchsorted(cumulative[-1] / 2)]])

    def means(self) -> Tensor:
        sums, weights = self._sums, self._total_weights[:, None]
        if not sums.is_floating_point():
            sums, weights = sums.float().div_(self._scale), weights.float() / self._weight_scale
        return (sums / weights).float()

    def _resize(self, old: Tensor | None, new: Tensor) -> None:
        super()._resize(old, new)
        self._old_labels, self._labels = self._labels, new

    def _move(self, space: Vectors, old: Tensor | None, new: Tensor) -> bool:
        units = torch.zeros_like(self._units)
        units.scatter_reduce_(0, self._labels, self._row_units, "amax")
        if torch.equal(units, self._units):
            moved = true_indices(self._old_labels != self._labels, space.n_rows)
            self._add(moved, self._labels, 1)
            self._add(moved, self._old_labels, -1)
        else:
            self._units = units
            self._sums.zero_()
            self._total_weights.zero_()
            self._add(self._space.numbers(slice(0, self._space.n_rows)), self._labels, 1)
        return space.n_rows > 0

    def _add(self, index: Tensor, labels: Tensor, sign: int) -> None:
        """Add the rows at `index` to their clusters in `labels` (n,), or subtract them."""
        space, dtype = self._space, self._sums.dtype
        for part in space.work.slices(len(index), space.item_bytes + 12 * space.d + 64):
            rows = index[part]
            clusters = labels[rows]
            weights = self._weights[rows] / self._units[clusters]
            points = space.centered(rows).to(weights.dtype).mul_(weights[:, None] * self._scale)
            self._sums.index_add_(0, clusters, points.to(dtype), alpha=sign)
            weights = (weights * self._weight_scale).to(dtype)
            self._total_weights.index_add_(0, clusters, weights, alpha=sign)
            del points
