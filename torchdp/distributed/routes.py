"""Sending each item to one rank, and the answers back."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdp.distributed.group import Group
from torchdp.distributed.packing import bytes_needed, narrowed, row_bytes
from torchdp.graph.sums import sum_by_label
from torchdp.space.base import take

_PIECE_BYTES = 2**22  # the most that a rank sends or receives at a time


class Route:
    """Item i goes to rank ``to[i]``. It is row ``rows[i]`` of what is sent, by default row i.

    Items arrive in the order of their senders' ranks, and from one sender in its own order. While
    the ranks compare their counts, they also find the largest of each of their `notes`.
    """

    def __init__(
        self, group: Group, to: Tensor, rows: Tensor | None = None, *, notes: Sequence[int] = ()
    ) -> None:
        self._group, self._order = group, order_by_rank(to)
        self._picks = self._order if rows is None else take(rows, self._order)
        told = group.tell([*count_by_rank(to, group.size).tolist(), *notes])
        self._table, self.notes = told[:, : group.size], told[:, group.size :].max(0)

    def send(self, *tables: Tensor) -> list[Tensor]:
        """Return each table's lines for the items that arrive here."""
        return self._carry(tables, self._picks, self._table)

    def back(self, *answers: Tensor) -> list[Tensor]:
        """Given `answers` to the items that arrived, return those to this rank's items."""
        arrived = torch.arange(len(answers[0]), device=answers[0].device)
        return [
            torch.empty_like(each).index_copy_(0, self._order.to(each.device), each)
            for each in self._carry(answers, arrived, self._table.T)
        ]

    def senders(self) -> Tensor:
        """Return, on the host, the rank that each arriving item comes from."""
        return torch.from_numpy(
            np.arange(self._group.size).repeat(self._table[:, self._group.rank])
        )

    def _carry(self, tables: Sequence[Tensor], picks: Tensor, counts: np.ndarray) -> list[Tensor]:
        rank, most = self._group.rank, int(max(counts.sum(0).max(), counts.sum(1).max()))
        pieces = -(-most * sum(map(row_bytes, tables)) // _PIECE_BYTES)
        if pieces <= 1:
            return self._group.exchange_all([take(each, picks) for each in tables], counts)
        outgoing, incoming = picks.split(counts[rank].tolist()), counts[:, rank].tolist()
        received = [each.new_empty((sum(incoming), *each.shape[1:])) for each in tables]
        for at in range(pieces):
            low, high = counts * at // pieces, counts * (at + 1) // pieces
            some = torch.cat([run[a:b] for run, a, b in zip(outgoing, low[rank], high[rank])])
            arrived = self._group.exchange_all([take(each, some) for each in tables], high - low)
            for whole, piece in zip(received, arrived):
                for run, a, b in zip(whole.split(incoming), low[:, rank], high[:, rank]):
                    run[a:b], piece = piece[: b - a], piece[b - a :]
        return received


def deliver(group: Group, to: Tensor, *tables: Tensor) -> list[Tensor]:
    """Send line i of the `tables` to rank ``to[i]``, with small integers in few bytes."""
    route = Route(group, to, notes=[bytes_needed(each) for each in tables])
    arrived = route.send(*map(narrowed, tables, route.notes))
    return [new.to(old.dtype) for new, old in zip(arrived, tables)]


def count_by_rank(ranks: Tensor, size: int) -> np.ndarray:
    """Return how often each of `size` ranks is named."""
    if ranks.is_cpu:
        return ranks.bincount(minlength=size).numpy()
    return sum_by_label(ranks.long(), None, size).cpu().numpy()


def order_by_rank(ranks: Tensor) -> Tensor:
    """Return the stable order of `ranks`."""
    if ranks.is_cpu:  # NumPy sorts 16 bits in linear time
        return torch.from_numpy(np.argsort(ranks.short().numpy(), kind="stable"))
    return ranks.argsort(stable=True)
