"""What `dpc` returns, and how its fields follow from the decision graph."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, as_tensor, float_dtype, saturated, to_host
from torchdp.core.options import (
    check_n_clusters,
)
from torchdp.core.result import Result, deliver
from torchdp.methods.dpc.density import (
    DecisionGraph,
    border_rows,
)
from torchdp.metrics import fitted_space, placed_space
from torchdp.neighbors.exact import nearest_columns
from torchdp.peaks.links import follow_parents, parents_by_row
from torchdp.peaks.outward import OutwardTest
from torchdp.space.base import Space
from torchdp.space.duplicates import restricted


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DPCResult(Result):
    """The clusters of `dpc`, and its decision graph.

    Attributes
    ----------
    center_indices : (n_clusters,) int64
        Each cluster's peak row, by falling gamma or as given.
    density, delta, gamma : (n,)
        Gamma is density times delta. The densest row's delta is its largest distance, and later
        copies of a row have delta 0.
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
        clusters = cluster_fields(graph, graph.parent, centers, self._within_cutoff, space, dtype)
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


def cluster_fields(
    graph: DecisionGraph,
    parents: np.ndarray,
    centers: np.ndarray,
    within_cutoff: bool,
    halo_space: Space | None,
    dtype: torch.dtype,
) -> dict[str, Any]:
    """Return the result's fields that depend on the centers."""
    k, distinct_centers = len(centers), graph.inverse[centers]
    too_far = torch.from_numpy(graph.delta >= graph.cutoff) if within_cutoff else None
    labels = follow_parents(
        torch.from_numpy(parents), torch.from_numpy(distinct_centers), too_far
    ).numpy()
    border_density = None
    if halo_space is not None:
        border, highest = border_rows(halo_space, labels, graph.cutoff), np.zeros(k)
        np.maximum.at(highest, labels[border], graph.density[border])
        labels[(graph.density <= highest[labels]) & (highest[labels] > 0)] = -1
        labels[distinct_centers] = np.arange(k)
        border_density = torch.from_numpy(highest).to(dtype)
    labels = labels[graph.inverse]
    return {
        "labels": labels,
        "n_clusters": k,
        "sizes": np.bincount(labels[labels >= 0], minlength=k),
        "center_indices": centers,
        "border_density": border_density,
    }


def row_fields(graph: DecisionGraph, dtype: torch.dtype) -> dict[str, Any]:
    """Return the decision graph of all rows, in the caller's units. A copy follows its original."""
    parent = parents_by_row(*map(torch.from_numpy, (graph.parent, graph.first, graph.inverse)))
    delta = np.zeros(len(parent))
    delta[graph.first] = graph.delta * graph.unit
    density = graph.density[graph.inverse]
    reals = {"density": density, "delta": delta, "gamma": density * delta}
    return {"parent": parent, **{k: saturated(v, dtype) for k, v in reals.items()}}
