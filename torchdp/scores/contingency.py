"""Labels on the host, their sparse contingency table, and its best one-to-one match."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from torch import Tensor

from torchdp.core.inputs import as_tensor, to_host
from torchdp.core.result import Result


def read_labels(labels: Any, name: str) -> np.ndarray:
    """Return `labels` as a 1-D host array of whole numbers or text."""
    if isinstance(labels, Result):
        raise ValueError(f"{name} is a {type(labels).__name__}. Pass its .labels.")
    first = labels[0] if isinstance(labels, (list, tuple)) and labels else labels
    values = to_host(as_tensor(labels, name)) if isinstance(first, Tensor) else np.asarray(labels)
    if values.ndim != 1:
        raise ValueError(f"{name} has shape {values.shape}, but must be 1-D: one label a row.")
    if not len(values):
        raise ValueError(f"{name} is empty. Pass at least one label.")
    if values.dtype == object and not all(isinstance(value, str) for value in values):
        try:
            values = values.astype(np.float64)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} mixes text with missing or other values. Give every row a label."
            ) from None
    if values.dtype.kind == "f":
        broken = np.flatnonzero(~np.isfinite(values) | (values != np.floor(values)))
        if len(broken):
            raise ValueError(
                f"{name} holds {values[broken[0]]} in row {broken[0]}, which is not a label. "
                "Pass whole numbers or text."
            )
    return values


def read_pair(first: Any, second: Any, names: tuple[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """Read two labellings of the same rows."""
    a, b = read_labels(first, names[0]), read_labels(second, names[1])
    if len(a) != len(b):
        raise ValueError(
            f"{names[0]} has {len(a)} labels, but {names[1]} has {len(b)}. "
            "Pass labels of the same rows, in the same order."
        )
    return a, b


@dataclass(frozen=True)
class Table:
    """The non-empty cells of a contingency table, of which there are at most n."""

    rows: np.ndarray  # (cells,) each cell's cluster in the first labelling
    cols: np.ndarray  # (cells,) and in the second
    counts: np.ndarray  # (cells,)
    row_sums: np.ndarray
    col_sums: np.ndarray
    row_names: np.ndarray
    col_names: np.ndarray

    @classmethod
    def of(cls, a: np.ndarray, b: np.ndarray) -> Table:
        row_names, rows, row_sums = np.unique(a, return_inverse=True, return_counts=True)
        col_names, cols, col_sums = np.unique(b, return_inverse=True, return_counts=True)
        cells, counts = np.unique(rows.astype(np.int64) * len(col_sums) + cols, return_counts=True)
        rows, cols = np.divmod(cells, len(col_sums))
        return cls(rows, cols, counts, row_sums, col_sums, row_names, col_names)

    @property
    def n(self) -> int:
        return int(self.row_sums.sum())

    def best_cells(self) -> np.ndarray:
        """Return the cells of largest total count of which no two share a row or a column."""
        # A cell that outweighs the next best of its row and column together is in any best match.
        # That settles most of two similar clusterings, and the solver gets only the rest.
        dominant = self.counts > _best_other(self.rows, self.counts) + _best_other(
            self.cols, self.counts
        )
        taken = np.isin(self.rows, self.rows[dominant]) | np.isin(self.cols, self.cols[dominant])
        rest = np.flatnonzero(~taken)
        if len(rest):
            rest = rest[_assign(self.rows[rest], self.cols[rest], self.counts[rest])]
        return np.concatenate([np.flatnonzero(dominant), rest])


def _best_other(groups: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each cell, the largest count among the other cells of its group."""
    order = np.lexsort((-counts, groups))
    groups, counts = groups[order], counts[order]
    is_first = np.r_[True, groups[1:] != groups[:-1]]
    following = np.where(np.r_[is_first[1:], True], 0, np.r_[counts[1:], 0])
    best = np.empty_like(counts)
    best[order] = np.where(is_first, following, counts[is_first][np.cumsum(is_first) - 1])
    return best


def _assign(rows: np.ndarray, cols: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mark the cells of a heaviest matching.

    SciPy's solver must match every row, so each row gets a spare column that is worth nothing.
    """
    rows, cols = (np.unique(each, return_inverse=True)[1] for each in (rows, cols))
    if rows.max() > cols.max():
        rows, cols = cols, rows
    each_row = np.arange(rows.max() + 1)
    heads, tails = np.r_[rows, each_row], np.r_[cols, cols.max() + 1 + each_row]
    costs = counts.max() + 1.0 - np.r_[counts, np.zeros(len(each_row))]
    graph = scipy.sparse.csr_matrix((costs, (heads.astype(np.int32), tails.astype(np.int32))))
    return min_weight_full_bipartite_matching(graph)[1][rows] == cols
