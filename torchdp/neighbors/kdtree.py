"""The CPU's shortcut for few columns: SciPy's k-d tree."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from torchdp.neighbors.lists import Lists, ordered
from torchdp.space.base import Space
from torchdp.space.vectors import Vectors


def search(space: Space, width: int, found: Lists, unproven: Tensor) -> None:
    """Fill `found`, and mark the rows whose last neighbor ties with all further candidates."""
    assert isinstance(space, Vectors)
    k = found.indices.shape[1]
    columns = space.col_points.exact(space.stored_cols(slice(0, space.n_cols))).numpy()
    tree = cKDTree(columns, balanced_tree=False)
    # Queries in the tree's own order find their leaves in the cache.
    order = torch.tensor(tree.indices) if space.symmetric else torch.arange(space.n_rows)
    for part in space.work.slices(space.n_rows, 24 * width, "neighbors"):
        rows = order[part]
        queries = space.row_points.exact(space.stored_rows(rows)).numpy()
        answer = tree.query(queries, width, workers=torch.get_num_threads())
        distances, indices = (torch.from_numpy(np.reshape(a, (-1, width))) for a in answer)
        distances = distances.to(space.dtype)
        tied = (distances[:, 1:] == distances[:, :-1]).any(1).nonzero()[:, 0]
        indices[tied] = ordered(distances[tied], indices[tied], width).indices
        found.distances[rows], found.indices[rows] = distances[:, :k], indices[:, :k]
        unproven[rows] = distances[:, k - 1] == distances[:, -1]
