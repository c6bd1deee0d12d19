"""Sending each item to one rank, and the answers back."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.distributed.group import Group
from torchdp.graph.sums import sum_by_label
from torchdp.space.base import take

_PIECE_BYTES = 2**22  # the most that a rank sends or receives at a time


class Route:
    """Item i goes to rank ``to[i]``. It is row ``rows[i]`` of what is sent, by default row i.

    Items arrive in the order of their senders' ranks, and from one sender in its own order.
    """

    def __init__(self, group: Group, to: Tensor, rows: Tensor | None = None) -> None:
        self._group, self._order = group, order_by_rank(to)
        self._picks = self._order if rows is None else take(rows, self._order)
        counts = sum_by_label(to.long(), None, group.size).cpu()[None]
        self._table = to_host(group.gather(counts, np.ones(group.size, np.int64)))

    def send(self, values: Tensor) -> Tensor:
        """Return the `values` of the items that arrive here."""
        return self._carry(values, self._picks, self._table)

    def send_narrow(self, values: Tensor) -> Tensor:
        """`send`, with small integers in few bytes."""
        dtype = self._group.narrowest(values, self._table.sum())
        return self.send(values.to(dtype)).to(values.dtype)

    def back(self, answers: Tensor) -> Tensor:
        """Given `answers` to the items that arrived, return those to this rank's items."""
        arrived = torch.arange(len(answers), device=answers.device)
        received = self._carry(answers, arrived, self._table.T)
        return torch.empty_like(received).index_copy_(0, self._order.to(answers.device), received)

    def senders(self) -> Tensor:
        """Return, on the host, the rank that each arriving item comes from."""
        return torch.from_numpy(
            np.arange(self._group.size).repeat(self._table[:, self._group.rank])
        )

    def _carry(self, values: Tensor, picks: Tensor, table: np.ndarray) -> Tensor:
        rank, row_bytes = self._group.rank, math.prod(values.shape[1:]) * values.itemsize
        most = int(max(table.sum(0).max(), table.sum(1).max()))
        pieces = -(-most * row_bytes // _PIECE_BYTES)
        if pieces <= 1:
            return self._group.exchange(take(values, picks), table)
        received = values.new_empty((int(table[:, rank].sum()), *values.shape[1:]))
        outgoing, incoming = (
            picks.split(table[rank].tolist()),
            received.split(table[:, rank].tolist()),
        )
        for at in range(pieces):
            low, high = table * at // pieces, table * (at + 1) // pieces
            some = torch.cat([run[a:b] for run, a, b in zip(outgoing, low[rank], high[rank])])
            piece = self._group.exchange(take(values, some), high - low)
            for run, a, b in zip(incoming, low[:, rank], high[:, rank]):
                run[a:b], piece = piece[: b - a], piece[b - a :]
        return received


def order_by_rank(ranks: Tensor) -> Tensor:
    """Return the stable order of `ranks`."""
    if ranks.is_cpu:  # NumPy sorts 16 bits in linear time
        return torch.from_numpy(np.argsort(ranks.short().numpy(), kind="stable"))
    return ranks.argsort(stable=True)
