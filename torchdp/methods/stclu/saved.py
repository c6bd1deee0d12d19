"""A result's private state as a file holds it: sections of plain values, named for what they mean.

These names are the format. The classes behind them may change freely.
"""

from __future__ import annotations

import dataclasses
from typing import Any

from torchdp.graph.knn_graph import KnnGraph
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.hierarchy import Hierarchy
from torchdp.methods.stclu.model import GraphModel
from torchdp.methods.stclu.state import FitState
from torchdp.methods.stclu.weights import SampleWeights
from torchdp.peaks.decision import Peaks


def to_sections(fields: dict[str, Any]) -> dict[str, Any]:
    """Turn a result's `fields` into what is saved."""
    state: FitState = fields["_state"]
    peaks, model, weights = state.peaks, state.model, state.weights
    return {
        **{name: value for name, value in fields.items() if name[0] != "_"},
        "call": fields["_fit"],
        "distinct_rows": {
            "first": peaks.first,
            "inverse": peaks.inverse,
            "weight": peaks.weights,
            "density": peaks.density,
            "rank": peaks.ranks,
            "delta": peaks.delta,
            "parent": peaks.parent,
            "cluster": fields["_members"],
            "n_fitted": state.n_fitted,
            "n_edited": state.n_edited,
            "votes_with": state.votes_with,
        },
        "usual_distances": fields["_reference_distances"],
        "graph": {
            "neighbors": state.graph.indices,
            "weights": state.graph.weights,
            "leaders": state.graph_leaders,
        },
        "tree": model
        and {
            "parents": model.hierarchy.ascent_parent,
            "merges": model.hierarchy.merges,
            "leaders": model.leaders,
            "outlier_proxies": model.outlier_proxy,
            "low_dimensional": model.low_dimensional,
            "by_edges": model.by_edges,
            "labels": model.best,
            "selection": model.selection,
            "levels": model.levels,
            "scored": model.scored,
            "scores": model.scores,
        },
        "options": {
            "cutoff": state.cutoff,
            "min_cluster_size": state.min_cluster_size,
            "noise": state.noise,
            "sample_weight": weights and weights.values,
            "weight_scale": weights and weights.scale,
        },
        "constants": dataclasses.asdict(state.config),
    }


def from_sections(saved: dict[str, Any]) -> dict[str, Any]:
    """Undo `to_sections`. A constant that the file lacks has today's value."""
    fields = dict(saved)
    rows, graph, tree, options, constants = map(
        fields.pop, ("distinct_rows", "graph", "tree", "options", "constants")
    )
    known = {field.name for field in dataclasses.fields(Config)}
    weights = options["sample_weight"]
    fields["_state"] = FitState(
        peaks=Peaks(
            first=rows["first"],
            inverse=rows["inverse"],
            weights=rows["weight"],
            density=rows["density"],
            ranks=rows["rank"],
            delta=rows["delta"],
            parent=rows["parent"],
        ),
        graph=KnnGraph(indices=graph["neighbors"], weights=graph["weights"]),
        graph_leaders=graph["leaders"],
        model=tree
        and GraphModel(
            hierarchy=Hierarchy(ascent_parent=tree["parents"], merges=tree["merges"]),
            leaders=tree["leaders"],
            outlier_proxy=tree["outlier_proxies"],
            low_dimensional=tree["low_dimensional"],
            by_edges=tree["by_edges"],
            best=tree["labels"],
            selection=tree["selection"],
            levels=tree["levels"],
            scored=tree["scored"],
            scores=tree["scores"],
        ),
        cutoff=options["cutoff"],
        min_cluster_size=options["min_cluster_size"],
        noise=options["noise"],
        weights=None
        if weights is None
        else SampleWeights(values=weights, scale=options["weight_scale"]),
        n_fitted=rows["n_fitted"],
        n_edited=rows["n_edited"],
        votes_with=rows["votes_with"],
        config=Config(**{name: value for name, value in constants.items() if name in known}),
    )
    fields["_fit"], fields["_members"] = fields.pop("call"), rows["cluster"]
    fields["_reference_distances"] = fields.pop("usual_distances")
    return fields
