"""`dbca` and `dc_score`: clusters as chains of depth-similar rows, and a score for them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, as_rows, as_tensor, float_dtype, to_host
from torchdp.core.options import check_integer, check_real
from torchdp.core.result import Fit, Result, deliver
from torchdp.core.workspace import Workspace
from torchdp.depth.ellipsoids import Ellipsoids
from torchdp.depth.similarity import DepthSimilarity, Source
from torchdp.depth.spatial import Anchors
from torchdp.methods.dlcc.result import placed
from torchdp.methods.dlcc.single_linkage import Linkage, components

_LEVELS = 24  # thresholds that DC chooses among
_JUMP = 2  # a bridge so many times as long as the next one, and as most links, is cut in any case


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DBCAResult(Result):
    """A clustering by depth connectivity, largest cluster first; outliers are labelled -1.

    Attributes
    ----------
    threshold : float
        The similarity that links two rows, given or picked.
    depth : str
    covariance : str or None
    exact : bool
        Those of the similarity; see `DepthSimilarity`.
    """

    threshold: float
    depth: str
    covariance: str | None
    exact: bool
    _model: Anchors | Ellipsoids | None

    _shown: ClassVar[tuple[str, ...]] = ("threshold", "depth")

    @public_call
    def predict(self, new_x: Any) -> Array:
        """Give each new row the label of its most similar fitted row, or -1 below the threshold.

        A row equal to a fitted row gets that row's label.
        """
        measure, source, labels = placed(self._fit, self._model, new_x, self.labels)
        if len(fresh := np.flatnonzero(labels < -1)):
            work = measure.work
            rows, known = work.upload(fresh), work.upload(measure.cloud.distinct.first)
            found = measure.nearest(source, rows, known, 1)
            nearest, mutual = known[found.places[:, 0]], found.similarities[:, 0]
            for part in work.slices(len(rows), 4 * source.row_bytes):
                mutual[part] += measure.reverse(source, rows[part], nearest[part])
            linked = to_host(mutual) / 2 >= self.threshold
            labels[fresh] = np.where(linked, to_host(self.labels)[to_host(nearest)], -1)
        return Origin.of(new_x).restore(labels)


@public_call
def dbca(
    x: Any,
    *,
    threshold: float | None = None,
    min_cluster_size: int = 3,
    depth: str = "mahalanobis",
    covariance: Any = "auto",
    n_components: Any = None,
    similarity: DepthSimilarity | None = None,
    metric: str = "euclidean",
    exact: bool | None = None,
    random_state: int = 0,
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> DBCAResult:
    """Cluster by depth connectivity (Jeong et al. 2016, as restated by Wang et al. 2025).

    Rows are linked if their symmetrized similarity reaches `threshold`, and the clusters are the
    connected components. Holds the n-by-n similarity, and adds O(n^2 log n) to its cost.

    Parameters
    ----------
    x : (n, d)
    threshold : float, optional
        The paper's eta, from 0 to 1. By default, the one of highest `dc_score` among those just
        above the weakest links between two clusters, raised until it cuts every clear gap.
    min_cluster_size : int
        The rows of smaller components are outliers, labelled -1.
    depth, covariance, n_components, metric, exact
        As in `depth_similarity`, but ``"auto"`` never takes the mixture.
    similarity : DepthSimilarity, optional
        That of `x`, computed before. Its settings replace those above.
    """
    if threshold is not None:
        threshold = check_real("threshold", threshold, 0, 1, closed=True)
    min_size = check_integer("min_cluster_size", min_cluster_size)
    source = Source(
        x, depth, covariance, n_components, metric, exact, random_state, similarity,
        device=device, memory_limit=memory_limit, progress=progress,
    )  # fmt: skip
    distinct = source.cloud.distinct
    measure, table = source.table(distinct.first, convex=False)
    linkage = Linkage(source.work, table, min_size)

    def labels_at(level: float) -> np.ndarray:
        pieces = components(len(distinct), linkage.tree.ends[:, linkage.tree.weights >= level])
        sizes = np.bincount(pieces, distinct.counts)
        ranks = np.argsort(np.argsort(-sizes, kind="stable"))
        return np.where(sizes >= min_size, ranks, -1)[pieces]

    if threshold is None:
        threshold = max(_levels(linkage), key=lambda level: linkage.dc(labels_at(level)))
        threshold = max(threshold, _past_last_jump(linkage, measure.name))
    labels = labels_at(threshold)[distinct.inverse]
    sizes = np.bincount(labels[labels >= 0])
    result = DBCAResult(
        labels=labels,
        n_clusters=len(sizes),
        sizes=sizes,
        threshold=threshold,
        depth=measure.name,
        covariance=measure.covariance,
        exact=measure.exact,
        _model=measure.model,
        _fit=Fit.of(
            source.rows, metric=source.metric, device=source.work.device, memory_limit=memory_limit
        ),
    )
    return deliver(result, Origin.of(x))


def _levels(linkage: Linkage) -> list[float]:
    """Return the threshold that links all rows, and one just above each of the weakest bridges."""
    weights = linkage.tree.weights
    if not len(weights):
        return [1.0]
    bridges = weights[linkage.bridges(linkage.tree)[0]][::-1][:_LEVELS]
    steps = np.unique(weights)
    above = np.unique(np.searchsorted(steps, bridges, side="right"))
    above = above[above < len(steps)]
    return [float(steps[0]), *((steps[above - 1] + steps[above]) / 2).tolist()]


def _past_last_jump(linkage: Linkage, depth: str) -> float:
    """Return the threshold that cuts every clear gap, or 0. DC cuts only the widest ones."""
    weights = linkage.tree.weights
    lengths = np.maximum(1 - weights, 0)  # both depths, turned into what grows as distance does
    if depth == "mahalanobis":
        lengths = np.sqrt(lengths / np.maximum(weights, np.finfo(np.float32).tiny))
    bridges = np.flatnonzero(linkage.bridges(linkage.tree)[0])
    if not len(bridges):
        return 0.0
    shorter = np.maximum(np.append(0, lengths[bridges[:-1]]), np.quantile(lengths, 0.75))
    clear = bridges[lengths[bridges] > _JUMP * shorter]
    if not len(clear):
        return 0.0
    return float(weights[clear[0]] + weights[weights > weights[clear[0]]].min()) / 2


@public_call
def dc_score(
    similarity: Any,
    labels: Any,
    *,
    min_cluster_size: int = 3,
    device: Any = None,
    memory_limit: int | None = None,
) -> float:
    """Return the DC score (Eq. 20): similarity within clusters less that between, both local.

    Unlike the silhouette it does not ask clusters to be convex. Higher is better, and scores are
    comparable on one similarity only. It is symmetrized first. Takes O(n^2 log n).

    Parameters
    ----------
    similarity : DepthSimilarity or (n, n)
    labels : (n,) integers
        Negative labels are noise: such rows add nothing, and lie outside every cluster.
    min_cluster_size : int
        Loose parts of a cluster with fewer rows count as its outliers.
    """
    min_size = check_integer("min_cluster_size", min_cluster_size)
    given = similarity.matrix if isinstance(similarity, DepthSimilarity) else similarity
    matrix, clusters = as_rows(given, "similarity"), as_tensor(labels, "labels")
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"similarity has shape {tuple(matrix.shape)}, but must be square. "
            "Pass depth_similarity(x), not x."
        )
    if clusters.shape != matrix.shape[:1] or clusters.is_floating_point():
        raise ValueError(
            f"labels has shape {tuple(clusters.shape)} and dtype {clusters.dtype}. "
            f"Pass one integer for each of the {len(matrix)} rows."
        )
    work = Workspace(matrix, device=device, memory_limit=memory_limit)
    numbers = to_host(clusters.to(torch.int64))
    numbers = np.where(numbers < 0, -1, np.searchsorted(np.unique(numbers[numbers >= 0]), numbers))
    return Linkage(work, matrix.to(float_dtype(matrix)), min_size).dc(numbers)
