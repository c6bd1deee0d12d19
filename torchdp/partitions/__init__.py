"""k-means and k-medoids, and the methods that find k by splitting the clusters of k-means."""

from torchdp.partitions.bic import XMeansResult, xmeans
from torchdp.partitions.dip import DipMeansResult, dipmeans
from torchdp.partitions.gaussian import GMeansResult, gmeans
from torchdp.partitions.means import KMeansResult, kmeans
from torchdp.partitions.medoids import KMedoidsResult, kmedoids

__all__ = [
    "DipMeansResult",
    "GMeansResult",
    "KMeansResult",
    "KMedoidsResult",
    "XMeansResult",
    "dipmeans",
    "gmeans",
    "kmeans",
    "kmedoids",
    "xmeans",
]
