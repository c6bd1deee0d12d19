"""The public names, which ``torchdp`` hands out as its own."""

from torchdp import scores
from torchdp.depth import (
    DBCAResult,
    DepthSimilarity,
    DLCCResult,
    dbca,
    dc_score,
    depth_similarity,
    dlcc,
    mahalanobis_depth,
    spatial_depth,
)
from torchdp.ldps import LDPSResult, LDPSSeeds, ldps_means, ldps_medoids, ldps_seeds
from torchdp.loading import load
from torchdp.matching import match
from torchdp.methods.stclu.call import stclu
from torchdp.methods.stclu.result import STCluResult
from torchdp.metrics import CWSSIM, Geodesic, Mahalanobis, Periodic
from torchdp.partitions import (
    DipMeansResult,
    GMeansResult,
    KMeansResult,
    KMedoidsResult,
    XMeansResult,
    dipmeans,
    gmeans,
    kmeans,
    kmedoids,
    xmeans,
)
from torchdp.peaks.dpc import DPCResult, dpc
from torchdp.peaks.dpc_knn import DPCKNNResult, dpc_knn
from torchdp.search import Neighbors, knn

__all__ = [
    "CWSSIM",
    "DBCAResult",
    "DLCCResult",
    "DPCKNNResult",
    "DPCResult",
    "DepthSimilarity",
    "DipMeansResult",
    "GMeansResult",
    "Geodesic",
    "KMeansResult",
    "KMedoidsResult",
    "LDPSResult",
    "LDPSSeeds",
    "Mahalanobis",
    "Neighbors",
    "Periodic",
    "STCluResult",
    "XMeansResult",
    "dbca",
    "dc_score",
    "depth_similarity",
    "dipmeans",
    "dlcc",
    "dpc",
    "dpc_knn",
    "gmeans",
    "kmeans",
    "kmedoids",
    "knn",
    "ldps_means",
    "ldps_medoids",
    "ldps_seeds",
    "load",
    "mahalanobis_depth",
    "match",
    "scores",
    "spatial_depth",
    "stclu",
    "xmeans",
]
