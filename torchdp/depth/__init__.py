"""Data depth, and clustering by it (Wang, Leblanc and McNicholas 2025)."""

from torchdp.depth.clustering import dlcc
from torchdp.depth.connectivity import DBCAResult, dbca, dc_score
from torchdp.depth.depths import mahalanobis_depth, spatial_depth
from torchdp.depth.result import DLCCResult
from torchdp.depth.similarity import DepthSimilarity, depth_similarity

__all__ = [
    "DBCAResult",
    "DLCCResult",
    "DepthSimilarity",
    "dbca",
    "dc_score",
    "depth_similarity",
    "dlcc",
    "mahalanobis_depth",
    "spatial_depth",
]
