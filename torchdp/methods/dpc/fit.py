"""Clustering by fast search and find of density peaks (Rodriguez and Laio 2014)."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from torchdp.core.calls import public_call
from torchdp.core.inputs import Origin, float_dtype
from torchdp.core.options import (
    check_choice,
    check_flag,
    check_pairs,
    check_real,
    make_generator,
)
from torchdp.core.result import Fit, deliver
from torchdp.core.workspace import Workspace
from torchdp.methods.dpc.centers import CenterRule
from torchdp.methods.dpc.density import (
    DecisionGraph,
    choose_cutoff,
    decision_graph,
)
from torchdp.methods.dpc.result import DPCResult, cluster_fields, row_fields
from torchdp.metrics import make_space, read_items
from torchdp.neighbors.exact import nearest_columns
from torchdp.peaks.links import follow_parents
from torchdp.space.base import Space
from torchdp.space.duplicates import distinct_rows, restricted
from torchdp.space.overlap import warn_if_merged


@public_call
def dpc(
    x: Any,
    *,
    n_clusters: int | None = None,
    cutoff: float | None = None,
    kernel: str = "gaussian",
    halo: bool = False,
    neighbor_share: float = 0.02,
    min_density: float | None = None,
    min_delta: float | None = None,
    center_indices: Any = None,
    alpha: float = 0.05,
    within_cutoff: bool = False,
    metric: Any = "euclidean",
    random_state: int = 0,
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> DPCResult:
    """Take dense rows far from any denser one as centers; each other row joins its parent.

    Takes O(n^2) distances and holds one tile of them. The paper has the user read the centers off
    the decision graph. Here they come from `n_clusters`, the thresholds or `center_indices`, and
    with none of those from STClu's outward test and the valleys between the peaks of the density.
    That choice warns if it finds no clusters that lie clearly apart in many dimensions.

    Parameters
    ----------
    x : (n, d)
    n_clusters : int, optional
        Take the rows of largest gamma.
    cutoff : float, optional
        The paper's d_c, in the metric's units. Under cosine it is, like delta, a distance between
        unit rows.
    kernel : "gaussian" or "cutoff"
        Density is the sum of ``exp(-(d / cutoff)^2)`` over the other rows, or the number of them
        closer than `cutoff` (Eq. 1). Such counts are often equal on small sets.
    halo : bool
        A cluster's border is its rows closer than `cutoff` to another cluster. Give -1 to its rows
        that are no denser than the densest of those, except for the center. A cluster without a
        border has no halo. Costs a second pass over the distances.
    neighbor_share : float
        Without `cutoff`, choose it so that this fraction of the pairs of distinct rows is closer.
        Past 1,500 rows it is estimated on a sample, drawn by `random_state`.
    min_density, min_delta : float, optional
        Take the rows above both; either may be left out.
    center_indices : (k,) integers, optional
        Take these rows. If the densest row is not among them, it joins the nearest.
    alpha : float
        The level of the outward test.
    within_cutoff : bool
        A row joins its parent only if that is closer than `cutoff`. Otherwise it gets -1, and so
        do the rows that follow it.

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.randn(120, 2, generator=torch.Generator().manual_seed(0))
    >>> x += 12 * torch.eye(3, 2).repeat(40, 1)  # three groups of 40 rows
    >>> result = torchdp.dpc(x)
    >>> result.sizes.tolist(), result.cut(2).n_clusters
    ([40, 40, 40], 2)
    """
    check_choice("kernel", kernel, ("gaussian", "cutoff"))
    halo, within_cutoff = check_flag("halo", halo), check_flag("within_cutoff", within_cutoff)
    cutoff = None if cutoff is None else check_real("cutoff", cutoff)
    fraction, rng = check_real("neighbor_share", neighbor_share, 0, 1), make_generator(random_state)
    rows = read_items(x, metric)
    check_pairs(len(rows) ** 2, "dpc", "use stclu")
    rule = CenterRule.checked(n_clusters, min_density, min_delta, center_indices, alpha, len(rows))
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    space = make_space(rows, metric, work)
    distinct = distinct_rows(space)
    rule.check_distinct(distinct)

    space = restricted(space, distinct.first)
    scaled_cutoff = choose_cutoff(space, fraction, rng) if cutoff is None else cutoff / space.unit
    graph = decision_graph(space, distinct, scaled_cutoff, kernel)
    centers, test = rule.choose(graph, space, distinct, kernel)
    if test is not None:
        parent, distinct_centers = map(torch.from_numpy, (graph.parent, graph.inverse[centers]))
        warn_if_merged("dpc", space, follow_parents(parent, distinct_centers).numpy())
    parents = graph.parent if within_cutoff else _parents_to_centers(graph, centers, space)
    dtype = float_dtype(rows)
    result = DPCResult(
        **cluster_fields(graph, parents, centers, within_cutoff, space if halo else None, dtype),
        **row_fields(graph, dtype),
        cutoff=scaled_cutoff * space.unit,
        test=test,
        _graph=graph,
        _within_cutoff=within_cutoff,
        _fit=Fit.of(rows, metric=metric, device=work.device, memory_limit=memory_limit),
    )
    return deliver(result, Origin.of(x))


def _parents_to_centers(graph: DecisionGraph, centers: np.ndarray, space: Space) -> np.ndarray:
    """Return the parents, with the densest row linked to its nearest center if it is none."""
    densest, distinct_centers = np.flatnonzero(graph.parent < 0), graph.inverse[centers]
    if densest[0] in distinct_centers:
        return graph.parent
    found = nearest_columns(
        space.select(space.work.upload(densest), space.work.upload(distinct_centers)), 1
    )
    return np.where(graph.parent < 0, distinct_centers[int(found.indices[0, 0])], graph.parent)
