"""Sums by group that come out the same in every run: none adds floats with atomics."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.space.base import take, true_indices


def sum_by_label(labels: Tensor, values: Tensor | None, count: int) -> Tensor:
    """Sum `values` (n,) over the `count` groups of each labelling in `labels` (..., n).

    Without `values`, count the rows. Integers give int64. A device adds floats in fixed point.
    """
    if values is None:
        return labels.new_zeros(*labels.shape[:-1], count).scatter_(-1, labels, 1, reduce="add")
    if not values.is_floating_point():
        sums = labels.new_zeros(*labels.shape[:-1], count)
        return sums.scatter_add_(-1, labels, values.long().expand_as(labels))
    if labels.is_cpu:
        sums = torch.zeros(*labels.shape[:-1], count, dtype=torch.float64)
        return sums.scatter_add_(-1, labels, values.double().expand_as(labels)).to(values.dtype)
    steps, unit = fixed_point(values)
    return sum_by_label(labels, steps, count) * unit


def medians_by_label(labels: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the upper median of the `values` in each group, on the host. They have `sizes`."""
    middles = sizes.cumsum() - (sizes + 1) // 2
    return values[np.lexsort((values, labels))][middles.clip(max=len(values) - 1)]


def fixed_point(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return `values` (..., n) as whole multiples of a unit, and that. No sum of n overflows."""
    exponent = values.abs().amax().log2_().ceil_().clamp_(min=-60)
    unit = exponent.sub_(61 - values.shape[-1].bit_length()).exp2_()
    return (values / unit).long(), unit


def sum_by_key(keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct `keys` (m,), rising, and the sum of the integer `values` of each.

    Neither may be negative. Overwrites `keys`.
    """
    if keys.is_cpu and len(keys):
        bits = int(values.amax()).bit_length()
        if int(keys.amax()).bit_length() + bits < 63:  # NumPy sorts plain numbers much sooner
            packed = keys.numpy()
            packed <<= bits
            packed |= values.numpy()
            packed.sort()
            narrow = packed.astype(np.min_scalar_type(2**bits - 1))
            narrow &= 2**bits - 1
            packed >>= bits
            starts = _run_starts(keys)
            sums = np.add.reduceat(narrow, starts.numpy(), dtype=np.int64)
            return take(keys, starts), torch.from_numpy(sums)
    keys, inverse = keys.unique(return_inverse=True)
    return keys, sum_by_label(inverse, values, len(keys))


def sum_rows_by_key(keys: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    """As `sum_by_key`, for the rows of a float `table` (m, w). Each sum is taken in order."""
    keys, order = keys.sort(stable=True)
    starts = _run_starts(keys)
    return take(keys, starts), torch.nn.functional.embedding_bag(order, table, starts, mode="sum")


class Pooling(NamedTuple):
    """The weighted means of some items over many groups. An item may be in several."""

    members: Tensor
    starts: Tensor
    shares: Tensor
    sizes: Tensor  # (count,) the summed sizes of each group's items

    @classmethod
    def of(cls, groups: Tensor, sizes: Tensor, count: int) -> Pooling:
        """Item i, of ``sizes[i]``, is in the groups ``groups[:, i]``, of `count` in all."""
        owners, order = groups.flatten().sort(stable=True)
        members = order.remainder_(len(sizes))
        starts = torch.searchsorted(owners, torch.arange(count, device=owners.device))
        own = take(sizes, members)
        totals = sum_by_label(owners, own, count)
        return cls(members, starts, own.float() / take(totals, owners).clamp_(min=1), totals)

    def means(self, table: Tensor) -> Tensor:
        """Return each group's mean (count, w) of the items' rows in `table`."""
        return torch.nn.functional.embedding_bag(
            self.members, table, self.starts, mode="sum", per_sample_weights=self.shares
        )


def leading(groups: Tensor, values: Tensor, n_groups: int, count: int) -> Tensor:
    """Return (n_groups, count): the indices of each group's largest `values`, padded with -1."""
    order = values.argsort(descending=True, stable=True)
    order = take(order, take(groups, order).argsort(stable=True))
    sizes = sum_by_label(groups, None, n_groups)[:, None]
    steps = torch.arange(count, device=groups.device)
    positions = (sizes.cumsum(0) - sizes + steps).masked_fill_(steps >= sizes, len(order))
    return torch.cat([order, order.new_full((1,), -1)]).take(positions)


def _run_starts(keys: Tensor) -> Tensor:
    first = torch.ones_like(keys[:1], dtype=torch.bool)
    return true_indices(torch.cat([first, keys[1:] != keys[:-1]]))
