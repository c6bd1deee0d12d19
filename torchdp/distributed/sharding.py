"""Tables with a line for each row, and edges, of which each rank holds those of its own rows."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.distributed.group import Group
from torchdp.distributed.routes import Route, count_by_rank, deliver, order_by_rank
from torchdp.distributed.split import Split
from torchdp.graph.edges import Edges
from torchdp.graph.placement import Placement
from torchdp.graph.sets import Sets
from torchdp.space.base import take, true_indices


class Sharding(Placement):
    """Row i is held by rank ``holders[i]``, an int16. All ranks call the methods in step."""

    holds_all = False

    def __init__(self, group: Group, holders: Tensor) -> None:
        super().__init__(len(holders))
        self.group, self.holders = group, holders
        self.counts = count_by_rank(holders, group.size)
        self._rows = true_indices(holders == group.rank)

    @classmethod
    def of(cls, split: Split) -> Sharding:
        return cls(split.group, torch.from_numpy(split.holders()))

    @classmethod
    def in_turn(cls, group: Group, n: int) -> Sharding:
        return cls(group, (torch.arange(n) % group.size).short())

    def rows(self, device: torch.device) -> Tensor:
        return self._rows.to(device)

    def own(self, values: Tensor) -> Tensor:
        return take(values, self._rows)

    def collect(self, table: Tensor) -> Tensor:
        return self.collect_narrow(table).to(table.dtype)

    def collect_narrow(self, table: Tensor) -> Tensor:
        """`collect`, but small integers keep the few bytes in which they travel."""
        gathered = self.group.gather(self.group.narrowed(table, self.counts.max()), self.counts)
        order = order_by_rank(self.holders.to(table.device))
        return torch.empty_like(gathered).index_copy_(0, order, gathered)

    def collect_links(self, links: Tensor) -> Tensor:
        rows = self.rows(links.device)
        others = true_indices(links != rows)
        changes = self.group.gather_all(take(rows, others), take(links, others))
        return torch.arange(self.n, device=links.device).index_copy_(0, *changes)

    def collect_marks(self, marks: Tensor) -> Tensor:
        (marked,) = self.group.gather_all(take(self.rows(marks.device), true_indices(marks)))
        return marks.new_zeros(self.n).index_fill_(0, marked, True)

    def lookup(self, rows: Tensor, table: Tensor) -> Tensor:
        some, lines = self.select(rows)
        return some.collect(take(table, lines))

    def sample(self, table: Tensor, most: int) -> Tensor:
        return take(table, true_indices(self._rows % -(-self.n // most) == 0))

    def median(self, values: Tensor) -> Tensor:
        """Find the median's bytes one by one, from the ranks' counts of each byte's values."""
        whole = {4: torch.int32, 8: torch.int64}[values.itemsize]
        keys = values.cpu()[~values.isnan().cpu()].clamp_(min=0).abs_().view(whole).long()
        position, found = None, 0
        for shift in range(8 * values.itemsize - 8, -1, -8):
            digits = keys >> shift & 255
            counts = self.group.sum(digits.bincount(minlength=256))
            if not counts.any():
                return values.new_full((), torch.nan)
            position = (int(counts.sum()) - 1) // 2 if position is None else position
            digit = int((counts.cumsum(0) <= position).sum())
            position, found = position - int(counts[:digit].sum()), found | digit << shift
            keys = keys[digits == digit]
        return torch.tensor(found, dtype=whole).view(values.dtype).to(values.device)

    def largest(self, values: Tensor) -> Tensor:
        return self.group.max(torch.cat([values, values.new_zeros(1)]).amax(0, True))[0]

    def fetch(self, rows: Tensor, *tables: Tensor) -> list[Tensor]:
        route = Route(self.group, take(self.holders, rows))
        lines = self.lines(*route.send(rows.int()))
        return route.back(*(take(table, lines) for table in tables))

    def around(self, ends: Tensor, table: Tensor) -> Tensor:
        rows = true_indices(self.listed(ends))
        return table.new_zeros(self.n).index_copy_(0, rows, *self.fetch(rows, table))

    def merged(self, old: Tensor, new: Tensor) -> Tensor:
        positions = true_indices(old != new)
        return self.changed(old, positions, new.take(positions))

    def changed(self, old: Tensor, positions: Tensor, values: Tensor) -> Tensor:
        """Return `old` with every rank's `values` at its flat `positions`."""
        return old.flatten().index_copy(0, *self.group.gather_all(positions, values)).view_as(old)

    def edges(self, ends: Tensor, weights: Tensor) -> Edges:
        return ShardedEdges(Edges(self.rows(ends.device), ends, weights), self)

    def select(self, rows: Tensor) -> tuple[Sharding, Tensor]:
        some = Sharding(self.group, take(self.holders, rows))
        return some, self.lines(some.own(rows))

    def own_sums(self, sums: Tensor) -> Tensor:
        """Add up all ranks' `sums` (c, n) for the rows held here. Overwrites `sums`.

        Only those travel that are not zero, which edges between two ranks' rows give.
        """
        rows = self.rows(sums.device)
        own = sums[:, rows]
        positions = true_indices(sums.index_fill_(1, rows, 0) != 0)
        to = take(self.holders, positions % self.n)
        positions, values = deliver(self.group, to, positions, sums.take(positions))
        lines = self.lines(positions % self.n).add_(positions // self.n, alpha=len(rows))
        return own.flatten().index_add_(0, lines, values).view(own.shape)

    def listed(self, ends: Tensor) -> Tensor:
        """Mark the rows (n,) that `ends` (m, w) name."""
        marks = torch.zeros(self.n, dtype=torch.bool, device=ends.device)
        for column in ends.T:
            marks.index_fill_(0, column.long(), True)
        return marks

    def lines(self, rows: Tensor) -> Tensor:
        """Return where some `rows` that are held here stand in a table."""
        return torch.searchsorted(self.rows(rows.device), rows.long())


class ShardedEdges(Edges):
    """This rank's part of the edges: those that start at the nodes which it holds.

    The methods that return sums or links are collective, and speak of all edges. Weights are
    integers, so the ranks' sums add up exactly. See also the twins in `torchdp.distributed.graph`.
    """

    sharding: Sharding
    _degrees: Tensor | None = None  # they travel once, and stay as narrow as they came

    def __new__(cls, own: Edges, sharding: Sharding) -> ShardedEdges:
        edges = super().__new__(cls, *own)
        edges.sharding = sharding
        return edges

    @property
    def own(self) -> Edges:
        """This rank's part, as edges of one process."""
        return Edges(*self)

    def to(self, device: torch.device) -> ShardedEdges:
        return ShardedEdges(self.own.to(device), self.sharding)

    def is_empty(self) -> bool:
        return not self.sharding.group.counts(len(self.starts)).any()

    def degrees(self, n: int, work: Workspace) -> Tensor:
        if self._degrees is None:
            own = self.sharding.own_sums(self.own.degrees(n, work)[None])[0]
            self._degrees = self.sharding.collect_narrow(own)
        return self._degrees

    def crossing(self, labels: Tensor, work: Workspace) -> Tensor:
        sums = self.sharding.own_sums(self.own.crossing(labels, work))
        return self.sharding.collect(sums.T).T.contiguous()

    def cut_weights(self, labels: Tensor, k: int, sets: Sets, work: Workspace) -> Tensor:
        return self.sharding.group.sum(self.own.cut_weights(labels, k, sets, work))

    def best_links(self, volumes: Tensor, work: Workspace) -> Tensor:
        return self.sharding.group.max(self.own.best_links(volumes, work))
