"""`torchdp.stclu`: the public call."""

from __future__ import annotations

import inspect
from typing import Any

from torchdp.core.calls import public_call
from torchdp.distributed.collective import collective
from torchdp.methods.stclu.config import DEFAULT, Config
from torchdp.methods.stclu.fit import fit
from torchdp.methods.stclu.options import Options
from torchdp.methods.stclu.result import STCluResult


@public_call
@collective
def stclu(
    x: Any,
    *,
    n_clusters: int | None = None,
    min_clusters: int = 1,
    max_clusters: int | None = None,
    n_neighbors: int | None = None,
    alpha: float = 0.05,
    selection: str = "auto",
    metric: Any = "euclidean",
    exact: bool | None = None,
    min_cluster_size: int = 1,
    noise: bool | float = False,
    cutoff: float | None = None,
    neighbors: Any = None,
    sample_weight: Any = None,
    init: Any = None,
    known: Any = None,
    must_link: Any = None,
    cannot_link: Any = None,
    random_state: int = 0,
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
    process_group: Any = None,
) -> STCluResult:
    """Cluster the rows of `x` by density peaks, and find how many clusters there are.

    Parameters
    ----------
    x : (n, d) tensor, array, data frame or list
        A tensor gives tensors on its device; anything else gives NumPy arrays.
    n_clusters : int, optional
        The number of clusters, if it is known.
    min_clusters, max_clusters : int, optional
        Bounds for the automatic choice.
    n_neighbors : int, optional
        The K behind the density. The paper's is ceil(sqrt(n)); the graph route takes up to 30.
    alpha : float
        The significance level of the outward test.
    selection : "auto", "outward" or "graph"
        "outward" is the paper's method (Wang and Song 2016), which finds no center in many
        dimensions. "graph" merges the peaks of the neighbor graph. "auto" is "graph", but keeps the
        outward test's answer where the graph bears it out.
    metric : str, metric object or function
        Pass "cosine" for most embeddings.
    exact : bool, optional
        Whether the neighbor search is exact. By default it is, unless `x` is large.
    min_cluster_size : int
        Smaller clusters join a neighboring cluster, or become noise if `noise` is on.
    noise : bool or float
        Label outliers -1. True marks background and the far tail of each cluster; a number is a
        threshold on `outlier_scores`.
    cutoff : float, optional
        With ``selection="outward"``: a row joins its parent only if it is closer than this, else it
        gets -1. Under cosine this is a distance between unit rows, as `delta` is.
    neighbors : optional
        In place of the search: a `knn` result, faiss's ``(distances, indices)``, an array of
        indices or a SciPy sparse graph.
    sample_weight : (n,), optional
        A weight acts as that many equal rows: on density, centroids and `min_cluster_size`, but not
        on who is whose neighbor. A row of weight 0 is labelled as `predict` would.
    init : (n,), optional
        Earlier labels of these rows, with any ids and -1 for none. They are kept unless the data
        clearly prefer others, and so is each id that is below the new number of clusters.
    known : (n,) integers or strings, optional
        A row's class, or else -1 or None. The c classes, in sorted order, are clusters 0 to c - 1
        and hold their rows. Further clusters are new classes, about as fine as the known ones.
    must_link, cannot_link : (p, 2), optional
        Pairs of row indices that share a cluster, or do not. All hold, or an error says why not.
    random_state : int
        Seeds the approximate search; nothing else is random.
    device, memory_limit, progress
        Where to compute, in how many bytes of working memory, and whether to show progress.
    process_group : torch.distributed.ProcessGroup, optional
        All its ranks make the call, each with its own rows, and each gets the values of its own
        rows. Indices count the rows of all ranks, in rank order.

    Notes
    -----
    Exact search takes O(n^2 d) time, approximate search and the rest about O(n). The result keeps
    O(n K) values and a reference to `x`.

    Examples
    --------
    >>> import torch, torchdp
    >>> noise = torch.randn(300, 16, generator=torch.Generator().manual_seed(0))
    >>> x = noise + 10 * torch.eye(16)[torch.arange(300) % 3]
    >>> result = torchdp.stclu(x)
    >>> result.n_clusters, result.sizes.tolist()
    (3, [100, 100, 100])
    """
    return fit(Options(**locals()), DEFAULT)


@public_call
def with_config(x: Any, config: Config, **options: Any) -> STCluResult:
    """Run `stclu` with other tuned constants, for benchmarks and tests."""
    call = inspect.signature(stclu).bind(x, **options)
    call.apply_defaults()
    return fit(Options(**call.arguments), config)
