"""Hamming distance. Between bits it is the squared Euclidean distance, and shares its searches.

As under cosine, the spaces here hold the Euclidean distance, the root of the count of differing
columns, and `reported` turns it into the caller's. So bits cluster alike in every form.
"""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from torchdp.core.concat import concat
from torchdp.core.workspace import Workspace
from torchdp.space.base import Index, Space, check_width, take
from torchdp.space.bits import Bits
from torchdp.space.duplicates import hash_rows
from torchdp.space.points import Frame, Points
from torchdp.space.vectors import Vectors


def hamming_space(rows: Tensor, work: Workspace) -> Space:
    """Return the space in which distance is the share of columns that differ."""
    zero = -1 if rows.amin() < 0 else 0
    return _TwoValues(rows, work, zero) if _are_bits(rows, zero, work) else _Categories(rows, work)


class _BitPoints(Points):
    """Keeps no unpacked copy, which would take up to 32 times the rows' own memory."""

    _cache = _half_cache = None

    def __init__(self, bits: Bits, work: Workspace, frame: Frame | None = None) -> None:
        span = torch.arange(2, dtype=torch.uint8)[:, None].expand(2, bits.shape[1])
        super().__init__(cast(Tensor, bits), work, frame=frame, span=span)


class _BitVectors(Vectors):
    def __init__(self, bits: Bits, work: Workspace) -> None:
        super().__init__(_BitPoints(bits, work))

    def _with_bits(self, bits: Bits) -> _BitVectors:
        view = self._with_rows(len(bits))
        view.row_points = _BitPoints(bits, self.work, self.frame)
        return view

    def row_keys(self) -> Tensor:
        return hash_rows(_stored(self.row_points), self.work, self._row_map)

    def rough_keys(self) -> None:
        return None  # a few bits tell few rows apart

    def distances(self, rows: Index, cols: Index) -> Tensor:
        return super().distances(rows, cols).square_().round_().sqrt_()  # equal counts must tie

    def reported(self, distances: Tensor) -> Tensor:
        return distances.square().round_()


class PackedBits(_BitVectors):
    """The count of differing bits, where each value is a byte that holds eight."""

    def __init__(self, rows: Tensor, work: Workspace) -> None:
        self._signed = _check_bytes(rows, "x", work)
        super().__init__(Bits(rows, packed=True), work)

    def with_queries(self, new_rows: Tensor, name: str = "new_x") -> Vectors:
        check_width(new_rows, _stored(self.col_points).shape, name)
        if {self._signed, _check_bytes(new_rows, name, self.work)} == {True, False}:
            raise ValueError(
                f"One of x and {name} holds signed bytes and the other unsigned ones, which "
                "libraries convert in different ways. Pack both alike, as int8 or as uint8."
            )
        return self._with_bits(Bits(new_rows, packed=True))


class _TwoValues(_BitVectors):
    """Rows in which each value is 1 or `zero`, which is -1 for signs."""

    def __init__(self, rows: Tensor, work: Workspace, zero: int) -> None:
        self._zero = zero
        super().__init__(Bits(rows, packed=False), work)

    def with_queries(self, new_rows: Tensor, name: str = "new_x") -> Space:  # type: ignore[override]
        check_width(new_rows, (self.n_cols, self.d), name)
        if _are_bits(new_rows, self._zero, self.work):
            return self._with_bits(Bits(new_rows, packed=False))
        fitted = _Categories(_stored(self.col_points), self.work)
        return fitted.select(None, self._col_map).with_queries(new_rows, name)

    def reported(self, distances: Tensor) -> Tensor:
        return super().reported(distances).div_(self.d)


class _Categories(Space):
    """Rows of any values, such as codes or MinHash signatures, compared column by column."""

    def __init__(self, rows: Tensor, work: Workspace) -> None:
        super().__init__(work, len(rows), len(rows), torch.float32)
        self.symmetric = True
        self._rows = self._cols = rows
        self._d, self._common = rows.shape[1], rows.dtype
        self.pair_bytes, self.item_bytes = 5 * self._d + 8, 16 * self._d

    def with_queries(self, new_rows: Tensor, name: str = "new_x") -> _Categories:
        check_width(new_rows, self._cols.shape, name)
        view = self._with_rows(len(new_rows))
        view._rows, view._common = new_rows, concat([self._cols, new_rows]).dtype
        return view

    def row_keys(self) -> Tensor:
        return hash_rows(self._rows, self.work, self._row_map)

    def distances(self, rows: Index, cols: Index) -> Tensor:
        sides = take(self._rows, self.stored_rows(rows)), take(self._cols, self.stored_cols(cols))
        here, there = (self._comparable(side) for side in sides)
        return (here[:, None] != there).sum(2, dtype=torch.float32).sqrt_()

    def _comparable(self, values: Tensor) -> Tensor:
        """Put `values` on the device with all their digits, though it may lack float64."""
        values = values.to(self._common)
        if values.dtype == torch.float64:  # adding zero turns -0.0 into 0.0
            values = (values + 0).view(torch.int64)
        return values.to(self.work.device)

    def reported(self, distances: Tensor) -> Tensor:
        return distances.square().round_().div_(self._d)


def _stored(points: Points) -> Tensor:
    return cast(Bits, points.raw).stored


def _are_bits(rows: Tensor, zero: int, work: Workspace) -> bool:
    """Whether each value is 1 or `zero`."""
    if not len(rows):
        return True
    tiles = (rows[part] for part in work.slices(len(rows), 16 * rows.shape[1]))
    checks = [((tile == 1) | ((tile == zero) & (tile < 1))).all() for tile in tiles]
    return bool(torch.stack(checks).all())


def _check_bytes(rows: Tensor, name: str, work: Workspace) -> bool | None:
    """Refuse values that are no bytes. Returns whether they are signed, if that shows."""
    if rows.dtype in (torch.int8, torch.uint8):
        return rows.dtype == torch.int8
    if not len(rows):
        return None
    low, high = rows.amin().item(), rows.amax().item()
    whole = True
    if rows.dtype.is_floating_point:
        parts = work.slices(len(rows), 16 * rows.shape[1])
        whole = not torch.stack([rows[part].frac().any() for part in parts]).any()
    if not (whole and (0 <= low <= high <= 255 or -128 <= low <= high <= 127)):
        raise ValueError(
            f"metric='packed_hamming' needs bytes, all from 0 to 255 or all from -128 to 127, but "
            f"{name} holds {'whole numbers' if whole else 'fractions'} from {low:g} to {high:g}. "
            f"Pack signs with numpy.packbits({name} > 0, axis=1), or pass wider words of bits as "
            f"{name}.view(numpy.uint8)."
        )
    return True if low < 0 else False if high > 127 else None
