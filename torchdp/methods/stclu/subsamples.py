"""The core's source for subsamples of one set, whose lists come from those of the whole."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdp.core.workspace import Workspace
from torchdp.graph.neighborhoods import Neighborhoods
from torchdp.graph.placement import Placement
from torchdp.graph.sets import Sets
from torchdp.methods.stclu.batch.source import DenseSource
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.rows import Source
from torchdp.methods.stclu.source import SpaceSource
from torchdp.methods.stclu.vectors import Moments, RowVectors, SpaceVectors
from torchdp.neighbors.lists import Lists
from torchdp.peaks.decision import Peaks
from torchdp.space.base import take
from torchdp.space.means import RowFunction, nearest_means
from torchdp.space.vectors import Vectors


@dataclass
class SubsampleSource(Source):
    """Each of the `sets` holds some `rows` of the `whole`, whose neighbors are in `lists`."""

    whole: Vectors
    lists: Lists
    rows: Tensor
    sets: Sets
    work: Workspace
    residual: float
    n_neighbors: int | None = None

    def among(self, rows: Tensor, sets: Sets, ids: np.ndarray) -> SubsampleSource:
        return replace(self, rows=self.rows[rows], sets=sets)

    def of_points(self, points: np.ndarray, sets: Sets) -> Source:
        if sets.count == 1:
            return SpaceSource(self.whole, self.work).of_points(points, sets)
        return DenseSource(self.rows[:0], self.rows[:0], sets, self.work).of_points(points, sets)

    def search(self, counts: np.ndarray) -> Neighborhoods:
        """Keep the neighbors that are in a row's set. A list with too few repeats its last."""
        sets, m, k = self.sets, self.whole.n_rows, int(counts.min())
        own = torch.arange(sets.n, device=sets.device)
        places = own.new_full((sets.count * m,), -1, dtype=torch.int32)
        places.index_copy_(0, sets.offset(self.rows, m), own.int())
        # A row with none takes the next of its set.
        other = ((own - sets.first + 1) % sets.each(sets.sizes) + sets.first).int()
        distances, indices = self.lists.distances.new_empty(sets.n, k), places.new_empty(sets.n, k)
        for part in self.work.slices(sets.n, 48 * self.lists.indices.shape[1]):
            near, ends = (take(each, self.rows[part]) for each in self.lists)
            ends = places.take(ends + sets.of_item[part, None] * m)
            held = (ends >= 0).cumsum(1)
            at = torch.searchsorted(held, (own[:k] + 1).minimum(held[:, -1:]))
            distances[part], ends = near.gather(1, at), ends.gather(1, at)
            indices[part] = ends.where(ends >= 0, other[part, None])
        return Neighborhoods(distances, indices, Placement(sets.n), sets, np.full(sets.count, k))

    def peaks(self, lists: Neighborhoods) -> Peaks:
        """A row that lists no denser one follows the densest, from as far as any list reaches."""
        sets, density = self.sets, 1 / lists.distances.mean(1).clamp_(min=1e-30)
        own, order = torch.arange(sets.n, device=sets.device), sets.order(density, descending=True)
        ranks = torch.empty_like(own).scatter_(0, order, own)
        linked, at = (ranks[lists.indices] < ranks[:, None]).max(1, True)
        parent = lists.indices.gather(1, at).long().where(linked, order[sets.first][:, None])[:, 0]
        return Peaks(
            density=density,
            delta=lists.distances.gather(1, at).where(linked, lists.distances.amax())[:, 0],
            parent=parent.masked_fill_(ranks == sets.first, -1),
            ranks=ranks,
            weights=torch.ones_like(density),
            first=own,
            inverse=own,
        )

    def vectors(self, proxies: Tensor, by_density: Tensor) -> RowVectors:
        """The rows of the whole are at the places of their proxies already."""
        if self.sets.count > 1:
            return _SubsampleVectors(self.whole, self.rows, self.sets, by_density)
        rows = self.whole.work.upload(self.rows)
        return SpaceVectors(self.whole.select(rows, rows), None, by_density)

    def residuals(self, config: Config) -> np.ndarray:
        return np.full(self.sets.count, self.residual)


class _SubsampleVectors(RowVectors):
    """A set's labels are a labelling of the whole, in which the other rows have a spare cluster."""

    def __init__(self, whole: Vectors, rows: Tensor, sets: Sets, by_density: Tensor) -> None:
        super().__init__(sets, by_density, whole.work)
        self._whole = SpaceVectors(whole, None, by_density[:0])
        self._rows = self.work.upload(rows)
        self._places = self.work.upload(sets.offset(rows, whole.n_rows))

    @property
    def d(self) -> int:
        return self._whole.d

    def moments(self, labels: Tensor, k: int) -> Moments:
        found = self._whole.moments(self._spread(labels, k), k + 1)
        shape = len(labels), self.sets.count
        return Moments(*(each[:, 0, :k].unflatten(0, shape).contiguous() for each in found))

    def nearest_means(self, labels: Tensor, k: int) -> Tensor:
        means, _, sizes = (each.flatten(0, 1) for each in self.moments(labels, k))
        offsets = means.square().sum(2).masked_fill_(sizes == 0, torch.inf)
        nearest = nearest_means(self._whole.space, means, offsets)
        return nearest.view(len(labels), -1)[:, self._places]

    def map(self, rows: Tensor, function: RowFunction, row_bytes: int) -> Tensor:
        space, rows = self._whole.space, self._rows[self.work.upload(rows)]
        row_bytes += len(rows) * (space.item_bytes + 4 * self.d)
        parts = [
            function(space.centered(rows[:, at].flatten()).unflatten(0, (len(rows), -1)), at)
            for at in self.work.with_large_tiles().slices(rows.shape[1], row_bytes)
        ]
        return torch.cat(parts)

    def _spread(self, labels: Tensor, k: int) -> Tensor:
        m = self._whole.sets.n
        table = self._places.new_full((len(labels), self.sets.count * m), k)
        return table.index_copy_(1, self._places, self.work.upload(labels)).view(-1, m)
