"""STClu's decision graph: K-density and the nearest denser row (Wang and Song 2016, Eq. 3, 4)."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdp.core.result import Record
from torchdp.core.workspace import Workspace
from torchdp.graph.placement import Placement
from torchdp.neighbors.lists import Lists
from torchdp.peaks.denser import density_ranks, nearest_denser
from torchdp.space.base import Space
from torchdp.space.duplicates import RowGroups

_PARTS = 2**10  # of a row, in which weights are summed along a list


@dataclass(frozen=True, eq=False, kw_only=True)
class Peaks(Record):
    """One entry for each distinct row, in the space's unit."""

    density: Tensor  # (m,)
    delta: Tensor  # (m,)
    parent: Tensor  # (m,) int64, -1 for the densest
    ranks: Tensor  # (m,) int64, 0 for the densest
    weights: Tensor  # (m,) float32: how many rows each stands for
    first: Tensor  # (m,) the row of x at which each first appears
    inverse: Tensor  # (n,) the distinct row that each row of x equals

    @property
    def gamma(self) -> Tensor:
        return self.density * self.delta

    def by_density(self) -> Tensor:
        """Return the rows, the densest first."""
        rows = torch.arange(len(self.ranks), device=self.ranks.device)
        return torch.empty_like(rows).scatter_(0, self.ranks, rows)

    def densest(self, labels: Tensor, k: int, ranks: Tensor | None = None) -> Tensor:
        """Return the densest row of each of the `k` clusters in `labels`.

        Other `ranks` may add multiples of the number of rows, to put some rows last.
        """
        ranks = self.ranks if ranks is None else ranks
        best = labels.new_zeros(k).scatter_reduce_(0, labels, ranks, "amin", include_self=False)
        return self.by_density()[best % len(ranks)]


def find_peaks(
    space: Space,
    lists: Lists,
    groups: RowGroups,
    k: int,
    exact: bool,
    work: Workspace,
    placement: Placement | None = None,
) -> Peaks:
    """Build the decision graph, on the device of `work`, from the `lists` of the distinct rows.

    A row of weight w counts as w equal rows among another's `k` neighbors, and among its own.
    With a `placement`, the lists are those of the rows that are held here.
    """
    first, inverse, weights = (each.to(work.device) for each in groups)
    dtype = torch.float64 if work.on_cpu else space.dtype
    if len(first) == 1:
        density, ranks = weights.new_ones(1, dtype=dtype), torch.zeros_like(first)
        delta, parent = density - 1, ranks - 1
    else:
        placement = placement or Placement(len(first))
        density = k / _summed_distances(lists, placement, weights, k, dtype, work)
        ranks = density_ranks(density)
        delta, parent = nearest_denser(space, ranks, lists, exact=exact, placement=placement)
    return Peaks(
        density=density,
        delta=delta,
        parent=parent,
        ranks=ranks,
        weights=weights,
        first=first,
        inverse=inverse,
    )


def _summed_distances(
    lists: Lists, placement: Placement, weights: Tensor, k: int, dtype: torch.dtype, work: Workspace
) -> Tensor:
    def summed(parts: Tensor | None) -> Tensor:
        sums = weights.new_empty(len(lists.indices), dtype=dtype)
        own = sums if parts is None else placement.own(parts)
        for rows in work.slices(len(sums), 8 * k if parts is None else 56 * k):
            distances = lists.distances[rows, :k].to(work.device).to(dtype)
            if parts is not None:
                theirs = parts[lists.indices[rows, :k].to(work.device)]
                wanted = (k + 1) * _PARTS - own[rows, None] - theirs.cumsum(1).sub_(theirs)
                theirs[:, -1] = (k + 1) * _PARTS  # what a list of light rows lacks lies at its end
                distances = distances * wanted.clamp_(min=0).minimum(theirs) / _PARTS
            torch.sum(distances, 1, out=sums[rows])
        return placement.collect(sums)

    sums = summed(None)
    lightest, heaviest, least = torch.stack([*weights.aminmax(), sums.amin()]).tolist()
    if not lightest == heaviest == 1:
        sums = summed((weights.clamp(max=k + 1) * _PARTS).round_().long())
        least = float(sums.amin())
    if least:
        return sums
    # Over k copies would give infinite density. They share the way to the nearest other row.
    nearest, farthest = (
        placement.collect(lists.distances[:, at].to(work.device)) for at in (0, -1)
    )
    positive = torch.where(nearest > 0, nearest, farthest.masked_fill(farthest == 0, torch.inf))
    floor = positive.amin().nan_to_num_(posinf=1)
    return torch.where(sums > 0, sums, nearest.clamp(min=floor).to(dtype) / weights)
