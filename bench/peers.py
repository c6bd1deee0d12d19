"""The other libraries, each as a function from rows to labels for all rows."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

import torchdp


def evoc(x: np.ndarray, k: int) -> np.ndarray:
    import evoc

    return without_noise(x, evoc.EVoC(random_state=0).fit_predict(x.astype(np.float32)))


def reduced(x: np.ndarray) -> np.ndarray:
    """UMAP to five columns with BERTopic's settings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import umap

        return umap.UMAP(
            n_neighbors=15, n_components=5, min_dist=0.0, metric="cosine", random_state=0
        ).fit_transform(x)


def umap_hdbscan(x: np.ndarray, k: int) -> np.ndarray:
    return hdbscan(reduced(x), k, min_cluster_size=10)


def hdbscan(x: np.ndarray, k: int, min_cluster_size: int = 15) -> np.ndarray:
    from sklearn.cluster import HDBSCAN

    model = HDBSCAN(min_cluster_size=min_cluster_size, copy=True)
    return without_noise(x, model.fit_predict(x))


def leiden(x: np.ndarray, k: int) -> np.ndarray:
    """Modularity on the graph of 15 neighbors."""
    import igraph
    import leidenalg

    ends = torchdp.knn(x, 15).indices
    edges = np.column_stack([np.repeat(np.arange(len(x)), 15), ends.ravel()])
    graph = igraph.Graph(len(x), edges.tolist()).simplify()
    found = leidenalg.find_partition(graph, leidenalg.ModularityVertexPartition, seed=0)
    return np.array(found.membership)


def kmeans(x: np.ndarray, k: int) -> np.ndarray:
    """The only peer that is told `k`. Past 1,000 clusters scikit-learn's seeding is too slow."""
    if k > 1000:
        return torchdp.kmeans(x, k).labels
    from sklearn.cluster import KMeans

    return KMeans(k, n_init=3, random_state=0).fit_predict(x)


def without_noise(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give each noise row the label of its nearest labelled row, so that all rows are scored."""
    noise, labels = labels < 0, labels.copy()
    if noise.all():
        return np.zeros_like(labels)
    if noise.any():
        nearest = torchdp.knn(x[~noise], 1, query=x[noise], exact=None).indices[:, 0]
        labels[noise] = labels[~noise][nearest]
    return labels


PEERS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "evoc": evoc,
    "umap+hdbscan": umap_hdbscan,
    "leiden": leiden,
    "hdbscan": hdbscan,
    "kmeans": kmeans,
}
