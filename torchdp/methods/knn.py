"""`torchdp.knn`: the neighbor search on its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, float_dtype
from torchdp.core.options import check_flag, check_integer, make_generator
from torchdp.core.result import Record, deliver
from torchdp.core.workspace import Workspace
from torchdp.distributed.collective import collective, read_own, whole_space
from torchdp.distributed.search import own_neighbors
from torchdp.neighbors.find import find_neighbors


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Neighbors(Record):
    """Each row's nearest rows of ``x``, nearest first; among equals, the lower index first.

    Attributes
    ----------
    distances : (n, k) float32, or float64 for float64 input
        Under cosine, 1 - cos.
    indices : (n, k) int64
    exact : bool
        Whether the exact search ran.
    recall : float
        The share of the true neighbors that was found, on a sample of 256 rows; 1 if `exact`.
    """

    distances: Array
    indices: Array
    exact: bool
    recall: float

    def __repr__(self) -> str:
        quality = "exact=True" if self.exact else f"exact=False, recall={self.recall:.3f}"
        return f"Neighbors(n_rows={len(self.indices)}, k={self.indices.shape[1]}, {quality})"


@public_call
@collective
def knn(
    x: Any,
    k: int,
    *,
    query: Any = None,
    metric: Any = "euclidean",
    exact: bool | None = True,
    device: Any = None,
    memory_limit: int | None = None,
    random_state: int = 0,
    progress: bool = False,
    process_group: Any = None,
) -> Neighbors:
    """Find the `k` nearest rows of `x` for each row of `query`, or for each row of `x` itself.

    Parameters
    ----------
    x : (n, d), or a `concat`
    k : int
    query : (m, d), optional
        Without it, each row of `x` is left out of its own list. With ``metric="precomputed"`` it
        holds distances to the rows of `x`. The result takes the form of `query`.
    metric : "euclidean", "cosine", "precomputed" or a metric object
    exact : bool or None
        True takes O(m n d) time, or near-linear time up to 6 columns. False takes near-linear
        time and may miss some neighbors; the distances that it reports are exact. None chooses by
        size and dimension.
    device : optional
        Where to compute. Rows that are elsewhere are streamed to it in tiles.
    memory_limit : int, optional
        Bytes of working memory. The default is 1 GiB, or more for many rows on a GPU.
    random_state : int
        Seeds the approximate search.
    progress : bool
    process_group : torch.distributed.ProcessGroup, optional
        All its ranks make the call, each with its own rows of `x` and of `query`, and each gets the
        lists of its own rows. Indices count the rows of all ranks, in rank order.

    Returns
    -------
    Neighbors

    Examples
    --------
    >>> import torch, torchdp
    >>> found = torchdp.knn(torch.tensor([[0.0], [1.0], [5.0]]), 1)
    >>> found.indices.tolist(), found.distances.tolist()
    ([[1], [0], [1]], [[1.0], [1.0], [4.0]])
    """
    exact = None if exact is None else check_flag("exact", exact)
    rng = make_generator(random_state)
    rows, n = read_own(x, metric, process_group)
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    if query is None:
        k = check_integer("k", k, 1, n - 1, f"each row of x has {n - 1} others")
        space = whole_space(rows, metric, work, process_group)
    else:
        k = check_integer("k", k, 1, n, f"x has {n} rows")
        asked, _ = read_own(query, metric, process_group, "query", allow_empty=True)
        space = whole_space(rows, metric, work, process_group).with_queries(asked, "query")
    search: Any = find_neighbors if process_group is None else own_neighbors
    lists, exact, recall = search(space, k, exact=exact, rng=rng)
    origin = Origin.of(x if query is None else query)
    distances = space.reported(lists.distances.to(origin.device or "cpu").to(float_dtype(rows)))
    found = Neighbors(distances=distances, indices=lists.indices, exact=exact, recall=recall)
    return deliver(found, origin)
