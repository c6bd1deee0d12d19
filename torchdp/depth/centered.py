"""The rows as the depth kernels read them: centered, in their own precision, a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.space.base import Index
from torchdp.space.duplicates import Distinct, distinct_rows
from torchdp.space.vectors import Vectors

_SCALE_SAMPLE = 1024
_COINCIDENT = 1e-5  # the authors' tolerance, here as a share of the data's scale
_OUTLIER_RADIUS = 100  # times as far out as the median row


class Similar(NamedTuple):
    """Each row's most similar rows, best first."""

    similarities: Tensor  # (m, k)
    indices: Tensor  # (m, k) int64


class CenteredPoints:
    """Coordinates of the rows of a `Vectors` space. New rows share the fitted rows' origin."""

    def __init__(self, space: Vectors) -> None:
        self.space, self.work = space, space.work
        self.n, self.d, self.dtype = space.n_rows, space.d, space.dtype
        #: Covariances are worth float64 wherever it is cheap.
        self.wide = torch.float64 if self.work.on_cpu else self.dtype
        self.row_bytes = space.item_bytes + 16 * self.d
        frame = space.frame
        self._center = None if frame.narrowed else self.work.upload(frame.center, self.dtype)

    @classmethod
    def of(cls, rows: Tensor, work: Workspace, metric: str) -> CenteredPoints:
        return cls(Vectors.of(rows, work, cosine=metric == "cosine"))

    def with_queries(self, new_rows: Tensor, name: str) -> CenteredPoints:
        return CenteredPoints(self.space.with_queries(new_rows, name))

    def take(self, index: Index | np.ndarray) -> Tensor:
        """Return a new tensor of these rows, of shape ``(*index.shape, d)``."""
        if isinstance(index, np.ndarray):
            index = self.work.upload(index, torch.int64)
        points = self.space.row_points
        if isinstance(index, slice):
            rows = points.exact(index)
        else:
            rows = points.exact(index.reshape(-1)).reshape(*index.shape, self.d)
        return rows if self._center is None else rows - self._center

    def tiles(self, rows: np.ndarray | None = None) -> Iterator[Tensor]:
        """Yield these `rows`, or all, in `wide` precision."""
        for part in self.work.slices(self.n if rows is None else len(rows), self.row_bytes):
            yield self.take(part if rows is None else rows[part]).to(self.wide)

    def absolute(self, points: Tensor) -> np.ndarray:
        """Return `points` in a form to keep: the origin here may move with the memory budget."""
        return to_host(points).astype(np.float64) + self.space.frame.center.numpy()

    def relative(self, kept: np.ndarray, dtype: torch.dtype) -> Tensor:
        """Undo `absolute`."""
        return self.work.upload(kept - self.space.frame.center.numpy(), dtype)

    @cached_property
    def distinct(self) -> Distinct:
        return distinct_rows(self.space)

    @cached_property
    def scale(self) -> float:
        """The median distance of a row from the origin, rows at the origin aside."""
        step = -(-len(self.distinct) // _SCALE_SAMPLE)
        rows = self.distinct.first[::step]
        parts = self.work.slices(len(rows), self.row_bytes)
        lengths = to_host(torch.cat([self.take(rows[part]).norm(dim=1) for part in parts]))
        lengths = np.sort(lengths[lengths > 0])
        return float(lengths[(len(lengths) - 1) // 2]) if len(lengths) else 1.0

    @property
    def tolerance(self) -> float:
        """The squared distance within which two points coincide and have no direction."""
        return max((_COINCIDENT * self.scale) ** 2, torch.finfo(self.dtype).tiny)

    @cached_property
    def varying(self) -> Tensor:
        """The numbers of the columns that are not constant."""
        first = self.take(slice(0, 1))
        differs = torch.zeros(self.d, dtype=torch.bool, device=self.work.device)
        for tile in self.tiles():
            differs |= (tile != first).any(0)
        return differs.nonzero()[:, 0]

    @cached_property
    def outliers(self) -> np.ndarray:
        """Mark the rows so far out that beside their squares, rounding hides those of the rest."""
        return to_host(
            torch.cat([tile.norm(dim=1) > _OUTLIER_RADIUS * self.scale for tile in self.tiles()])
        )

    @cached_property
    def variance(self) -> float:
        """The mean variance of the varying columns, without `outliers`: 1 for standardized data."""
        rows = np.flatnonzero(~self.outliers)
        sums = torch.zeros(self.d + 1, dtype=self.wide, device=self.work.device)
        for tile in self.tiles(rows):
            sums += torch.cat([tile, tile.square().sum(1, keepdim=True)], 1).sum(0)
        totals = to_host(sums).astype(np.float64)
        scatter = totals[-1] - np.square(totals[:-1]).sum() / len(rows)
        if scatter <= 0:
            return 1.0
        return float(scatter / max(1, len(rows) - 1) / max(1, len(self.varying)))


def squared_distances(work: Workspace, a: Tensor, b: Tensor) -> Tensor:
    """Return all squared distances (m, n) to the last digits of the rows' dtype."""
    out = torch.empty(len(a), len(b), dtype=a.dtype, device=a.device)
    by_product = work.on_cpu and a.dtype == torch.float32 and a.shape[1] > 4
    wide = b.double() if by_product else b
    norms = wide.square().sum(1)
    for part in work.slices(len(a), 16 * (len(b) + a.shape[1])):
        if by_product:  # float64 has digits to spare for the cancellation
            rows = a[part].double()
            squares = torch.addmm(norms, rows, wide.T, alpha=-2).add_(rows.square().sum(1, True))
            out[part] = squares.clamp_(min=0)
        else:
            out[part] = torch.cdist(a[part], b, compute_mode="donot_use_mm_for_euclid_dist") ** 2
    return out


def padded_clusters(
    data: CenteredPoints, labels: np.ndarray, bytes_per_cluster: int = 0
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield batches of clusters of like size, so that no loop runs over single clusters.

    Each batch is the clusters' numbers (b,), their rows (b, longest, d), and a mask (b, longest)
    that is false for padding. Labels of -1 are left out.
    """
    order = np.argsort(labels, kind="stable")[np.count_nonzero(labels < 0) :]
    sizes = np.bincount(labels[order])
    starts = np.cumsum(sizes) - sizes
    octaves = np.frexp(sizes)[1]
    upload = data.work.upload
    for octave in np.unique(octaves[sizes > 0]):
        alike = np.flatnonzero(octaves == octave)
        slots = np.arange(sizes[alike].max())
        each = 2 * len(slots) * data.row_bytes + bytes_per_cluster
        for part in data.work.slices(len(alike), each):
            clusters = alike[part]
            real = slots < sizes[clusters, None]
            rows = order[starts[clusters, None] + slots * real]
            yield upload(clusters), data.take(rows), upload(real)


def draw_sample(n: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``range(n)``, or `most` of those numbers at random, ascending."""
    return np.arange(n) if n <= most else np.sort(rng.choice(n, most, replace=False))
