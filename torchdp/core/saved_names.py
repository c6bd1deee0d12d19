"""The names in saved files, and the classes that they stand for today.

A saved name never changes. To rename or move a class, change its entry here.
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
    "STCluResult": "methods.stclu.result.STCluResult",
    "Level": "methods.stclu.level_scores.Level",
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

#: The name of a group of plain values within a record.
SECTION = "Section"
_SAVED_AS = {f"torchdp.{path}": name for name, path in RECORDS.items()}


def record_class(name: str) -> Any:
    """Return the class of the saved record `name`."""
    if name not in RECORDS:
        raise ValueError(f"it names the unknown record {name!r}")
    module, _, attribute = RECORDS[name].rpartition(".")
    return getattr(importlib.import_module(f"torchdp.{module}"), attribute)


def node_of(kind: type, fields: dict[str, Any]) -> Node:
    """Return a record of the class `kind` with these `fields` under its saved name."""
    paths = (f"{base.__module__}.{base.__name__}" for base in kind.__mro__)
    name = next(_SAVED_AS[path] for path in paths if path in _SAVED_AS)
    return Node(name, fields)


def record_of(node: Node) -> Any:
    """Build the record that `node` stands for, from fields that are built already."""
    if node.name == SECTION:
        return node.fields
    kind = record_class(node.name)
    return kind(**kind._from_saved(node.fields))
