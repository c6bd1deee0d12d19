"""Neighbors that the caller already has, read in place of a search."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.neighbors.exact import nearest_others
from torchdp.neighbors.lists import Lists, ordered
from torchdp.space.base import Space
from torchdp.space.duplicates import Distinct

_FORMS = (
    "Pass a result of torchdp.knn, a pair (distances, indices), an integer array of shape (n, k) "
    "or a SciPy sparse graph."
)


def read_neighbors(neighbors: Any, space: Space, distinct: Distinct | None = None) -> Lists:
    """Turn the caller's `neighbors` into lists of one length, with distances recomputed in `space`.

    Only the indices are read. A row's own index, repeats and the padding -1 are dropped. If that
    leaves lists of uneven length, k is the length that nine in ten reach, or half the median if
    that is more. Longer lists keep their nearest k, and rows with shorter ones are searched.

    With `distinct`, `space` holds the distinct rows only, while `neighbors` speaks of all rows.
    """
    work = space.work
    graph = _as_graph(neighbors, space.n_rows if distinct is None else len(distinct.inverse))
    if space.n_rows > 1 and not graph.nnz:
        raise ValueError(f"neighbors names no neighbor of any row but itself. {_FORMS}")
    if distinct is not None and len(distinct) < graph.shape[0]:
        graph = graph[distinct.first]
        graph = _simple_graph(graph.indptr, distinct.inverse[graph.indices])
    lengths = np.diff(graph.indptr)
    low, median = np.quantile(lengths, [0.1, 0.5], method="lower")
    k = min(int(max(low, median // 2, 1)), space.n_rows - 1)
    storage = work.storage_device(space.n_rows * k * (8 + space.dtype.itemsize))
    lists = Lists.empty(space.n_rows, k, space.dtype, storage)
    if not k:
        return lists
    octaves = np.where(lengths < k, -1, np.ceil(np.log2(np.maximum(lengths / k, 1))))
    for octave in np.unique(octaves):  # so that one long list does not pad all the others
        group = np.flatnonzero(octaves == octave)
        if octave < 0:
            rows = work.upload(group)
            lists.put(rows, nearest_others(space, rows, k))
            continue
        steps = np.arange(lengths[group].max())
        for part in work.slices(len(group), 96 * len(steps)):
            at = group[part, None]
            positions = graph.indptr[at] + np.minimum(steps, lengths[at] - 1)
            rows, columns = (
                work.upload(at[:, 0]),
                work.upload(graph.indices[positions], torch.int64),
            )
            distances = space.exact_pairs(rows, columns)
            distances.masked_fill_(work.upload(steps >= lengths[at]), torch.inf)
            lists.put(rows, ordered(distances, columns, k))
    return lists


def _as_graph(neighbors: Any, n: int) -> scipy.sparse.csr_array:
    if scipy.sparse.issparse(neighbors):
        if neighbors.shape != (n, n):
            raise ValueError(
                f"neighbors is a graph of shape {neighbors.shape}, but x has {n} rows. "
                f"Pass the {n} x {n} graph among the rows of x."
            )
        stored = neighbors.tocsr()  # a stored zero is an edge between equal rows
        return _simple_graph(stored.indptr, stored.indices)
    indices = index_table(neighbors)
    if len(indices) != n:
        raise ValueError(
            f"neighbors has {len(indices)} rows, but x has {n}. Pass one list for each row of x."
        )
    if indices.size and (indices.min() < -1 or indices.max() >= n):
        row, column = np.argwhere((indices < -1) | (indices >= n))[0]
        raise ValueError(
            f"neighbors holds the index {indices[row, column]} in row {row}, which is out of "
            f"range. Pass row numbers of x, 0 to {n - 1}, with -1 for a missing neighbor."
        )
    return _simple_graph(np.arange(n + 1) * indices.shape[1], indices.ravel())


def index_table(neighbors: Any) -> np.ndarray:
    """Return the table of row indices that `neighbors` is or holds."""
    if isinstance(getattr(neighbors, "indices", None), (Tensor, np.ndarray)):
        choices = [neighbors.indices]
    elif isinstance(neighbors, (tuple, list)) and len(neighbors) == 2:
        is_pair = all(getattr(each, "ndim", None) == 2 for each in neighbors)
        choices = list(neighbors) if is_pair else [neighbors]
    else:
        choices = [neighbors]
    tables = []
    for choice in choices:
        try:
            table = np.asarray(to_host(choice))
        except (ValueError, TypeError):  # ragged lists, or a sparse tensor
            continue
        if table.ndim == 2 and table.dtype.kind in "iu":
            tables.append(table)
    if not tables:
        raise ValueError(
            f"neighbors ({type(neighbors).__name__}) holds no table of integer indices. {_FORMS}"
        )
    if len(tables) == 1 or np.array_equal(tables[0], tables[1]):
        return tables[0]
    signs = [_signs_of_distances(table) for table in tables]  # such as Hamming distances
    if signs[0] == signs[1]:
        raise ValueError(
            "neighbors is a pair of integer tables, and either could hold the indices. "
            "Pass the table of indices alone."
        )
    return tables[signs.index(min(signs))]


def _signs_of_distances(table: np.ndarray) -> int:
    """Count how `table` is unlike indices: all its rows are sorted, or one repeats a value."""
    left, right = table[:, :-1], table[:, 1:]
    is_sorted = (left <= right).all() or (left >= right).all()
    rising = np.sort(table, axis=1)
    repeats = ((rising[:, 1:] == rising[:, :-1]) & (rising[:, 1:] >= 0)).any()
    return int(is_sorted) + int(repeats)


def _simple_graph(starts: np.ndarray, columns: np.ndarray) -> scipy.sparse.csr_array:
    """Return a new graph of these edges without loops, repeats and padding."""
    n = len(starts) - 1
    columns = columns.astype(np.int64)
    real = (columns >= 0) & (columns != np.repeat(np.arange(n), np.diff(starts)))
    graph = scipy.sparse.csr_array((real, columns.clip(0, out=columns), starts.copy()), (n, n))
    graph.eliminate_zeros()
    graph.sum_duplicates()
    return graph
