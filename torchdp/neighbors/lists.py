"""Neighbor lists, and the order that makes them the same on every device."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.core.keys import index_of, least, pack, value_of


class Lists(NamedTuple):
    """Each row's neighbors, nearest first and the lower index first among equals."""

    distances: Tensor  # (n, k), in the space's unit
    indices: Tensor  # (n, k) int64

    @classmethod
    def empty(cls, n: int, k: int, dtype: torch.dtype, device: torch.device) -> Lists:
        distances = torch.empty(n, k, dtype=dtype, device=device)
        return cls(distances, torch.empty_like(distances, dtype=torch.int64))

    def put(self, rows: slice | Tensor, lists: Lists) -> None:
        """Store `lists`, from any device, as those of `rows`."""
        for stored, new in zip(self, lists):
            if isinstance(rows, slice):
                stored[rows] = new
            else:
                stored.index_copy_(0, rows.to(stored.device), new.to(stored.device, stored.dtype))


def ordered(distances: Tensor, indices: Tensor, k: int) -> Lists:
    """Keep each row's first `k` candidates by distance, then by index."""
    if distances.dtype == torch.float32:
        keys = least(pack(distances.clamp(min=0), indices), k)  # below zero is rounding
        return Lists(value_of(keys), index_of(keys))
    indices, order = indices.expand_as(distances).sort(dim=1)
    distances, order = distances.gather(1, order).sort(dim=1, stable=True)
    return Lists(distances[:, :k], indices.gather(1, order[:, :k]))


def joined(parts: list[Lists]) -> Lists:
    """Return the lists of all `parts`, one below the other."""
    return parts[0] if len(parts) == 1 else Lists(*map(torch.cat, zip(*parts)))


def without_self(lists: Lists, own: Tensor) -> Lists:
    """Drop from each list the index `own` (n,), or its last entry if copies crowded that out."""
    past = (lists.indices[:, :-1] == own[:, None]).cumsum(1, dtype=torch.int32) > 0
    return Lists(*(torch.where(past, each[:, 1:], each[:, :-1]) for each in lists))
