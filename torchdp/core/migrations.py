"""From the records of each earlier format to those of the next. All names are the saved ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchdp.core.archive import VERSION, Node
from torchdp.core.saved_names import SECTION

_TENSORS_SINCE_2 = {
    "STCluResult": ("_members", "_usual"),
    "Graph": ("indices", "weights"),
    "Peaks": ("density", "delta", "parent", "ranks", "weights", "first", "inverse"),
    "Landscape": ("stand_in", "best"),
    "Hierarchy": ("uphill", "merges"),
}


def _to_2(node: Node) -> Node:
    """`stclu` keeps tensors, edge weights in fixed point, and each row's rank and weight."""
    fields = dict(node.fields)
    if node.name == "Graph":
        fields["weights"] = np.rint(fields["weights"] * 2**14).astype(np.int16)
    if node.name == "Peaks":
        # One rank's share of a result holds the inverse of its own rows only.
        copies = np.bincount(fields["inverse"], minlength=len(fields["first"]))
        fields["weights"] = copies.clip(min=1).astype(np.float32)
        fields["ranks"] = np.argsort(np.argsort(-fields["density"], kind="stable"))
    for name in _TENSORS_SINCE_2.get(node.name, ()):
        fields[name] = torch.from_numpy(fields[name])
    return Node(node.name, fields)


def _to_3(node: Node) -> Node:
    """Each row of `stclu` has a leader: itself, unless it is a hub or a near-copy.

    A fit with ``noise=True`` keeps the threshold on its outlier scores that it chose.
    """
    if node.name == "STCluResult" and node.fields["_evidence"].fields["noise"] is True:
        state = node.fields["_evidence"]
        density = np.asarray(state.fields["peaks"].fields["density"])
        usual = np.asarray(node.fields["_usual"])[np.asarray(node.fields["_members"])]
        middle, upper = np.quantile(1 / (1 + usual * density), [0.5, 0.75])
        noise = float(middle + max(2.25 * (upper - middle), 0.01))
        state = Node(state.name, {**state.fields, "noise": noise})
        return Node(node.name, {**node.fields, "_evidence": state})
    if node.name == "Evidence":
        return Node(node.name, {**node.fields, "graph_leaders": None})
    if node.name != "Landscape":
        return node
    return Node(node.name, {**node.fields, "leaders": torch.arange(len(node.fields["best"]))})


def _to_4(node: Node) -> Node:
    """`stclu` keeps the caller's sample weights, and which rows came with an update."""
    if node.name != "Evidence":
        return node
    n_fitted = len(node.fields["peaks"].fields["first"])
    return Node(node.name, {**node.fields, "weights": None, "n_fitted": n_fitted})


def _to_5(node: Node) -> Node:
    """`stclu` saves sections that are named for their meaning, and its constants.

    A metric can also be `Standardized`. `loading` makes one from an earlier file's scaling.
    """
    if node.name != "STCluResult":
        return node
    old = node.fields
    state = old["_evidence"].fields
    peaks, graph, model, weights = (
        state[name] and state[name].fields for name in ("peaks", "graph", "landscape", "weights")
    )
    sections = {
        "distinct_rows": {
            **{name: peaks[name] for name in ("first", "inverse", "density", "delta", "parent")},
            "weight": peaks["weights"],
            "rank": peaks["ranks"],
            "cluster": old["_members"],
            "n_fitted": state["n_fitted"],
            "votes_with": None,
            "n_edited": 0,
        },
        "graph": {
            "neighbors": graph["indices"],
            "weights": graph["weights"],
            "leaders": state["graph_leaders"],
        },
        "tree": model
        and {
            **{
                name: model[name] for name in ("leaders", "selection", "levels", "scored", "scores")
            },
            "parents": model["hierarchy"].fields["uphill"],
            "merges": model["hierarchy"].fields["merges"],
            "outlier_proxies": model["stand_in"],
            "low_dimensional": model["shapes"],
            "by_edges": False,
            "labels": model["best"],
        },
        "options": {
            **{name: state[name] for name in ("cutoff", "min_cluster_size", "noise")},
            "sample_weight": weights and weights["values"],
            "weight_scale": weights and weights["scale"],
        },
        "constants": {},
    }
    fields = {name: value for name, value in old.items() if name[0] != "_"}
    fields |= {
        name: None if each is None else Node(SECTION, each) for name, each in sections.items()
    }
    return Node(node.name, {**fields, "call": old["_fit"], "usual_distances": old["_usual"]})


#: What turns a record of each version into one of the next.
MIGRATIONS: dict[int, Callable[[Node], Node]] = {1: _to_2, 2: _to_3, 3: _to_4, 4: _to_5}


def migrated(tree: Any, version: int) -> Any:
    """Bring a `tree` of the format `version` up to today's, one format after another."""

    def stepped(value: Any, step: Callable[[Node], Node]) -> Any:
        if isinstance(value, tuple):
            return tuple(stepped(each, step) for each in value)
        if not isinstance(value, Node):
            return value
        node = step(value)
        return Node(node.name, {name: stepped(each, step) for name, each in node.fields.items()})

    for old in range(version, VERSION):
        tree = stepped(tree, MIGRATIONS[old])
    return tree
