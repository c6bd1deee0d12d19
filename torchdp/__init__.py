"""Clustering for PyTorch that finds the number of clusters by itself."""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "search": ["knn", "Neighbors"],
    "peaks.stclu": ["stclu", "STCluResult"],
    "peaks.dpc": ["dpc", "DPCResult"],
    "peaks.dpc_knn": ["dpc_knn", "DPCKNNResult"],
    "partitions": [
        *("kmeans", "kmedoids", "gmeans", "xmeans", "dipmeans"),
        *("KMeansResult", "KMedoidsResult", "GMeansResult", "XMeansResult", "DipMeansResult"),
    ],
    "ldps": ["ldps_means", "ldps_medoids", "ldps_seeds", "LDPSResult", "LDPSSeeds"],
    "depth": [
        *("dlcc", "dbca", "spatial_depth", "mahalanobis_depth", "depth_similarity", "dc_score"),
        *("DLCCResult", "DBCAResult", "DepthSimilarity"),
    ],
    "metrics": ["Geodesic", "CWSSIM", "Periodic", "Mahalanobis"],
    "matching": ["match"],
    "loading": ["load"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"torchdp.{home}"), name)
    if name == "scores":
        return importlib.import_module("torchdp.scores")
    raise AttributeError(f"module 'torchdp' has no attribute {name!r}")
