"""The batch axis: sets of rows that stand one after another, and that no edge joins."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.sums import sum_by_label
from torchdp.space.base import evenly


class Sets:
    """B runs of items, such as rows or basins, of the `sizes` (B,).

    A value for each item has the shape (..., n), and one for each cluster (..., B, k). Labels count
    from 0 within each set. A single set costs no table, and serves tensors on any device.
    """

    def __init__(self, sizes: np.ndarray, device: torch.device) -> None:
        self.sizes, self.device = np.asarray(sizes, np.int64), device
        self.count, self.n, self.width = len(sizes), int(sizes.sum()), int(sizes.max())
        self.starts = self.sizes.cumsum() - self.sizes

    @classmethod
    def one(cls, n: int, device: torch.device) -> Sets:
        return cls(np.array([n]), device)

    @cached_property
    def on_host(self) -> np.ndarray:
        """Each item's set."""
        return np.arange(self.count).repeat(self.sizes)

    @cached_property
    def of_item(self) -> Tensor:
        """The same, on the device."""
        if self.count == 1:
            return torch.zeros(1, dtype=torch.int64, device=self.device).expand(self.n)
        return torch.from_numpy(self.on_host).to(self.device)

    @cached_property
    def first(self) -> Tensor:
        """The first item of each item's set."""
        return self.each(self.starts)

    @cached_property
    def slots(self) -> Tensor:
        """Each item's place in a flat table (B, width)."""
        return self.offset(torch.arange(self.n, device=self.device) - self.first, self.width)

    def spans(self) -> list[slice]:
        return [slice(start, start + size) for start, size in zip(self.starts, self.sizes)]

    def tensor(self, values: np.ndarray) -> Tensor:
        """Put host values on the device, floats as float32. A single one needs no upload."""
        host = torch.from_numpy(np.array(values))
        host = host.float() if host.is_floating_point() else host
        if host.numel() != 1:
            return host.to(self.device)
        return torch.full(host.shape, host.item(), dtype=host.dtype, device=self.device)

    def each(self, values: Tensor | np.ndarray) -> Tensor:
        """Give each item its set's entry in `values` (..., B). One set's is left to broadcast."""
        values = values if isinstance(values, Tensor) else self.tensor(values)
        return values if self.count == 1 else values.index_select(-1, self.of_item)

    def offset(self, labels: Tensor, k: int) -> Tensor:
        """Number the clusters in `labels` (..., n) through all sets, `k` to a set."""
        return labels if self.count == 1 else torch.add(labels, self.of_item, alpha=k)

    def by_label(self, labels: Tensor, values: Tensor | None, k: int) -> Tensor:
        """Sum `values` (..., n), or count the items, in each cluster (..., B, k)."""
        sums = sum_by_label(self.offset(labels, k), values, self.count * k)
        return sums.unflatten(-1, (self.count, k))

    def at_label(self, values: Tensor, labels: Tensor) -> Tensor:
        """Give each item its cluster's entry in `values` (..., B, k)."""
        return values.flatten(-2).gather(-1, self.offset(labels, values.shape[-1]))

    def sums(self, values: Tensor) -> Tensor:
        """Sum integer or boolean `values` (..., n) in each set."""
        if self.count == 1:
            return values.sum(-1, keepdim=True)
        return sum_by_label(self.of_item.expand_as(values), values, self.count)

    def padded(self, values: Tensor, fill: float) -> Tensor:
        """Return `values` (n, ...) as a table (B, width, ...)."""
        if self.count == 1:
            return values[None]
        table = values.new_full((self.count * self.width, *values.shape[1:]), fill)
        return table.index_copy_(0, self.slots, values).unflatten(0, (self.count, self.width))

    def median(self, values: Tensor) -> Tensor:
        """Return each set's lower median (B,) of the `values` (n, ...) that are not NaN."""
        if self.count == 1:
            return values.nanmedian()[None]
        table = self.padded(values, torch.nan).flatten(1)
        middle = (table == table).sum(1, True).sub_(1).clamp_(min=0) // 2
        return table.sort(1).values.gather(1, middle)[:, 0]  # NaN is sorted last

    def order(self, values: Tensor, descending: bool = False) -> Tensor:
        """Return the items set by set, and within each by their `values` (n,)."""
        order = values.argsort(descending=descending, stable=True)
        return order if self.count == 1 else order[self.of_item[order].argsort(stable=True)]

    def evenly(self, order: Tensor, most: int) -> tuple[Tensor, Tensor]:
        """Pick up to `most` of each set's items in `order` (n,), at even steps.

        Returns the picks (B, s), and which of them are no padding.
        """
        if self.count == 1:
            picks = evenly(order, most)[None]
            return picks, torch.ones_like(picks, dtype=torch.bool)
        steps = torch.arange(min(self.width, most), device=order.device)
        starts, last = self.tensor(np.stack([self.starts, self.sizes - 1]))[:, :, None]
        used = last.clamp(max=most - 1)
        return order[steps.minimum(used) * last // used.clamp(min=1) + starts], steps <= used

    def renumbered(self, labels: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Close the gaps in `labels` (..., n), all below `k`. Also count the clusters (..., B)."""
        places = self.offset(labels, k)
        used = labels.new_zeros(*labels.shape[:-1], self.count * k).scatter_(-1, places, 1)
        used = used.unflatten(-1, (self.count, k)).cumsum(-1)
        return used.flatten(-2).gather(-1, places).sub_(1), used[..., -1]

    def among(self, marks: Tensor) -> Sets:
        """Return the sets of the marked items."""
        return Sets(to_host(self.sums(marks)), self.device)
