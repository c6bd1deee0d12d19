"""Euclidean distance between vectors, and cosine as Euclidean distance between unit vectors."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchdp.core.products import product_error
from torchdp.core.workspace import Workspace, even_slices, round_slices
from torchdp.kernels import dispatch
from torchdp.space import half
from torchdp.space.base import Index, Space, check_width, take, true_indices
from torchdp.space.duplicates import hash_rows
from torchdp.space.points import Points

_FEW_COLUMNS = 4  # up to here, differences cost no more than a product
_MIN_ERROR_BOUNDS = 2e3  # a squared distance of this many error bounds has four good digits
_HASHED_COLUMNS = 8
_FEW_VALUES = 2**23  # a GPU hashes so few in the time of the launches that would follow a collision
_MAX_TABLE_WORK = 2**27  # differences that a GPU sums in the time of the launches of a search
_BLOCK_COLUMNS = 512  # it gives each pair a block of threads, so narrower rows cost as much
_TABLE_PAIR_BYTES = 48  # a distance, and what sorting it holds
_RECOMPUTE_STEP = 16  # one pair of a tile in this many is recomputed at a time


class Vectors(Space):
    """Pairs are scored by matrix product, and those that matter are recomputed from differences.

    Under cosine a row of zeros counts as orthogonal to every row.
    """

    scores_are_exact = False

    def __init__(self, points: Points) -> None:
        super().__init__(points.work, points.n, points.n, points.frame.dtype)
        self.symmetric = True
        self.row_points = self.col_points = points
        self.frame, self.d = points.frame, points.d
        self.unit = self.frame.unit
        self.pair_bytes = 4 + 2 * self.dtype.itemsize
        self.item_bytes = points.row_bytes

    @classmethod
    def of(cls, rows: Tensor, work: Workspace, *, cosine: bool = False) -> Vectors:
        return cls(Points(rows, work, normalize=cosine))

    def with_queries(self, new_rows: Tensor, name: str = "new_x") -> Vectors:
        check_width(new_rows, (self.n_cols, self.d), name)
        view = self._with_rows(len(new_rows))
        view.row_points = Points(new_rows, self.work, frame=self.frame)
        return view

    def among_columns(self) -> Vectors:
        """Return the fitted space of this one's columns."""
        view = self._with_rows(self.n_cols)
        view.row_points, view._row_map = self.col_points, self._col_map
        view.fitted = view.symmetric = True
        return view

    def row_keys(self) -> Tensor:
        return hash_rows(self.row_points.raw, self.work, self._row_map)

    def rough_keys(self) -> Tensor | None:
        step = self.d // _HASHED_COLUMNS
        if step < 4 or (not self.work.on_cpu and self.n_rows * self.d <= _FEW_VALUES):
            return None
        return hash_rows(self.row_points.raw[:, ::step], self.work, self._row_map)

    def centered(self, rows: Index) -> Tensor:
        """Return these rows as float32 in the frame's coordinates. Do not write to them."""
        return self.row_points.centered(self.stored_rows(rows))

    @property
    def centered_bytes(self) -> int:
        """What `centered` allocates for one row of a run."""
        return self.row_points.centered_bytes + 4 * (self.d + 2) * self.is_subset + 16

    def norms(self) -> Tensor:
        """Return the length of each row in the frame's coordinates."""
        norms = torch.empty(self.n_rows, dtype=torch.float32, device=self.work.device)
        for rows in self.work.slices(self.n_rows, self.centered_bytes):
            norms[rows] = torch.linalg.vector_norm(self.centered(rows), dim=1)
        return norms

    def count_varying(self) -> int:
        """Return how many columns are not constant."""
        first = self.centered(slice(0, 1))
        varying = torch.zeros(self.d, dtype=torch.bool, device=self.work.device)
        for rows in self.work.slices(self.n_rows, self.item_bytes):
            varying |= (self.centered(rows) != first).any(0)
        return int(varying.sum())

    def blank_rows(self) -> Tensor | None:
        """Under cosine, return 1 for each row of zeros and else 0; None if there is no such row."""
        mask = self.row_points.zero_norm
        return None if mask is None else take(mask, self.stored_rows(slice(0, self.n_rows)))

    def small_table(self) -> Tensor | None:
        pairs = self.n_rows * self.n_cols
        nbytes = _TABLE_PAIR_BYTES * pairs + (self.n_rows + self.n_cols) * self.item_bytes
        small = 0 < pairs * max(self.d, _BLOCK_COLUMNS) <= _MAX_TABLE_WORK
        if self.work.on_cpu or not small or nbytes > self.work.tile_bytes:
            return None
        rows, cols = (
            self.stored_rows(slice(0, self.n_rows)),
            self.stored_cols(slice(0, self.n_cols)),
        )
        there = self.col_points.exact(cols)
        here = there if self.symmetric else self.row_points.exact(rows)
        table = torch.cdist(here, there, compute_mode="donot_use_mm_for_euclid_dist")
        return self._with_zero_norms(table, rows, cols, self.n_cols)

    def approximate_scores(self, rows: Index) -> Callable[[Index], Tensor]:
        probes = self.row_points.probes(self.stored_rows(rows))
        return lambda cols: self.work.matmul(probes, self._lifted(cols).T)

    def in_half(self) -> HalfVectors | None:
        if not half.has_tensor_cores(self.work.device) or not self.n_rows:
            return None
        view = HalfVectors(self)
        if not half.suits(self.n_rows, self.n_cols, self.d):
            return None
        rows, cols = view.blocks()
        height, width = self.n_rows // len(rows), self.n_cols // len(cols)
        return view if half.suits(height, width, self.d) else None

    def takes_kernel(self, name: str) -> bool:
        """Whether to try a fused kernel. The stored rows decide, so that all their views agree."""
        n_values = max(self.row_points.n, self.col_points.n) * self.d
        return dispatch.offers(name, self.work.device, n_values)

    def half_queries(self, rows: Index) -> Tensor:
        """Return these rows in float16, for a product with `half_columns`."""
        return half.as_queries(self.row_points.half(self.stored_rows(rows)), self.d)

    def half_columns(self, cols: Index, step: int = 1) -> Tensor:
        """Return these columns in float16, as `Points.half` does. Do not write to them."""
        return self.col_points.half(self.stored_cols(cols), step)

    def lower_bound(self, scores: Tensor) -> Tensor:
        return scores.clamp(min=0).sqrt_()

    def reported(self, distances: Tensor) -> Tensor:
        return distances.square() / 2 if self.frame.normalize else super().reported(distances)

    def blocks(self, pair_bytes: int = 0, item_bytes: int = 0) -> tuple[list[slice], list[slice]]:
        if not self.work.on_cpu:
            return super().blocks(pair_bytes, item_bytes)
        # The cache-sized part of a CPU tile is its pairs; wide rows must not make it small.
        wanted = self.work.tile_shape(self.n_rows, self.n_cols, self.pair_bytes + pair_bytes, 0)
        most = max(8, self.work.limit // (8 * (self.item_bytes + item_bytes)))
        height, width = (min(side, most) for side in wanted)
        return round_slices(self.n_rows, height), round_slices(self.n_cols, width)

    def exact_pairs(self, rows: Tensor, cols: Tensor) -> Tensor:
        sources = self.row_points.source, self.col_points.source
        if None not in sources and self.takes_kernel("rerank"):
            ends = self.numbers(self.stored_rows(rows)), self.numbers(self.stored_cols(cols))
            out = dispatch.fused("rerank", self.work.device, *sources, *ends)
            if out is not None:
                return self._with_zero_norms(out, ends[0], ends[1].flatten(), cols.shape[1])
        out = torch.empty(cols.shape, dtype=self.dtype, device=cols.device)
        raw = self.col_points.raw
        direct = isinstance(raw, Tensor) and raw.dtype == self.dtype and not self.frame.narrowed
        copies = 1.05 if direct else 3
        gathered = int(copies * self.d * max(self.dtype.itemsize, raw.itemsize)) + 32
        for span in self.work.slices(cols.shape[1], gathered):
            width = span.stop - span.start
            for part in self.work.slices(len(rows), (width + 1) * gathered):
                here = self.stored_rows(rows[part])
                there = self.stored_cols(cols[part, span].reshape(-1))
                differences = self.col_points.exact(there).view(-1, width, self.d)
                differences -= self.row_points.exact(here)[:, None]
                lengths = torch.linalg.vector_norm(differences, dim=2, out=out[part, span])
                self._with_zero_norms(lengths, here, there, width)
                del differences
        return out

    def distances(self, rows: Index, cols: Index) -> Tensor:
        if self.d <= _FEW_COLUMNS:
            return self._by_differences(self.stored_rows(rows), self.stored_cols(cols))
        error = product_error(self.d, self.work.product_bits)
        probes, lifted = self.row_points.probes(self.stored_rows(rows)), self._lifted(cols)
        probes[:, -2:] /= 1 - self.row_points.error  # an estimate is wanted here, not a lower bound
        squares = self.work.matmul(probes, lifted.T)
        inexact = squares < probes[:, -1:] * min(_MIN_ERROR_BOUNDS * error, 0.5)
        tile = squares.clamp_(min=0).sqrt_().to(self.dtype)
        del probes, lifted, squares
        count = int(inexact.count_nonzero())
        if not count:
            return tile
        row_numbers, col_numbers = self.numbers(rows), self.numbers(cols)
        few = count * _RECOMPUTE_STEP <= tile.numel()
        for part in even_slices(len(tile), len(tile) // (1 if few else _RECOMPUTE_STEP)):
            indices = true_indices(inexact[part])
            at, to = indices // tile.shape[1], indices % tile.shape[1]
            exact = self.exact_pairs(row_numbers[part][at], col_numbers[to, None])
            tile[part].view(-1)[indices] = exact[:, 0]
        return tile

    def _lifted(self, cols: Index) -> Tensor:
        return self.col_points.lifted(self.stored_cols(cols))

    def _by_differences(self, rows: Index, cols: Index) -> Tensor:
        here, there = self.row_points.exact(rows), self.col_points.exact(cols).T.contiguous()
        squares = (here[:, :1] - there[0]).square_()
        differences = torch.empty_like(squares)
        for axis in range(1, self.d):
            torch.sub(here[:, axis, None], there[axis], out=differences)
            squares.addcmul_(differences, differences)
        return self._with_zero_norms(squares.sqrt_(), rows, cols, squares.shape[1])

    def _with_zero_norms(self, lengths: Tensor, rows: Index, cols: Index, width: int) -> Tensor:
        """Count each zero-norm row as a unit vector orthogonal to all others. Works in place."""
        if self.row_points.zero_norm is not None:
            lengths = lengths.square_().add_(take(self.row_points.zero_norm, rows)[:, None]).sqrt_()
        if self.col_points.zero_norm is not None:
            extra = take(self.col_points.zero_norm, cols).reshape(-1, width)
            lengths = lengths.square_().add_(extra).sqrt_()
        return lengths


class HalfVectors(Vectors):
    """A view of `Vectors` whose approximate scores are float16 products, for tensor cores."""

    def __init__(self, space: Vectors) -> None:
        vars(self).update(vars(space))
        self.symmetric = False  # selecting from a tile's transpose costs more than its product

    def approximate_scores(self, rows: Index) -> Callable[[Index], Tensor]:
        queries = self.half_queries(rows)

        def scores(cols: Index) -> Tensor:
            count = cols.stop - cols.start if isinstance(cols, slice) else len(cols)
            return (queries @ self.half_columns(cols, half.STEP).T)[:, :count]

        return scores

    def _column_copies(self) -> int:
        if self.col_points.half_bytes:
            return 1
        return 0 if self._col_map is None else 1 + (self.n_cols % half.STEP > 0)

    def lower_bound(self, scores: Tensor) -> Tensor:
        return half.lower_bound(scores, self.d, self.frame.half_scale)

    def blocks(self, pair_bytes: int = 0, item_bytes: int = 0) -> tuple[list[slice], list[slice]]:
        """A tile takes all columns if it can, so that each row is selected once."""
        budget, lifted = self.work.tile_bytes, 4 * half.width(self.d)
        width = min(self.n_cols, max(8, budget // (3 * (lifted + self.col_points.half_bytes))))
        budget -= width * (lifted // 2 * self._column_copies() + self.col_points.half_bytes)
        # Selecting among a row's scores takes eight times the caller's own share.
        row_bytes = (2 + pair_bytes) * width + 8 * item_bytes + lifted + self.row_points.half_bytes
        return even_slices(self.n_rows, budget // row_bytes), even_slices(self.n_cols, width + 7, 8)
