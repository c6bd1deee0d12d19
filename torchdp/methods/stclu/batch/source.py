"""The core's source for many small sets, which hold all their distances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdp.core import keys
from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.graph.neighborhoods import Neighborhoods
from torchdp.graph.placement import Placement
from torchdp.graph.sets import Sets
from torchdp.methods.stclu.axes import AXES, RESIDUAL_ROWS, residual_share
from torchdp.methods.stclu.batch.distances import measure
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.rows import Source
from torchdp.methods.stclu.vectors import Moments, RowVectors, products
from torchdp.peaks.decision import Peaks
from torchdp.space.landmarks import landmarks_of
from torchdp.space.means import RowFunction

_FAR = 2.0**100  # beyond all squared distances


@dataclass
class DenseSource(Source):
    """Each set's rows come first in its tables. What lies beyond them is finite."""

    points: Tensor  # (B, width, d)
    squares: Tensor  # (B, width, width)
    sets: Sets
    work: Workspace

    @classmethod
    def at(
        cls, points: Tensor, squares: Tensor, slots: Tensor, sets: Sets, work: Workspace
    ) -> DenseSource:
        """Take the rows at these flat `slots` of larger tables."""
        slots, (count, width, _) = sets.padded(slots, 0), points.shape
        if (sets.count, sets.n) == (count, count * width):
            return cls(points, squares, sets, work)
        lines = squares.flatten(0, 1).index_select(0, slots.flatten()).view(*slots.shape, width)
        squares = lines.gather(2, (slots % width)[:, None].expand(-1, sets.width, -1))
        return cls(points.flatten(0, 1)[slots], squares, sets, work)

    def among(self, rows: Tensor, sets: Sets, ids: np.ndarray) -> DenseSource:
        return self.at(self.points, self.squares, self.sets.slots[rows], sets, self.work)

    def of_points(self, points: np.ndarray, sets: Sets) -> DenseSource:
        rows = sets.padded(self.work.upload(points, torch.float32), 0)
        tile = measure(rows, _real(sets), False, self.work)
        return DenseSource(tile.points, tile.squares, sets, self.work)

    def search(self, counts: np.ndarray) -> Neighborhoods:
        sets, width = self.sets, int(counts.max())
        own = torch.arange(sets.n, device=sets.device)
        table = self._lines.clone().scatter_(1, (own - sets.first)[:, None], _FAR)
        table = table.view(torch.int32).long()  # as `keys.pack`, with one table less
        nearest = keys.least(torch.add(own[: sets.width], table, alpha=2**32, out=table), width)
        ranks, last = own[:width], sets.each(counts - 1)[:, None]
        nearest = nearest.gather(1, ranks.minimum(last).expand(sets.n, -1))
        ends = (keys.index_of(nearest) + sets.first[:, None]).where(ranks <= last, own[:, None])
        return Neighborhoods(
            keys.value_of(nearest).sqrt_(), ends.int(), Placement(sets.n), sets, counts
        )

    def peaks(self, lists: Neighborhoods) -> Peaks:
        sets, density = self.sets, 1 / lists.means(lists.distances).clamp_(min=1e-30)
        own = torch.arange(sets.n, device=sets.device)
        order = sets.order(density, descending=True)
        ranks, tops = torch.empty_like(own).scatter_(0, order, own), order[sets.tensor(sets.starts)]
        local = (ranks - sets.first).float()
        # Rows that are no denser are moved out of reach.
        theirs = sets.padded(local, sets.width).index_select(0, sets.of_item)
        nearest, parent = (
            theirs.sub_((local - 1)[:, None]).mul_(_FAR).clamp_(min=self._lines).min(1)
        )
        farthest = self._lines[tops]
        farthest = farthest.masked_fill_(farthest >= _FAR, 0).amax(1)
        return Peaks(
            density=density,
            delta=nearest.index_copy_(0, tops, farthest).sqrt_(),
            parent=(parent + sets.first).index_fill_(0, tops, -1),
            ranks=ranks,
            weights=torch.ones_like(density),
            first=own,
            inverse=own,
        )

    def vectors(self, proxies: Tensor, by_density: Tensor) -> DenseVectors:
        sets = self.sets
        points = self.points.flatten(0, 1)[sets.padded(sets.slots[proxies], 0)]
        return DenseVectors(points, sets, by_density, self.work)

    def residuals(self, config: Config) -> np.ndarray:
        sets = self.sets
        if self.points.shape[2] <= AXES:
            return np.where(sets.sizes > AXES + 1, 0.0, 1.0)
        counts = sets.sizes.clip(max=RESIDUAL_ROWS)
        picks = np.concatenate([landmarks_of(n, RESIDUAL_ROWS) for n in sets.sizes])
        slots = self.work.upload(picks + np.arange(sets.count).repeat(counts) * sets.width)
        some = self.at(
            self.points[:, :, :0], self.squares, slots, Sets(counts, sets.device), self.work
        )
        tables = zip(to_host(some.squares.sqrt()).astype(np.float64), counts)
        return np.array([residual_share(table[:n, :n], config) for table, n in tables])

    @cached_property
    def _lines(self) -> Tensor:
        """Each row's squared distances (n, width), out of reach at the padding."""
        beyond = (~_real(self.sets)).float().mul_(_FAR).index_select(0, self.sets.of_item)
        return beyond.add_(self.squares.flatten(0, 1).index_select(0, self.sets.slots))


class DenseVectors(RowVectors):
    """Sums by cluster are products with indicators."""

    def __init__(self, points: Tensor, sets: Sets, by_density: Tensor, work: Workspace) -> None:
        super().__init__(sets, by_density, work)
        self._points = points

    @property
    def d(self) -> int:
        return self._points.shape[2]

    @cached_property
    def _squares(self) -> Tensor:
        return self._points.square().sum(2)[:, None]

    def moments(self, labels: Tensor, k: int) -> Moments:
        sets, c = self.sets, len(labels)
        sizes = sets.by_label(labels, None, k)
        shares = sets.padded(sets.at_label(sizes, labels).float().reciprocal_().T, 0).mT
        members = shares.new_zeros(sets.count, c, k, sets.width)
        members = members.scatter_(
            2, sets.padded(labels.T, 0).mT[:, :, None], shares[:, :, None]
        ).flatten(1, 2)
        means = products(members, self._points.mT, self.work).unflatten(1, (c, k)).transpose(0, 1)
        squares = products(members, self._squares, self.work).view(-1, c, k).transpose(0, 1)
        return Moments(means.contiguous(), squares.contiguous(), sizes)

    def nearest_means(self, labels: Tensor, k: int) -> Tensor:
        means, _, sizes = (each.transpose(0, 1) for each in self.moments(labels, k))
        offsets = means.square().sum(3).masked_fill_(sizes == 0, torch.inf)
        scores = products(self._points, means.flatten(1, 2), self.work).flatten(0, 1)[
            self.sets.slots
        ]
        scores = scores.unflatten(1, (-1, k)).mul_(-2).add_(offsets[self.sets.of_item])
        nearest = (
            torch.from_numpy(scores.numpy().argmin(2)) if self.work.on_cpu else scores.argmin(2)
        )
        return nearest.T.contiguous()

    def map(self, rows: Tensor, function: RowFunction, row_bytes: int) -> Tensor:
        points, slots = self._points.flatten(0, 1), self.sets.slots[rows]
        tiles = self.work.slices(rows.shape[1], row_bytes + 8 * len(rows) * self.d)
        return torch.cat([function(points[slots[:, part]], part) for part in tiles])


def _real(sets: Sets) -> Tensor:
    return torch.arange(sets.width, device=sets.device) < sets.tensor(sets.sizes)[:, None]
