"""``sample_weight=`` in `stclu`: a weight acts as that many equal rows."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchdp.core.result import Record
from torchdp.graph.sums import sum_by_label, sum_rows_by_key
from torchdp.space.base import Space, true_indices
from torchdp.space.duplicates import RowGroups, group_equal_rows, restricted
from torchdp.space.vectors import Vectors

_MAX_MEAN = 2.0**20  # sums of larger weights would leave the range of the fixed-point counts
_MIN_WEIGHT = 1e-12  # a positive weight stays positive in float32


@dataclass(frozen=True, eq=False, kw_only=True)
class SampleWeights(Record):
    """The caller's weights, times `scale`.

    The density counts whole rows, so weights whose mean is below 1, such as probabilities, are
    scaled up to that mean.
    """

    values: Tensor  # (n,) float32
    scale: float

    @classmethod
    def of(cls, weights: Tensor) -> SampleWeights:
        """Scale the checked float64 `weights`."""
        positive, largest = weights > 0, float(weights.amax())
        mean = float((weights[positive] / largest).mean()) * largest
        target = min(max(mean, 1), _MAX_MEAN)
        values = weights if target == mean else weights / mean * target
        return cls(values=values.clamp(min=_MIN_WEIGHT).float() * positive, scale=target / mean)

    def total(self) -> int:
        """Return the number of rows that the weights stand for."""
        return round(float(self.values.cpu().double().sum()))

    def groups(self, space: Space) -> RowGroups:
        """Group the equal rows of positive weight. The others are in group 0 until labelled."""
        kept = true_indices(self.values > 0)
        first, inverse, _ = group_equal_rows(restricted(space, kept))
        kept, values = kept.to(first.device), self.values.to(first.device)
        weights = sum_by_label(inverse, values[kept], len(first)).clamp_(min=_MIN_WEIGHT)
        inverse = first.new_zeros(len(values)).index_copy_(0, kept, inverse)
        return RowGroups(kept[first], inverse, weights)

    def means(self, space: Vectors, labels: Tensor, k: int) -> Tensor:
        """Return the weighted means (k, d) of the centered rows in each cluster of `labels`."""
        work = space.work
        labels, weights = work.upload(labels), work.upload(self.values)
        shares = weights / sum_by_label(labels, weights, k).clamp_(min=_MIN_WEIGHT)[labels]
        means = shares.new_zeros(k, space.d)
        for rows in work.slices(space.n_rows, space.centered_bytes + 16 * space.d + 32):
            found, sums = sum_rows_by_key(labels[rows], space.centered(rows) * shares[rows, None])
            means[found] += sums
        return means
