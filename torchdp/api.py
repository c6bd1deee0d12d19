"""The public names, which ``torchdp`` hands out as its own."""

from torchdp import nn, scores
from torchdp.core.concat import concat
from torchdp.depth.depths import mahalanobis_depth, spatial_depth
from torchdp.depth.similarity import DepthSimilarity, depth_similarity
from torchdp.description.call import describe
from torchdp.description.table import Description
from torchdp.loading import load
from torchdp.methods.deduplicate.call import DeduplicateResult, deduplicate
from torchdp.methods.dlcc.dbca import DBCAResult, dbca
from torchdp.methods.dlcc.dc_score import dc_score
from torchdp.methods.dlcc.fit import dlcc
from torchdp.methods.dlcc.result import DLCCResult
from torchdp.methods.dpc.dpc_knn import DPCKNNResult, dpc_knn
from torchdp.methods.dpc.fit import dpc
from torchdp.methods.dpc.result import DPCResult
from torchdp.methods.kmeans.dipmeans import DipMeansResult, dipmeans
from torchdp.methods.kmeans.gmeans import GMeansResult, gmeans
from torchdp.methods.kmeans.kmeans import KMeansResult, kmeans
from torchdp.methods.kmeans.kmedoids import KMedoidsResult, kmedoids
from torchdp.methods.kmeans.xmeans import XMeansResult, xmeans
from torchdp.methods.knn import Neighbors, knn
from torchdp.methods.ldps.fit import ldps_means, ldps_medoids
from torchdp.methods.ldps.result import LDPSResult, LDPSSeeds
from torchdp.methods.ldps.seeds import ldps_seeds
from torchdp.methods.stclu.batch.call import STCluBatchResult, stclu_batch
from torchdp.methods.stclu.call import stclu
from torchdp.methods.stclu.result import STCluResult
from torchdp.methods.stclu.tree import Tree
from torchdp.metrics import CWSSIM, Geodesic, Mahalanobis, Periodic
from torchdp.scores.matching import align, match

__all__ = [
    "CWSSIM",
    "DBCAResult",
    "DLCCResult",
    "DPCKNNResult",
    "DPCResult",
    "DeduplicateResult",
    "DepthSimilarity",
    "Description",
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
    "STCluBatchResult",
    "STCluResult",
    "Tree",
    "XMeansResult",
    "align",
    "concat",
    "dbca",
    "dc_score",
    "deduplicate",
    "depth_similarity",
    "describe",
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
    "nn",
    "scores",
    "spatial_depth",
    "stclu",
    "stclu_batch",
    "xmeans",
]
