"""Clustering by fast search and find of density peaks (Rodriguez and Laio 2014)."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, as_tensor, float_dtype, saturated, to_host
from torchdp.core.options import (
    check_choice,
    check_flag,
    check_n_clusters,
    check_pairs,
    check_real,
    make_generator,
)
from torchdp.core.result import Fit, Result, deliver
from torchdp.core.workspace import Workspace
from torchdp.methods.dpc.centers import CenterRule
from torchdp.methods.dpc.density import (
    DecisionGraph,
    border_rows,
    choose_cutoff,
    decision_graph,
)
from torchdp.metrics import fitted_space, make_space, placed_space, read_items
from torchdp.neighbors.exact import nearest_columns
from torchdp.peaks.links import follow_parents, parents_by_row
from torchdp.peaks.outward import OutwardTest
from torchdp.space.base import Space
from torchdp.space.duplicates import distinct_rows, restricted
from torchdp.space.overlap import warn_if_merged


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DPCResult(Result):
    """The clusters of `dpc`, and its decision graph.

    Attributes
    ----------
    center_indices : (n_clusters,) int64
        Each cluster's peak row, by falling gamma or as given.
    density, delta, gamma : (n,)
        Gamma is density times delta. Later copies of a row have delta 0.
    parent : (n,) int64
        The nearest denser row, or -1 for the densest. The lower index counts as denser.
    cutoff : float
        The one given, or the one chosen.
    border_density : (n_clusters,) or None
        With ``halo=True``, the highest density on each cluster's border; 0 if it has no border.
    test : OutwardTest or None
        The test, if the centers were not given. Valleys may raise or lower its count.
    """

    center_indices: Array
    density: Array
    delta: Array
    gamma: Array
    parent: Array
    cutoff: float
    border_density: Array | None
    test: OutwardTest | None
    _graph: DecisionGraph
    _within_cutoff: bool

    @public_call
    def cut(self, k: int) -> DPCResult:
        """Return what `dpc` gives with ``n_clusters=k``. Only a halo needs distances again."""
        graph = self._graph
        k = check_n_clusters(k, len(graph.first), "k")
        centers = graph.first[graph.strongest(k)]
        space = None
        if self.border_density is not None:
            space = restricted(fitted_space(self._fit, "cut with a halo"), graph.first)
        dtype = float_dtype(as_tensor(self.density))
        clusters = _clusters(graph, graph.parent, centers, self._within_cutoff, space, dtype)
        return deliver(dataclasses.replace(self, **clusters, test=None), Origin.of(self.labels))

    @public_call
    def predict(self, new_x: Any) -> Array:
        """Give each new row the label of its nearest fitted row, -1 included.

        After ``within_cutoff=True``, a row with no fitted row closer than the cutoff gets -1 too.
        """
        found = nearest_columns(placed_space(self._fit, new_x), 1)
        labels = to_host(self.labels)[to_host(found.indices)[:, 0]]
        if self._within_cutoff:
            labels[to_host(found.distances)[:, 0].astype(np.float64) >= self._graph.cutoff] = -1
        return Origin.of(new_x).restore(labels)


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
        The paper's d_c. Under cosine it is, like delta, a distance between unit rows.
    kernel : "gaussian" or "cutoff"
        Density is the sum of ``exp(-(d / cutoff)^2)`` over the other rows, or the number of them
        closer than `cutoff` (Eq. 1).
    halo : bool
        A cluster's border is its rows closer than `cutoff` to another cluster. Give -1 to its rows
        that are no denser than the densest of those, except for the center.
    neighbor_share : float
        Without `cutoff`, choose it so that this share of the pairs of distinct rows is closer.
        Past 1,500 rows it is estimated on a sample, drawn by `random_state`.
    min_density, min_delta : float, optional
        Take the rows above both.
    center_indices : (k,) integers, optional
        Take these rows. If the densest row is not among them, it joins the nearest.
    alpha : float
        The level of the outward test.
    within_cutoff : bool
        A row joins its parent only if that is closer than `cutoff`. Otherwise it gets -1, and so
        do the rows that follow it.
    """
    check_choice("kernel", kernel, ("gaussian", "cutoff"))
    halo, within_cutoff = check_flag("halo", halo), check_flag("within_cutoff", within_cutoff)
    cutoff = None if cutoff is None else check_real("cutoff", cutoff)
    share, rng = check_real("neighbor_share", neighbor_share, 0, 1), make_generator(random_state)
    rows = read_items(x, metric)
    check_pairs(len(rows) ** 2, "dpc", "use stclu")
    rule = CenterRule.checked(n_clusters, min_density, min_delta, center_indices, alpha, len(rows))
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    space = make_space(rows, metric, work)
    distinct = distinct_rows(space)
    rule.check_distinct(distinct)

    space = restricted(space, distinct.first)
    reach = choose_cutoff(space, share, rng) if cutoff is None else cutoff / space.unit
    graph = decision_graph(space, distinct, reach, kernel)
    centers, test = rule.choose(graph, space, distinct)
    if test is not None:
        parent, places = map(torch.from_numpy, (graph.parent, graph.inverse[centers]))
        warn_if_merged("dpc", space, follow_parents(parent, places).numpy())
    links = graph.parent if within_cutoff else _rooted(graph, centers, space)
    dtype = float_dtype(rows)
    result = DPCResult(
        **_clusters(graph, links, centers, within_cutoff, space if halo else None, dtype),
        **_by_row(graph, dtype),
        cutoff=reach * space.unit,
        test=test,
        _graph=graph,
        _within_cutoff=within_cutoff,
        _fit=Fit.of(rows, metric=metric, device=work.device, memory_limit=memory_limit),
    )
    return deliver(result, Origin.of(x))


def _rooted(graph: DecisionGraph, centers: np.ndarray, space: Space) -> np.ndarray:
    """Return the parents, with the densest row linked to its nearest center if it is none."""
    top, places = np.flatnonzero(graph.parent < 0), graph.inverse[centers]
    if top[0] in places:
        return graph.parent
    found = nearest_columns(space.select(space.work.upload(top), space.work.upload(places)), 1)
    return np.where(graph.parent < 0, places[int(found.indices[0, 0])], graph.parent)


def _clusters(
    graph: DecisionGraph,
    links: np.ndarray,
    centers: np.ndarray,
    within_cutoff: bool,
    halo_space: Space | None,
    dtype: torch.dtype,
) -> dict[str, Any]:
    """The result's fields that depend on the centers."""
    k, places = len(centers), graph.inverse[centers]
    severed = torch.from_numpy(graph.delta >= graph.cutoff) if within_cutoff else None
    labels = follow_parents(torch.from_numpy(links), torch.from_numpy(places), severed).numpy()
    border_density = None
    if halo_space is not None:
        border, highest = border_rows(halo_space, labels, graph.cutoff), np.zeros(k)
        np.maximum.at(highest, labels[border], graph.density[border])
        labels[(graph.density <= highest[labels]) & (highest[labels] > 0)] = -1
        labels[places] = np.arange(k)
        border_density = torch.from_numpy(highest).to(dtype)
    labels = labels[graph.inverse]
    return {
        "labels": labels,
        "n_clusters": k,
        "sizes": np.bincount(labels[labels >= 0], minlength=k),
        "center_indices": centers,
        "border_density": border_density,
    }


def _by_row(graph: DecisionGraph, dtype: torch.dtype) -> dict[str, Any]:
    """The decision graph for all rows, in the caller's units. A copy follows its original."""
    parent = parents_by_row(*map(torch.from_numpy, (graph.parent, graph.first, graph.inverse)))
    delta = np.zeros(len(parent))
    delta[graph.first] = graph.delta * graph.unit
    density = graph.density[graph.inverse]
    reals = {"density": density, "delta": delta, "gamma": density * delta}
    return {"parent": parent, **{k: saturated(v, dtype) for k, v in reals.items()}}
