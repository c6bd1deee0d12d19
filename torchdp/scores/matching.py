"""`torchdp.align` and `torchdp.match`: keep cluster ids from one fit to the next."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin
from torchdp.core.options import check_real
from torchdp.scores.contingency import Table, read_pair

_MAX_CLUSTERS = 2**28


@public_call
def align(new: Any, old: Any) -> Array:
    """Return the labels `new`, row by row, in the ids of `old`.

    Clusters are paired as by `match`. Those without a partner get the ids that follow the highest
    in `old`, in the order of their own. Noise (negative) stays -1.

    Parameters
    ----------
    new, old : (n,) integers
        Two labellings of the same rows. Their ids need not be consecutive.

    Returns
    -------
    (n,) int64, in the form of `new`

    Examples
    --------
    >>> import torchdp
    >>> torchdp.align([0, 0, 1, 1, 2, -1], [7, 7, 3, 3, 3, 3]).tolist()
    [7, 7, 3, 3, 8, -1]
    """
    labels, earlier = _read_ids(new, old, ("new", "old"))
    clustered = labels >= 0
    aligned = np.full(len(labels), -1, np.int64)
    aligned[clustered] = np.unique(labels[clustered], return_inverse=True)[1]
    ids, highest = _partners(aligned, earlier, 0), max(int(earlier.max()), -1)
    alone = np.flatnonzero(ids < 0)
    if highest + len(alone) > np.iinfo(np.int64).max:
        raise ValueError(f"old goes up to {highest}, which leaves no new ids. Use smaller ones.")
    ids[alone] = highest + np.arange(1, len(alone) + 1)
    aligned[clustered] = ids[aligned[clustered]]
    return Origin.of(new).restore(aligned)


@public_call
def match(new_labels: Any, old_labels: Any, min_overlap: float = 0.0) -> Array:
    """Return each new cluster's old id, or -1 if it has none.

    Clusters are paired one to one, so that the pairs share as many rows as possible. A row that is
    noise (negative) in either labelling is ignored, and clusters that share no row are never
    paired. The overlaps are kept sparse, so any number of clusters will do.

    Parameters
    ----------
    new_labels, old_labels : (n,) integers
        Two labellings of the same rows. The old ids need not be consecutive.
    min_overlap : float
        Two clusters are not paired if the rows that they share are below this share of both. At
        0.5, a new topic does not inherit an id by a few stray rows.

    Returns
    -------
    (new_labels.max() + 1,) int64, in the form of `new_labels`

    Examples
    --------
    >>> import torchdp
    >>> torchdp.match([0, 0, 1, 1, 2], [7, 7, 3, 3, 3]).tolist()
    [7, 3, -1]
    """
    min_overlap = check_real("min_overlap", min_overlap, 0, 1, closed=True)
    new, old = _read_ids(new_labels, old_labels, ("new_labels", "old_labels"))
    if new.max() >= _MAX_CLUSTERS:
        raise ValueError(
            f"new_labels goes up to {new.max()}, and the answer has an entry for every id up to "
            "there. Number the new clusters from 0."
        )
    return Origin.of(new_labels).restore(_partners(new, old, min_overlap))


def _read_ids(new: Any, old: Any, names: tuple[str, str]) -> tuple[np.ndarray, np.ndarray]:
    pair = read_pair(new, old, names)
    for name, values in zip(names, pair):
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{name} holds text, but must hold ids. Number the clusters from 0.")
    return pair[0].astype(np.int64), pair[1].astype(np.int64)


def _partners(new: np.ndarray, old: np.ndarray, min_overlap: float) -> np.ndarray:
    ids = np.full(max(int(new.max()) + 1, 0), -1, np.int64)
    both = (new >= 0) & (old >= 0)
    if both.any():
        table = Table.of(new[both], old[both])
        sizes = _sizes(new, table.row_names)[table.rows], _sizes(old, table.col_names)[table.cols]
        kept = table.counts / np.minimum(*sizes) >= min_overlap
        table = replace(
            table, rows=table.rows[kept], cols=table.cols[kept], counts=table.counts[kept]
        )
        cells = table.best_cells() if kept.any() else table.rows
        ids[table.row_names[table.rows[cells]]] = table.col_names[table.cols[cells]]
    return ids


def _sizes(labels: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Count the rows of each of `ids`, also those that the other labelling calls noise."""
    found, counts = np.unique(labels, return_counts=True)
    return counts[np.searchsorted(found, ids)]
