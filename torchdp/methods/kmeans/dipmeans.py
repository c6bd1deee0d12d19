"""`torchdp.dipmeans`: split every cluster that has two modes (Kalogeratos and Likas 2012)."""

from __future__ import annotations

import bisect
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from torchdp.core.calls import public_call
from torchdp.core.inputs import Origin
from torchdp.core.options import check_integer, check_real, import_extra, make_generator
from torchdp.core.result import deliver
from torchdp.core.workspace import even_slices
from torchdp.methods.kmeans.bisect import Children, ClusterBatch
from torchdp.methods.kmeans.seeding import distance_table
from torchdp.methods.kmeans.splitting import MIN_TESTED, SplitResult, Splitter
from torchdp.space.base import Space
from torchdp.space.overlap import warn_if_merged

_MAX_SAMPLES = 72_000  # where the table of the dip's critical values ends
_VIEWERS = 256  # rows whose distances are fetched together


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DipMeansResult(SplitResult):
    """The clusters of `dipmeans`.

    Attributes
    ----------
    labels, n_clusters, sizes, centroids, distances, inertia, n_iter, converged
        As in `GMeansResult`.
    statistics : (n_clusters,)
        The fraction of each cluster's rows that see more than one mode.
    split_statistics : (n_splits,)
        That of each cluster that was split, round after round.
    """


@public_call
def dipmeans(
    x: Any,
    *,
    alpha: float = 1e-3,
    viewer_share: float = 0.01,
    max_samples: int = 2000,
    max_clusters: int | None = None,
    init: Any = 1,
    metric: str = "euclidean",
    random_state: int = 0,
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> DipMeansResult:
    """Find k by splitting clusters until each has one mode. Needs the package ``diptest``.

    Each row of a cluster is a viewer, and applies Hartigan's dip test to its distances to the
    others. A round takes O(m^2 (d + log m)) for each cluster of m sampled rows; the dips are
    computed on the host. The paper splits only the worst cluster of a round; here all that fail
    are split, and their children start along the main principal component.

    Parameters
    ----------
    x : (n, d)
    alpha : float
        The level of each viewer's test. The paper's 0, from 1,000 bootstrap samples, is about 1e-3.
    viewer_share : float
        A cluster is split when at least this fraction of its viewers see more than one mode.
    max_samples : int
        A larger cluster is tested on this many of its rows, drawn at random.
    max_clusters, init, metric
        As in `gmeans`.

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.randn(120, 2, generator=torch.Generator().manual_seed(0))
    >>> x += 12 * torch.eye(3, 2).repeat(40, 1)  # three groups of 40 rows
    >>> torchdp.dipmeans(x).sizes.tolist()
    [40, 40, 40]
    """
    alpha = check_real("alpha", alpha, 0, 1)
    below_share = float(np.nextafter(check_real("viewer_share", viewer_share, 0, 1), 0))
    why = "the dip's critical values are not tabulated beyond it"
    max_samples = check_integer("max_samples", max_samples, MIN_TESTED, _MAX_SAMPLES, why)
    diptest, rng = import_extra("diptest", "diptest", "dipmeans"), make_generator(random_state)
    splitter = Splitter(
        x,
        init=init,
        max_clusters=max_clusters,
        metric=metric,
        rng=rng,
        device=device,
        memory_limit=memory_limit,
        progress=progress,
    )

    def statistic(batch: ClusterBatch, _: Children) -> np.ndarray:
        shuffled = np.lexsort((rng.random(len(batch.rows)), batch.cluster_of))
        sample = shuffled[np.arange(len(shuffled)) - batch.starts[batch.cluster_of] < max_samples]
        sizes = np.minimum(batch.sizes, max_samples)
        views = _views(batch.space, batch.rows[sample], sizes)
        rejections = np.zeros(len(sizes))
        for cluster, distances in views:
            rejections[cluster] += _count_rejections(diptest, distances, alpha)
        return rejections / sizes

    final = splitter.run(statistic, below_share)
    hit_limit = bool((final.statistics > below_share).any())
    fields = splitter.fields(final, "dipmeans", hit_limit, warn_if_merged)
    return deliver(DipMeansResult(**fields), Origin.of(x))


def _views(space: Space, rows: np.ndarray, sizes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield clusters with some of their viewers' sorted distances to the other members.

    `rows` lists cluster after cluster. One table serves all the small clusters that it spans.
    """
    bounds = np.append(0, sizes.cumsum())
    for span in even_slices(len(rows), _VIEWERS):
        first, last = bounds.searchsorted([span.start, span.stop - 1], side="right") - 1
        table = distance_table(space, rows[span], rows[bounds[first] : bounds[last + 1]])
        for cluster in range(first, last + 1):
            start, stop = bounds[cluster : cluster + 2]
            viewers = table[max(0, start - span.start) : stop - span.start]
            seen = np.sort(viewers[:, start - bounds[first] : stop - bounds[first]], axis=1)
            yield cluster, seen[:, 1:].astype(np.float64)


def _count_rejections(diptest: ModuleType, views: np.ndarray, alpha: float) -> int:
    """Count the `views` with a p-value of at most `alpha`. A larger dip has a smaller one."""
    order = np.argsort([diptest.dipstat(view, sort_x=False) for view in views])

    def rejects(viewer: int) -> bool:
        return diptest.diptest(views[viewer], sort_x=False)[1] <= alpha

    return len(views) - bisect.bisect_left(order.tolist(), True, key=rejects)
