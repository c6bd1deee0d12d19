"""`torchdp.stclu`: the options, and the costly stage."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from torchdp.core.calls import public_call
from torchdp.core.inputs import Origin, to_host
from torchdp.core.options import (
    check_choice,
    check_flag,
    check_integer,
    check_n_clusters,
    check_real,
    make_generator,
)
from torchdp.core.result import Fit, deliver
from torchdp.core.workspace import DEFAULT_MEMORY_LIMIT, Workspace
from torchdp.graph.knn_graph import shared_neighbor_graph
from torchdp.methods.stclu.labels import Evidence, check_noise, decide
from torchdp.methods.stclu.ranks import own_share
from torchdp.methods.stclu.result import STCluResult
from torchdp.methods.stclu.select import is_flat, survey
from torchdp.neighbors.find import find_neighbors
from torchdp.neighbors.given import read_neighbors
from torchdp.peaks.decision import Peaks, find_peaks
from torchdp.peaks.forest import parents_by_row, strongest
from torchdp.peaks.outward import outward_test
from torchdp.ranks import all_neighbors, collective, read_own, whole_space
from torchdp.space.duplicates import distinct_rows, restricted

_LEAST_TIES, _USUAL_TIES, _MOST_TIES = 5, 30, 64
_MOST_TESTED_ROWS = 20_000  # past this, lists of sqrt(n) neighbors cost more than the test is worth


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
        Label outliers -1. A number is the `outlier_scores` threshold; True chooses one.
    cutoff : float, optional
        With ``selection="outward"``: a row joins its parent only if it is closer than this, else it
        gets -1. Under cosine this is a distance between unit rows, as `delta` is.
    neighbors : optional
        In place of the search: a `knn` result, faiss's ``(distances, indices)``, an array of
        indices or a SciPy sparse graph.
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
    """
    check_choice("selection", selection, ("auto", "outward", "graph"))
    alpha, rng = check_real("alpha", alpha, 0, 1), make_generator(random_state)
    exact = None if exact is None else check_flag("exact", exact)
    noise = check_noise(noise)
    if cutoff is not None:
        cutoff = check_real("cutoff", cutoff)
        if selection != "outward":
            raise ValueError(
                f"cutoff={cutoff:g} limits the paper's assignment, but selection={selection!r}. "
                "Pass selection='outward', or noise=True to mark outliers."
            )
    rows, n = read_own(x, metric, process_group)
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    if n_neighbors is not None:
        n_neighbors = check_integer("n_neighbors", n_neighbors, 1, n - 1, f"x has {n} rows")
    least = check_integer("min_cluster_size", min_cluster_size, 1, n, f"x has {n} rows")
    _check_counts(n_clusters, min_clusters, max_clusters, least, n, n)
    space = whole_space(rows, metric, work, process_group)
    distinct = distinct_rows(space)
    m, among = len(distinct), restricted(space, distinct.first)
    low, high = _check_counts(n_clusters, min_clusters, max_clusters, least, n, m)

    flat = selection != "outward" and m > 1 and is_flat(among)
    tested = selection == "outward" or (selection == "auto" and flat and n <= _MOST_TESTED_ROWS)
    n_ties = min(_USUAL_TIES, max(_LEAST_TIES, math.ceil(0.7 * math.sqrt(m))))
    if n_neighbors is not None and selection != "outward":
        n_ties = min(max(n_neighbors, 2), _MOST_TIES)
    k = n_neighbors or min(math.ceil(math.sqrt(n)) if tested else n_ties, n - 1)
    recall: float | None = None
    if neighbors is None:
        width = min(max(k, n_ties), m - 1)
        _check_lists_fit(m, width, work)
        lists, exact, recall = find_neighbors(among, width, exact=exact, rng=rng)
    else:
        neighbors = all_neighbors(neighbors, rows, process_group)
        lists, exact = read_neighbors(neighbors, among, distinct), False
        if (width := lists.indices.shape[1]) < min(k, m - 1):
            k = check_integer("n_neighbors", n_neighbors or width, 1, width, "neighbors has fewer")
    peaks = find_peaks(among, lists, distinct, k, exact)
    distances = to_host(lists.distances[:, :n_ties])
    graph = shared_neighbor_graph(lists.indices[:, :n_ties], distances, work)
    del lists

    test = outward_test(peaks.gamma, alpha)
    landscape = geometry = None
    if selection == "outward" or m == 1:
        chosen, selection = min(max(test.n_centers, low), high), "outward"
    else:
        centers = strongest(peaks.gamma, peaks.parent, test.n_centers) if tested else None
        landscape, geometry = survey(among, graph, distances, peaks, flat, centers)
        chosen = landscape.best_within(low, high)
        selection = landscape.selection if chosen == landscape.best.max() + 1 else "graph"
    evidence = Evidence(
        peaks=peaks,
        graph=graph,
        landscape=landscape,
        cutoff=None if cutoff is None else cutoff / space.unit,
        min_cluster_size=least,
        noise=noise,
    )
    fit = Fit.of(rows, metric=metric, device=work.device, memory_limit=memory_limit)
    result = STCluResult(
        **decide(evidence, chosen, low, space, fit, geometry),
        **_decision_graph(peaks, space.unit, rows.dtype == torch.float64),
        selection=selection if n_clusters is None else "given",
        levels=() if landscape is None else landscape.levels,
        test=test,
        n_neighbors=k,
        exact=exact,
        recall=recall,
        _evidence=evidence,
        _fit=fit,
    )
    if process_group is not None:
        result = own_share(result, process_group)
    return deliver(result, Origin.of(x))


def _check_counts(
    n_clusters: Any, min_clusters: Any, max_clusters: Any, least: int, n: int, n_distinct: int
) -> tuple[int, int]:
    """Return the least and the most clusters that the options allow."""
    low = check_n_clusters(min_clusters, n_distinct, "min_clusters")
    high = n_distinct if max_clusters is None else check_integer("max_clusters", max_clusters)
    if low > high:
        raise ValueError(f"min_clusters={low} is above max_clusters={high}. Lower the first.")
    if n_clusters is not None:
        k = check_n_clusters(n_clusters, n_distinct)
        if not low <= k <= high:
            raise ValueError(
                f"n_clusters={k} is outside min_clusters={low} to max_clusters={high}. "
                "Pass either the number or the bounds."
            )
        low = high = k
    check_integer("min_cluster_size", least, 1, n // low, f"{n} rows must fill {low} clusters")
    return low, min(high, n_distinct)


def _check_lists_fit(n: int, width: int, work: Workspace) -> None:
    """Short lists come on top of any budget; the paper's long ones can outgrow a machine."""
    nbytes, limit = 12 * n * width, max(work.limit, DEFAULT_MEMORY_LIMIT)
    if width > _MOST_TIES and nbytes > limit:
        raise ValueError(
            f"n_neighbors={width} for {n:,} rows needs {nbytes:,} bytes, more than memory_limit="
            f"{work.limit:,}. Raise memory_limit, or pass a smaller n_neighbors."
        )


def _decision_graph(peaks: Peaks, unit: float, double: bool) -> dict[str, Any]:
    """Spread the distinct rows' values over all rows. A later copy follows the first."""
    is_first = peaks.first[peaks.inverse] == np.arange(len(peaks.inverse))
    dtype = np.float64 if double else np.float32

    def spread(values: np.ndarray) -> np.ndarray:
        return np.minimum(values, np.finfo(dtype).max).astype(dtype)[peaks.inverse]

    return {
        "density": spread(peaks.density / unit),
        "delta": spread(peaks.delta * unit) * is_first,
        "gamma": spread(peaks.gamma) * is_first,
        "parent": parents_by_row(peaks.parent, peaks.first, peaks.inverse),
    }
