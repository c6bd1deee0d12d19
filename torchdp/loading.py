"""`torchdp.load`: from a saved file back to a result."""

from __future__ import annotations

import dataclasses
import importlib
from typing import Any

import torch
from torch import Tensor

from torchdp.core import archive
from torchdp.core.options import check_device
from torchdp.core.result import Fit, Result

#: The only classes that a file can name, each with its module. A file holds the name alone, so a
#: class may move, but renaming it changes the format.
RECORDS = {
    "Fit": "core.result",
    "UnsavedFunction": "core.result",
    "Geodesic": "metrics",
    "CWSSIM": "space.cwssim",
    "Mahalanobis": "space.derived",
    "Periodic": "space.differences",
    "Graph": "graph.knn_graph",
    "STCluResult": "methods.stclu.result",
    "Evidence": "methods.stclu.labels",
    "Peaks": "peaks.decision",
    "Landscape": "methods.stclu.select",
    "Hierarchy": "methods.stclu.hierarchy",
    "Level": "methods.stclu.scoring",
    "OutwardTest": "peaks.outward",
    "DPCResult": "peaks.dpc",
    "DecisionGraph": "peaks.dpc_density",
    "KMeansResult": "partitions.means",
    "KMedoidsResult": "partitions.medoids",
    "GMeansResult": "partitions.gaussian",
    "XMeansResult": "partitions.bic",
    "DipMeansResult": "partitions.dip",
    "LDPSResult": "ldps.methods",
    "LDPSSeeds": "ldps.seeds",
    "DLCCResult": "depth.result",
    "DBCAResult": "depth.connectivity",
    "Anchors": "depth.spatial",
    "Ellipsoids": "depth.ellipsoids",
    "Forest": "depth.forest",
}


def load(path: archive.Path, device: Any = None) -> Any:
    """Open a result that ``result.save(path)`` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or pathlib.Path
    device : optional
        Where the result's tensors go, and where `cut` and `predict` compute. The CPU by default,
        wherever the result was made. A result that held NumPy arrays still does.

    Returns
    -------
    A result of the class that was saved.

    Raises
    ------
    ValueError
        If the file is no saved result, is cut short or damaged, or is from a newer release.
    """
    target = check_device(device, torch.device("cpu"))
    tree = archive.read(path)
    try:
        result = _build(tree)
        _check_whole(result)
    except (TypeError, ValueError, RecursionError) as error:
        raise archive.damaged(path, str(error)) from None
    if isinstance(result.labels, Tensor):
        return result.to(target)
    where = None if target.type == "cpu" else str(target)
    return dataclasses.replace(result, _fit=dataclasses.replace(result._fit, device=where))


def record_class(name: str) -> type:
    """Return the class of the record `name`."""
    if name not in RECORDS:
        raise ValueError(f"it names the unknown record {name!r}")
    return getattr(importlib.import_module(f"torchdp.{RECORDS[name]}"), name)


def _build(tree: Any) -> Any:
    if isinstance(tree, tuple):
        return tuple(map(_build, tree))
    if isinstance(tree, archive.Node):
        return record_class(tree.name)(**{k: _build(v) for k, v in tree.fields.items()})
    return tree


def _check_whole(result: Any) -> None:
    if not isinstance(result, Result) or not isinstance(result._fit, Fit):
        raise ValueError("it holds no result")
    shapes = [getattr(values, "shape", None) for values in (result.labels, result.sizes)]
    if shapes != [result._fit.shape[:1], (result.n_clusters,)]:
        raise ValueError("its labels, sizes and rows do not fit together")
