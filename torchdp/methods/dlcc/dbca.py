"""`dbca`: clusters as connected components of the graph of depth-similar rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, to_host
from torchdp.core.options import check_integer, check_real
from torchdp.core.result import Fit, Result, deliver
from torchdp.depth.ellipsoids import Ellipsoids
from torchdp.depth.similarity import DepthSimilarity, Source
from torchdp.depth.spatial import Anchors
from torchdp.methods.dlcc.dc_score import dc
from torchdp.methods.dlcc.queries import read_queries
from torchdp.methods.dlcc.single_linkage import Linkage, components

_MAX_THRESHOLDS = 24  # thresholds that DC chooses among
#: A bridge is a clear gap if it is this many times as long as the next one, and as 75% of edges.
_GAP_RATIO = 2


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
        measure, source, labels = read_queries(self._fit, self._model, new_x, self.labels)
        if len(unseen := np.flatnonzero(labels < -1)):
            work = measure.work
            rows, known = work.upload(unseen), work.upload(measure.data.distinct.first)
            found = measure.nearest(source, rows, known, 1)
            nearest, mutual = known[found.indices[:, 0]], found.similarities[:, 0]
            for part in work.slices(len(rows), 4 * source.row_bytes):
                mutual[part] += measure.reverse(source, rows[part], nearest[part])
            linked = to_host(mutual) / 2 >= self.threshold
            labels[unseen] = np.where(linked, to_host(self.labels)[to_host(nearest)], -1)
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
        above the weakest edges between two clusters, raised until it cuts every clear gap.
    min_cluster_size : int
        The rows of smaller components are outliers, labelled -1.
    depth, covariance, n_components, metric, exact
        As in `depth_similarity`, but ``"auto"`` never takes the mixture.
    similarity : DepthSimilarity, optional
        That of `x`, computed before. Its settings replace those above.

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.randn(120, 2, generator=torch.Generator().manual_seed(0))
    >>> x += 12 * torch.eye(3, 2).repeat(40, 1)  # three groups of 40 rows
    >>> torchdp.dbca(x, covariance="spherical").sizes.tolist()
    [40, 40, 40]
    """
    if threshold is not None:
        threshold = check_real("threshold", threshold, 0, 1, closed=True)
    min_size = check_integer("min_cluster_size", min_cluster_size)
    source = Source(
        x, depth, covariance, n_components, metric, exact, random_state, similarity,
        device=device, memory_limit=memory_limit, progress=progress,
    )  # fmt: skip
    distinct = source.data.distinct
    measure, table = source.table(distinct.first, convex=False)
    linkage = Linkage(source.work, table, min_size)

    def labels_at(candidate: float) -> np.ndarray:
        component = components(
            len(distinct), linkage.tree.ends[:, linkage.tree.weights >= candidate]
        )
        sizes = np.bincount(component, distinct.counts)
        ranks = np.argsort(np.argsort(-sizes, kind="stable"))
        return np.where(sizes >= min_size, ranks, -1)[component]

    if threshold is None:
        threshold = max(
            _candidate_thresholds(linkage), key=lambda candidate: dc(linkage, labels_at(candidate))
        )
        threshold = max(threshold, _above_clear_gaps(linkage, measure.name))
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


def _candidate_thresholds(linkage: Linkage) -> list[float]:
    """Return the threshold that links all rows, and one just above each of the weakest bridges."""
    weights = linkage.tree.weights
    if not len(weights):
        return [1.0]
    bridges = weights[linkage.bridges(linkage.tree)[0]][::-1][:_MAX_THRESHOLDS]
    steps = np.unique(weights)
    above = np.unique(np.searchsorted(steps, bridges, side="right"))
    above = above[above < len(steps)]
    return [float(steps[0]), *((steps[above - 1] + steps[above]) / 2).tolist()]


def _above_clear_gaps(linkage: Linkage, depth: str) -> float:
    """Return the threshold that cuts every clear gap, or 0. DC cuts only the widest ones."""
    weights = linkage.tree.weights
    lengths = np.maximum(1 - weights, 0)  # both depths, turned into what grows as distance does
    if depth == "mahalanobis":
        lengths = np.sqrt(lengths / np.maximum(weights, np.finfo(np.float32).tiny))
    bridges = np.flatnonzero(linkage.bridges(linkage.tree)[0])
    if not len(bridges):
        return 0.0
    shorter = np.maximum(np.append(0, lengths[bridges[:-1]]), np.quantile(lengths, 0.75))
    clear = bridges[lengths[bridges] > _GAP_RATIO * shorter]
    if not len(clear):
        return 0.0
    return float(weights[clear[0]] + weights[weights > weights[clear[0]]].min()) / 2
