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
from torchdp.graph.sums import Pooling
from torchdp.methods.stclu.axes import AXES, RESIDUAL_ROWS, residual_share
from torchdp.methods.stclu.batch.distances import measure
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.rows import Source
from torchdp.methods.stclu.vectors import Moments, RowVectors, products
from torchdp.peaks.decision import Peaks
from torchdp.space.base import take
from torchdp.space.landmarks import landmarks_of
from torchdp.space.means import RowFunction

_FAR = 2.0**100  # beyond all squared distances


@dataclass(frozen=True)
class _Spaced(Neighborhoods):
    """Lists that bring each row's inverse density with them, or 0 where it follows from them."""

    spacing: Tensor


@dataclass
class DenseSource(Source):
    """Each set's rows come first in its tables. What lies beyond them is finite."""

    points: Tensor  # (B, width, d)
    squares: Tensor  # (B, width, width)
    sets: Sets
    work: Workspace
    #: (n,) the inverse density with which the core began. It is 0 in a set that has lost rows.
    spacing: Tensor | None = None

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
        return cls(_rows_at(points.flatten(0, 1), slots), squares, sets, work)

    def among(self, rows: Tensor, sets: Sets, ids: np.ndarray) -> DenseSource:
        some = self.at(self.points, self.squares, self.sets.slots[rows], sets, self.work)
        if self.spacing is not None:
            some.spacing = self.spacing[rows] * sets.each(sets.sizes == self.sets.sizes[ids])
        return some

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

    def search_leaders(
        self, counts: np.ndarray, old: Neighborhoods, leaders: Tensor
    ) -> Neighborhoods:
        lists = self.search(counts)
        if self.spacing is None:
            return lists
        return _Spaced(
            lists.distances, lists.indices, lists.placement, lists.sets, counts, self.spacing
        )

    def peaks(self, lists: Neighborhoods) -> Peaks:
        spacing = lists.means(lists.distances)
        if isinstance(lists, _Spaced):
            spacing = lists.spacing.where(lists.spacing > 0, spacing)
        return self.peaks_by(spacing)

    def peaks_by(self, spacing: Tensor) -> Peaks:
        """Return the decision graph whose density is the inverse of `spacing` (n,)."""
        sets, density = self.sets, 1 / spacing.clamp(min=1e-30)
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
        slots = self.sets.slots[proxies]
        return DenseVectors(self.points.flatten(0, 1), slots, self.sets, by_density, self.work)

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
    """Holds the sample of all rows as a table (B, width, d), so that most steps copy no row."""

    def __init__(
        self, points: Tensor, slots: Tensor, sets: Sets, by_density: Tensor, work: Workspace
    ) -> None:
        super().__init__(sets, by_density, work)
        self._everyone = self.sample(sets.width)
        self._points = _rows_at(points, slots[self._everyone[0]])
        self._slots = torch.empty_like(slots).scatter_(0, by_density, sets.slots)

    @property
    def d(self) -> int:
        return self._points.shape[2]

    @cached_property
    def _squares(self) -> Tensor:
        return torch.linalg.vector_norm(self._points, dim=2).square_().view(-1, 1)

    def moments(self, labels: Tensor, k: int) -> Moments:
        clusters, shape = self._clusters(labels, k), (len(labels), self.sets.count, k)
        means, squares = clusters.means(self._points.flatten(0, 1)), clusters.means(self._squares)
        return Moments(means.view(*shape, -1), squares.view(shape), clusters.sizes.view(shape))

    def nearest_means(self, labels: Tensor, k: int) -> Tensor:
        clusters, count = self._clusters(labels, k, by_set=True), self.sets.count
        means = clusters.means(self._points.flatten(0, 1))
        offsets = torch.linalg.vector_norm(means, dim=1).square_()
        offsets = offsets.masked_fill_(clusters.sizes == 0, torch.inf).view(count, 1, -1)
        scores = products(self._points, means.view(count, -1, self.d), self.work)
        scores = torch.add(offsets, scores, alpha=-2, out=scores).view(-1, len(labels), k)
        on_cpu = self.work.on_cpu  # where NumPy is many times sooner
        nearest = torch.from_numpy(scores.numpy().argmin(2)) if on_cpu else scores.argmin(2)
        return nearest.T.index_select(1, self._slots)

    def map(self, rows: Tensor, function: RowFunction, row_bytes: int) -> Tensor:
        def points(part: slice) -> Tensor:
            if rows is self._everyone[0]:
                return self._points[:, part]
            return _rows_at(self._points.flatten(0, 1), self._slots[rows[:, part]])

        tiles = self.work.slices(rows.shape[1], row_bytes + 8 * len(rows) * self.d)
        return torch.cat([function(points(part), part) for part in tiles])

    def _clusters(self, labels: Tensor, k: int, by_set: bool = False) -> Pooling:
        """Pool the table's rows into clusters in the order (c, B, k), or `by_set` (B, c, k)."""
        c, count = len(labels), self.sets.count
        firsts = torch.arange(0, c * count * k, k, device=labels.device)
        firsts = firsts.view(count, c).T if by_set else firsts.view(c, count)
        groups = labels + self.sets.each(firsts)
        pooling = Pooling.of(groups, torch.ones_like(self._slots), c * count * k)
        return pooling._replace(members=take(self._slots, pooling.members))


def _rows_at(points: Tensor, slots: Tensor) -> Tensor:
    return take(points, slots.flatten()).unflatten(0, slots.shape)


def _real(sets: Sets) -> Tensor:
    return torch.arange(sets.width, device=sets.device) < sets.tensor(sets.sizes)[:, None]
