"""`torchdp.knn`: the neighbor search on its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torchdp.calls import public_call
from torchdp.inputs import Array, Origin, float_dtype
from torchdp.metrics import make_space, read_items
from torchdp.neighbors.exact import exact_neighbors, nearest_columns
from torchdp.options import check_integer
from torchdp.result import Record, deliver
from torchdp.space.workspace import Workspace


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Neighbors(Record):
    """Each row's nearest rows of ``x``, nearest first; among equals, the lower index first.

    Attributes
    ----------
    distances : (n, k) float32, or float64 for float64 input
        Under cosine, 1 - cos.
    indices : (n, k) int64
    """

    distances: Array
    indices: Array

    def __repr__(self) -> str:
        return f"Neighbors(n_rows={len(self.indices)}, k={self.indices.shape[1]})"


@public_call
def knn(
    x: Any,
    k: int,
    *,
    query: Any = None,
    metric: Any = "euclidean",
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> Neighbors:
    """Find the `k` nearest rows of `x` for each row of `query`, or for each row of `x` itself.

    Parameters
    ----------
    x : (n, d)
    k : int
    query : (m, d), optional
        Without it, each row of `x` is left out of its own list. With ``metric="precomputed"`` it
        holds distances to the rows of `x`. The result takes the form of `query`.
    """
    rows = read_items(x, metric)
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    if query is None:
        k = check_integer("k", k, 1, len(rows) - 1, f"each row of x has {len(rows) - 1} others")
        space = make_space(rows, metric, work)
        lists = exact_neighbors(space, k)
    else:
        k = check_integer("k", k, 1, len(rows), f"x has {len(rows)} rows")
        asked = read_items(query, metric, "query", allow_empty=True)
        space = make_space(rows, metric, work).place(asked, "query")
        lists = nearest_columns(space, k, stage="neighbors")
    origin = Origin.of(x if query is None else query)
    distances = lists.distances.to(origin.device or "cpu").to(float_dtype(rows))
    return deliver(Neighbors(distances=space.reported(distances), indices=lists.indices), origin)
