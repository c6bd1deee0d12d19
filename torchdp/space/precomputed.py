"""Distances that are stored in a matrix."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdp.core.inputs import float_dtype
from torchdp.core.workspace import Workspace
from torchdp.space.base import Index, Space, take
from torchdp.space.duplicates import hash_rows
from torchdp.space.points import unit_for

_ROUNDING = 1e-2  # of the largest entry: what a half-precision product leaves on the diagonal
_NEGATIVE_ROUNDING = 1e-5


class Precomputed(Space):
    """Entry (i, j) of the matrix is the distance from row i to row j. It need not be symmetric."""

    def __init__(self, matrix: Tensor, work: Workspace) -> None:
        resident = work.on_cpu or matrix.device == work.device
        dtype = float_dtype(matrix) if resident else torch.float32
        super().__init__(work, len(matrix), matrix.shape[1], dtype)
        self.matrix = matrix
        self.pair_bytes = matrix.itemsize + 3 * dtype.itemsize

    @classmethod
    def checked(cls, matrix: Tensor, work: Workspace) -> Precomputed:
        """Return the space of the caller's matrix, if it can hold distances."""
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(
                f"metric='precomputed' needs a square matrix of distances, but x has shape "
                f"{tuple(matrix.shape)}. For rows of features, choose another metric."
            )
        largest = _largest_entry(matrix, "x")
        diagonal = float(matrix.diagonal().amax())
        if diagonal > _ROUNDING * largest:
            raise ValueError(
                f"x has up to {diagonal:g} on its diagonal, so it looks like a similarity, but "
                "metric='precomputed' needs distances. Convert it, for example with 1 - x."
            )
        space = cls(matrix, work)
        space.unit = unit_for(largest, float_dtype(matrix))
        return space

    def with_queries(self, new_rows: Tensor, name: str = "new_x") -> Precomputed:
        fitted = self.matrix.shape[1]
        if new_rows.shape[1] != fitted:
            raise ValueError(
                f"{name} has {new_rows.shape[1]} columns, but with metric='precomputed' it must "
                f"hold each new row's distances to the {fitted} rows of x."
            )
        if len(new_rows):
            _largest_entry(new_rows, name)
        view = self._with_rows(len(new_rows))
        view.matrix = new_rows
        return view

    def row_keys(self) -> Tensor:
        return take(hash_rows(self.matrix, self.work), self.stored_rows(slice(None)))

    def distances(self, rows: Index, cols: Index) -> Tensor:
        rows, cols = (
            index if isinstance(index, slice) else index.to(self.matrix.device)
            for index in (self.stored_rows(rows), self.stored_cols(cols))
        )
        if isinstance(rows, Tensor) and isinstance(cols, Tensor):
            rows = rows[:, None]
        tile = self.matrix[rows, cols]
        if self.unit != 1:
            tile = tile.to(float_dtype(tile)) * (1 / self.unit)
        return self.work.upload(tile, self.dtype).clamp(min=0)


def check_not_negative(smallest: float, largest: float, dtype: torch.dtype, source: str) -> None:
    """Refuse distances that are negative by more than rounding in `dtype` explains."""
    coarse = dtype.is_floating_point and dtype.itemsize < 4
    if smallest < -(_ROUNDING if coarse else _NEGATIVE_ROUNDING) * largest:
        raise ValueError(  # scikit-learn's checks look for the first four words
            f"Negative values in data: {source} negative values (down to {smallest:g}), but "
            "distances are needed. If it is a similarity, convert it, for example with 1 - x."
        )


def _largest_entry(matrix: Tensor, name: str) -> float:
    smallest, largest = torch.stack([matrix.amin(), matrix.amax()]).tolist()
    check_not_negative(smallest, largest, matrix.dtype, f"with metric='precomputed', {name} holds")
    return float(largest)
