"""Which rows' lists and edges this process holds."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.graph.edges import Edges
from torchdp.space.base import take


class Placement:
    """One process holds the lists of all `n` rows.

    A *table* has a line for each row that is held here, in rising order. Code that reaches other
    rows' lines only through these methods also runs across ranks, with a
    `torchdp.distributed.sharding.Sharding`.
    """

    holds_all = True

    def __init__(self, n: int) -> None:
        self.n = n

    def rows(self, device: torch.device) -> Tensor:
        """Return the rows that are held here."""
        return torch.arange(self.n, device=device)

    def own(self, values: Tensor) -> Tensor:
        """Given `values` for all rows, return the table of those."""
        return values

    def collect(self, table: Tensor) -> Tensor:
        """Return the lines of all rows."""
        return table

    def collect_links(self, links: Tensor) -> Tensor:
        """`collect` for a link from each row, where few lead to another."""
        return links

    def collect_marks(self, marks: Tensor) -> Tensor:
        """`collect` for a boolean for each row, where few are true."""
        return marks

    def lookup(self, rows: Tensor, table: Tensor) -> Tensor:
        """Return the lines of some `rows`, which are the same in every process."""
        return take(table, rows)

    def sample(self, table: Tensor, most: int) -> Tensor:
        """Of up to `most` rows at even steps, return the lines that are held here."""
        return table[:: -(-self.n // most)]

    def median(self, values: Tensor) -> Tensor:
        """Return the lower median of all processes' `values`, which are NaN or not negative."""
        return values.nanmedian()

    def largest(self, values: Tensor) -> Tensor:
        """Return the largest of all processes' `values`, which are not negative."""
        return values.amax()

    def fetch(self, rows: Tensor, *tables: Tensor) -> list[Tensor]:
        """Return each table's lines for `rows` of this process's own choice."""
        return [take(table, rows) for table in tables]

    def around(self, ends: Tensor, table: Tensor) -> Tensor:
        """Return values for all rows, which are their lines of `table` at least at the `ends`."""
        return table

    def merged(self, old: Tensor, new: Tensor) -> Tensor:
        """Return `old` (..., n) with the changes that each process made to its rows in `new`."""
        return new

    def select(self, rows: Tensor) -> tuple[Placement, Tensor]:
        """Return the placement of some `rows`, and the lines of those that are held here."""
        return Placement(len(rows)), rows

    def edges(self, ends: Tensor, weights: Tensor) -> Edges:
        """Return the edges from each row to its line of `ends`."""
        return Edges(self.rows(ends.device), ends, weights)
