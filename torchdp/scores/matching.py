"""`torchdp.match`: keep cluster ids from one fit to the next."""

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
    names = "new_labels", "old_labels"
    new, old = read_pair(new_labels, old_labels, names)
    for name, values in zip(names, (new, old)):
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{name} holds text, but match needs ids. Number the clusters from 0.")
    new, old = new.astype(np.int64), old.astype(np.int64)
    if new.max() >= _MAX_CLUSTERS:
        raise ValueError(
            f"new_labels goes up to {new.max()}, and the answer has an entry for every id up to "
            "there. Number the new clusters from 0."
        )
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
    return Origin.of(new_labels).restore(ids)


def _sizes(labels: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Count the rows of each of `ids`, also those that the other labelling calls noise."""
    found, counts = np.unique(labels, return_counts=True)
    return counts[np.searchsorted(found, ids)]
