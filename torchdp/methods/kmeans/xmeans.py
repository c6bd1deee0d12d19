"""`torchdp.xmeans`: split the clusters whose children have a better BIC (Pelleg and Moore 2000)."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdp.core.calls import public_call
from torchdp.core.inputs import Origin, to_host
from torchdp.core.options import make_generator
from torchdp.core.result import deliver
from torchdp.methods.kmeans.bisect import Children, ClusterBatch
from torchdp.methods.kmeans.splitting import Round, SplitResult, Splitter

_LOOK_AHEAD = 32  # clusters beyond the best model so far
#: The fraction of a cluster's sum of squares that float32 leaves when a split leaves none.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class XMeansResult(SplitResult):
    """The clusters of `xmeans`.

    Attributes
    ----------
    labels, n_clusters, sizes, centroids, distances, inertia, n_iter, converged
        As in `GMeansResult`.
    statistics : (n_clusters,)
        By how much a split would raise each cluster's own BIC; 0 if it could not be tested.
    split_statistics : (n_splits,)
        That of each cluster that was split, round after round.
    bic : float
        Of the whole clustering; larger is better. Infinite if every row lies on its centroid.
    """

    bic: float


@public_call
def xmeans(
    x: Any,
    *,
    max_clusters: int | None = None,
    init: Any = 1,
    metric: str = "euclidean",
    random_state: int = 0,
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> XMeansResult:
    """Find k by splitting clusters, and return the clustering of best BIC met on the way.

    The model is spherical Gaussians of one variance, so elongated clusters are cut up. Constant
    columns do not count. A round runs 2-means inside every cluster, from its main principal
    component where the paper takes a random direction, and keeps the splits that raise that
    cluster's BIC. It takes O(n d), and then a k-means on all rows.

    No single cut through many evenly spread groups raises the BIC. So when no split does, the
    better half of them is made all the same, until k is 32 beyond the best clustering so far.

    Parameters
    ----------
    x : (n, d)
    max_clusters, init, metric
        As in `gmeans`.

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.randn(120, 2, generator=torch.Generator().manual_seed(0))
    >>> x += 12 * torch.eye(3, 2).repeat(40, 1)  # three groups of 40 rows
    >>> torchdp.xmeans(x).sizes.tolist()
    [40, 40, 40]
    """
    splitter = Splitter(
        x,
        init=init,
        max_clusters=max_clusters,
        metric=metric,
        rng=make_generator(random_state),
        device=device,
        memory_limit=memory_limit,
        progress=progress,
    )
    d = splitter.space.count_varying()
    statistic = functools.partial(_gains, d=d)
    best = last = splitter.first_round(statistic)
    best_score = _score(best, d, splitter.space.unit)
    while following := splitter.next_round(last, _to_split(last, len(best.tested)), statistic):
        last = following
        if (score := _score(last, d, splitter.space.unit)) > best_score:
            best, best_score = last, score
    hit_limit = best is last and bool((last.statistics > 0).any())
    best = splitter.on_all_rows(best)
    fields = splitter.fields(best, "xmeans", hit_limit)
    return deliver(XMeansResult(**fields, bic=_score(best, d, splitter.space.unit)), Origin.of(x))


def _to_split(last: Round, best_k: int) -> np.ndarray:
    """Mark the clusters whose split raises the BIC or, to look ahead, the better half."""
    if (last.statistics > 0).any() or len(last.tested) >= best_k + _LOOK_AHEAD:
        return last.statistics > 0
    if not last.tested.any():
        return last.tested
    gains = last.statistics / to_host(last.partition.sizes)
    return gains >= np.median(gains[last.tested])


def _bic(sizes: np.ndarray, squares: np.ndarray, d: int) -> np.ndarray:
    """Score models (m,) with `sizes` (m, k) and the sums of squared distances `squares` (m,)."""
    n, k = sizes.sum(1), sizes.shape[1]
    likelihood = (sizes * np.log(np.maximum(sizes, 1) / n[:, None])).sum(1) - d * (n - k) / 2
    likelihood -= n * d / 2 * np.log(2 * math.pi * squares / (d * (n - k)))
    return likelihood - k * (d + 1) / 2 * np.log(n)


def _gains(batch: ClusterBatch, children: Children, d: int) -> np.ndarray:
    """Return by how much each cluster's split raises its own BIC."""
    sizes = np.stack([children.first_sizes, batch.sizes - children.first_sizes], 1)
    apart = to_host((children.first - children.second).square().sum(1))
    within = batch.squares - apart * sizes.prod(1) / batch.sizes
    within = np.maximum(within, _ROUNDING * batch.squares)
    return _bic(sizes, within, d) - _bic(batch.sizes[:, None], batch.squares, d)


def _score(result: Round, d: int, unit: float) -> float:
    squares = float(np.square(result.distances).sum())  # BLAS's threads would crowd out torch's
    return bic_of(to_host(result.partition.sizes), squares, d, unit)


def bic_of(sizes: np.ndarray, squares: float, d: int, unit: float) -> float:
    """Score one clustering, whose sum of squared distances is in the square of `unit`."""
    if not (squares and d) or len(sizes) == sizes.sum():
        return math.inf
    return float(_bic(sizes[None], np.array([squares]), d)[0] - sizes.sum() * d * math.log(unit))
