"""The interface between a metric and the methods."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace, even_slices

#: A slice with explicit bounds, or int64 indices on the workspace's device.
Index: TypeAlias = slice | Tensor

_SpaceT = TypeVar("_SpaceT", bound="Space")

_PAIR_ROWS = 64
_MIN_NUMPY_ROWS, _MAX_NUMPY_ROW_BYTES = 2048, 64


class Space(ABC):
    """A table of distances from `n_rows` items to `n_cols` items, computed a tile at a time.

    In a fitted space rows and columns are the same items. `with_queries` and `select` give spaces
    in which they differ. Distances are in the space's own unit, which keeps their squares inside
    float32's range; times `unit` they are the caller's. Every tile is a new tensor, free to be
    overwritten.
    """

    #: The caller's distance for a distance of 1 here.
    unit = 1.0
    #: Whether `approximate_scores` are the distances themselves. If not, `exact_pairs` gives them.
    scores_are_exact = True
    #: Bytes that computing a tile allocates for each entry, and for each row or column.
    pair_bytes = 4
    item_bytes = 0

    def __init__(self, work: Workspace, n_rows: int, n_cols: int, dtype: torch.dtype) -> None:
        self.work = work
        self.n_rows, self.n_cols = n_rows, n_cols
        self.dtype = dtype
        #: Whether row i and column i are one item.
        self.fitted = n_rows == n_cols
        #: Whether, beyond that, the table equals its transpose.
        self.symmetric = False
        self._row_map: Tensor | None = None
        self._col_map: Tensor | None = None

    @abstractmethod
    def distances(self, rows: Index, cols: Index) -> Tensor:
        """Return a tile of distances in `dtype`, good to about four digits or better."""

    @abstractmethod
    def with_queries(self, new_rows: Tensor, name: str = "new_x") -> Space:
        """Return the space whose rows are `new_rows` and whose columns are this one's."""

    @abstractmethod
    def row_keys(self) -> Tensor:
        """Return an int64 hash of each row; rows with the same key count as equal."""

    def rough_keys(self) -> Tensor | None:
        """Return much cheaper hashes, if there are any: rows with different keys differ."""
        return None

    def approximate_scores(self, rows: Index) -> Callable[[Index], Tensor]:
        """Return a function from columns to a tile of cheap scores, small for near pairs.

        A score below zero may be taken for zero.
        """
        return lambda cols: self.distances(rows, cols)

    def small_table(self) -> Tensor | None:
        """Return all exact distances, if they are so few that a search would take longer."""
        return None

    def in_half(self) -> Space | None:
        """Return a view whose approximate scores are float16, if that is faster here."""
        return None

    def lower_bound(self, scores: Tensor) -> Tensor:
        """Return a distance that no pair with this score or a larger one falls below."""
        return scores

    def exact_pairs(self, rows: Tensor, cols: Tensor) -> Tensor:
        """Return the exact distance from each of `rows` (m,) to its own `cols` (m, w)."""
        out = torch.empty(cols.shape, dtype=self.dtype, device=cols.device)
        # A few rows at a time get one tile against all their columns, and gather from it.
        width = max(1, cols.shape[1])
        side, _ = self.work.tile_shape(
            self.n_rows, self.n_cols, self.pair_bytes * width, self.item_bytes * width
        )
        for part in even_slices(len(rows), min(side, _PAIR_ROWS)):
            wanted, inverse = cols[part].unique(return_inverse=True)
            out[part] = self.distances(rows[part], wanted).gather(1, inverse)
        return out

    def reported(self, distances: Tensor) -> Tensor:
        """Return `distances` as `torchdp.knn` reports them."""
        return distances if self.unit == 1 else distances * self.unit

    def select(self: _SpaceT, rows: Tensor | None = None, cols: Tensor | None = None) -> _SpaceT:
        """Return a view of some rows and columns; None keeps all. Nothing is copied."""
        view = copy.copy(self)
        view.fitted = self.fitted and rows is cols
        view.symmetric = self.symmetric and rows is cols
        if rows is not None:
            view._row_map, view.n_rows = _compose(self._row_map, rows), len(rows)
        if cols is not None:
            view._col_map, view.n_cols = _compose(self._col_map, cols), len(cols)
        return view

    @property
    def is_subset(self) -> bool:
        """Whether reading a run of rows gathers them."""
        return self._row_map is not None

    def blocks(self, pair_bytes: int = 0, item_bytes: int = 0) -> tuple[list[slice], list[slice]]:
        """Cut rows and columns into blocks, given what the caller's work adds to a tile."""
        height, width = self.work.tile_shape(
            self.n_rows, self.n_cols, self.pair_bytes + pair_bytes, self.item_bytes + item_bytes
        )
        return even_slices(self.n_rows, height), even_slices(self.n_cols, width)

    def tiles(
        self, pair_bytes: int = 0, stage: str | None = None, *, upper: bool = False
    ) -> Iterator[tuple[slice, slice]]:
        """Yield every tile's rows and columns; with `upper`, those on or above the diagonal."""
        row_blocks, col_blocks = self.blocks(pair_bytes)
        for at, rows in enumerate(self.work.track(row_blocks, stage)):
            for cols in col_blocks[at if upper else 0 :]:
                yield rows, cols

    def numbers(self, index: Index) -> Tensor:
        """Return the rows or columns that `index` names, as a tensor."""
        if isinstance(index, slice):
            return torch.arange(index.start, index.stop, device=self.work.device)
        return index

    def stored_rows(self, rows: Index) -> Index:
        """Translate this view's row numbers into those of the stored items."""
        return rows if self._row_map is None else self._row_map[rows]

    def stored_cols(self, cols: Index) -> Index:
        """Translate this view's column numbers into those of the stored items."""
        return cols if self._col_map is None else self._col_map[cols]

    def _with_rows(self: _SpaceT, n_rows: int) -> _SpaceT:
        """Start `with_queries`: a copy with these columns, on which a subclass sets the rows."""
        view = copy.copy(self)
        view.n_rows, view._row_map = n_rows, None
        view.fitted = view.symmetric = False
        return view


def take(values: Tensor, index: Index) -> Tensor:
    """Return rows of a tensor or a `Concat`, which may be on another device than `index`."""
    if isinstance(index, slice):
        return values[index]
    index = index.to(values.device)
    if isinstance(values, Tensor) and len(index) > _MIN_NUMPY_ROWS and _is_narrow(values):
        return torch.from_numpy(values.numpy().take(index.numpy(), axis=0))
    return values.index_select(0, index)


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """``torch.cat``, which does not copy a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def _is_narrow(values: Tensor) -> bool:
    """Whether `values` has short rows, which NumPy gathers several times faster than torch."""
    short = values.is_cpu and values.nbytes <= _MAX_NUMPY_ROW_BYTES * len(values)
    return short and values.is_contiguous() and values.dtype != torch.bfloat16


def true_indices(mask: Tensor, count: int | None = None) -> Tensor:
    """Return the flat indices at which `mask` holds. Given their `count`, there is no sync."""
    if mask.device.type == "cpu":  # NumPy scans several times faster than torch
        return torch.from_numpy(np.flatnonzero(mask.numpy()))
    if count is None:
        return mask.flatten().nonzero()[:, 0]
    return mask.flatten().view(torch.uint8).argsort(descending=True, stable=True)[:count]


def evenly(values: Tensor, count: int) -> Tensor:
    """Return up to `count` of the `values`, at even steps from first to last. Do not write."""
    if len(values) <= count:
        return values
    steps = torch.arange(count, device=values.device)
    return values[steps.mul_(len(values) - 1) // max(len(steps) - 1, 1)]


def host_table(view: Space) -> np.ndarray:
    """Return all the distances of a small `view` on the host."""
    down, across = view.blocks()
    return np.block([[to_host(view.distances(rows, cols)) for cols in across] for rows in down])


def check_width(new_rows: Tensor, shape: tuple[int, ...], name: str) -> None:
    """Refuse new rows whose items have another shape than the fitted ones, of `shape`."""
    if tuple(new_rows.shape[1:]) != tuple(shape[1:]):
        got, wanted = (" x ".join(map(str, each[1:])) for each in (new_rows.shape, shape))
        raise ValueError(
            f"{name} has {got} columns, but x has {wanted}. Pass rows of the same width as x."
        )


def _compose(outer: Tensor | None, index: Tensor) -> Tensor:
    return index if outer is None else outer[index]
