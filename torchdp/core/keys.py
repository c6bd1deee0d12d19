"""Sort keys: one int64 that holds a float32 value above an index.

For values that are not negative, integer order is order by value and then by index. So a minimum,
a sort or a ``scatter_reduce`` of keys has no ties, and gives one answer on every device.
"""

from __future__ import annotations

import torch
from torch import Tensor

#: The largest index that a key can hold.
MAX_INDEX = 2**31 - 1
_INDEX_BITS = 32


def pack(values: Tensor, indices: Tensor) -> Tensor:
    """Return the keys of float32 `values` and their `indices`."""
    return torch.add(indices.long(), values.view(torch.int32), alpha=1 << _INDEX_BITS)


def value_of(keys: Tensor) -> Tensor:
    return (keys >> _INDEX_BITS).to(torch.int32).view(torch.float32)


def index_of(keys: Tensor) -> Tensor:
    return keys & MAX_INDEX


def least(keys: Tensor, k: int) -> Tensor:
    """Return the `k` smallest of each row of `keys` (m, w), in order. Overwrites `keys`."""
    wide = keys.shape[1] > 4 * k
    if keys.device.type != "cpu":
        return keys.topk(k, dim=1, largest=False).values if wide else keys.sort(1).values[:, :k]
    values = keys.numpy()  # NumPy's vectorized sort is many times faster than torch's
    if wide:
        values.partition(k - 1, axis=1)
        values = values[:, :k]
    values.sort(axis=1)
    return keys[:, :k]
