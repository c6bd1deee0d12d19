"""Tables with a line for each row, of which each rank holds those of its own rows."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.distributed.group import Group
from torchdp.distributed.routes import Route, order_by_rank
from torchdp.distributed.shards import Split
from torchdp.graph.placement import Placement
from torchdp.graph.sums import sum_by_label
from torchdp.space.base import take, true_indices


class Sharding(Placement):
    """Row i is held by rank ``holders[i]``, an int16. All ranks call the methods in step."""

    def __init__(self, group: Group, holders: Tensor) -> None:
        super().__init__(len(holders))
        self.group, self.holders = group, holders
        self.counts = to_host(sum_by_label(holders.long(), None, group.size))
        self._rows = true_indices(holders == group.rank)

    @classmethod
    def of(cls, split: Split) -> Sharding:
        return cls(split.group, torch.from_numpy(split.holders()))

    def rows(self, device: torch.device) -> Tensor:
        return self._rows.to(device)

    def own(self, values: Tensor) -> Tensor:
        return take(values, self._rows)

    def collect(self, table: Tensor) -> Tensor:
        gathered = self.group.gather(table.to(self.group.narrowest(table)), self.counts)
        order = order_by_rank(self.holders.to(table.device))
        return torch.empty_like(gathered).index_copy_(0, order, gathered).to(table.dtype)

    def lookup(self, rows: Tensor, table: Tensor) -> Tensor:
        some, lines = self.select(rows)
        return some.collect(take(table, lines))

    def sample(self, table: Tensor, most: int) -> Tensor:
        return self.lookup(torch.arange(0, self.n, -(-self.n // most)), table)

    def fetch(self, rows: Tensor, *tables: Tensor) -> list[Tensor]:
        route = Route(self.group, take(self.holders, rows))
        lines = self.lines(route.send(rows.int()))
        return [route.back(take(table, lines)) for table in tables]

    def select(self, rows: Tensor) -> tuple[Sharding, Tensor]:
        some = Sharding(self.group, take(self.holders, rows))
        return some, self.lines(some.own(rows))

    def lines(self, rows: Tensor) -> Tensor:
        """Return where some `rows` that are held here stand in a table."""
        return torch.searchsorted(self.rows(rows.device), rows.long())
