"""k-means and k-medoids, and the methods that find k by splitting the clusters of k-means."""

from torchdp.partitions.means import KMeansResult, kmeans
from torchdp.partitions.medoids import KMedoidsResult, kmedoids

__all__ = ["KMeansResult", "KMedoidsResult", "kmeans", "kmedoids"]
