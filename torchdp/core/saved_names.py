"""The names in saved files, and the classes and fields that they stand for today.

A saved name never changes. To rename or move a class or a field, change its entry here.
"""

from __future__ import annotations

import importlib
from typing import Any

from torchdp.core.archive import Node

#: The only records that a file can name, each with its class.
RECORDS = {
    "Fit": "core.result.Fit",
    "UnsavedFunction": "core.result.UnsavedFunction",
    "Geodesic": "metrics.Geodesic",
    "CWSSIM": "space.cwssim.CWSSIM",
    "Mahalanobis": "space.derived.Mahalanobis",
    "Periodic": "space.differences.Periodic",
    "Standardized": "space.standardized.Standardized",
    "Graph": "graph.knn_graph.KnnGraph",
    "STCluResult": "methods.stclu.result.STCluResult",
    "Evidence": "methods.stclu.labels.FitState",
    "Peaks": "peaks.decision.Peaks",
    "Landscape": "methods.stclu.select.GraphModel",
    "Hierarchy": "methods.stclu.hierarchy.Hierarchy",
    "SampleWeights": "methods.stclu.weights.SampleWeights",
    "Level": "methods.stclu.scoring.Level",
    "OutwardTest": "peaks.outward.OutwardTest",
    "DPCResult": "methods.dpc.result.DPCResult",
    "DecisionGraph": "methods.dpc.density.DecisionGraph",
    "KMeansResult": "methods.kmeans.kmeans.KMeansResult",
    "KMedoidsResult": "methods.kmeans.kmedoids.KMedoidsResult",
    "GMeansResult": "methods.kmeans.gmeans.GMeansResult",
    "XMeansResult": "methods.kmeans.xmeans.XMeansResult",
    "DipMeansResult": "methods.kmeans.dipmeans.DipMeansResult",
    "LDPSResult": "methods.ldps.result.LDPSResult",
    "LDPSSeeds": "methods.ldps.result.LDPSSeeds",
    "DLCCResult": "methods.dlcc.result.DLCCResult",
    "DBCAResult": "methods.dlcc.dbca.DBCAResult",
    "Anchors": "depth.spatial.Anchors",
    "Ellipsoids": "depth.ellipsoids.Ellipsoids",
    "Forest": "methods.dlcc.random_forest.Forest",
}

#: For each record, the saved fields that have another name in its class.
RENAMED_FIELDS = {
    "STCluResult": {"_evidence": "_state", "_usual": "_reference_distances"},
    "Evidence": {"landscape": "model"},
    "Landscape": {"stand_in": "outlier_proxy", "shapes": "low_dimensional"},
    "Hierarchy": {"uphill": "ascent_parent"},
}

_SAVED_AS = {f"torchdp.{path}": name for name, path in RECORDS.items()}


def record_class(name: str) -> type:
    """Return the class of the saved record `name`."""
    if name not in RECORDS:
        raise ValueError(f"it names the unknown record {name!r}")
    module, _, attribute = RECORDS[name].rpartition(".")
    return getattr(importlib.import_module(f"torchdp.{module}"), attribute)


def node_of(kind: type, fields: dict[str, Any]) -> Node:
    """Return a record of the class `kind` with these `fields` under its saved names."""
    paths = (f"{base.__module__}.{base.__name__}" for base in kind.__mro__)
    name = next(_SAVED_AS[path] for path in paths if path in _SAVED_AS)
    saved = {new: old for old, new in RENAMED_FIELDS.get(name, {}).items()}
    return Node(name, {saved.get(field, field): value for field, value in fields.items()})


def record_of(node: Node) -> Any:
    """Build the record that `node` stands for, from fields that are built already."""
    today = RENAMED_FIELDS.get(node.name, {})
    return record_class(node.name)(**{today.get(k, k): value for k, value in node.fields.items()})
