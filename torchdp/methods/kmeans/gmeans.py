"""`torchdp.gmeans`: split every cluster that fails a test of normality (Hamerly and Elkan 2003)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import log_ndtr
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import Origin
from torchdp.core.options import check_choice, check_real, make_generator
from torchdp.core.result import deliver
from torchdp.methods.kmeans.bisect import Children, ClusterBatch
from torchdp.methods.kmeans.splitting import SplitResult, Splitter

_PAPER_ALPHA, _PAPER_CRITICAL = 1e-4, 1.8692
_LAST_FITTED = 10.0  # beyond this statistic, the curve of p-values goes on as a straight line


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GMeansResult(SplitResult):
    """The clusters of `gmeans`.

    Attributes
    ----------
    labels, n_clusters, sizes
    centroids : (n_clusters, d)
    distances : (n,)
        Euclidean, from each row to its own centroid.
    inertia : float
        The sum of their squares.
    n_iter : int
        Rounds of tests.
    converged : bool
        False if `max_clusters` ended the search, or the last k-means did not settle.
    statistics : (n_clusters,)
        Each cluster's corrected Anderson-Darling statistic; 0 if it could not be tested.
    split_statistics : (n_splits,)
        That of each cluster that was split, round after round.
    critical_value : float
        A cluster is split when its statistic exceeds this.
    """

    critical_value: float


@public_call
def gmeans(
    x: Any,
    *,
    alpha: float = 1e-4,
    max_clusters: int | None = None,
    init: Any = 1,
    split: str = "principal",
    metric: str = "euclidean",
    random_state: int = 0,
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> GMeansResult:
    """Find k by splitting clusters until each looks Gaussian (Algorithm 1 of the paper).

    A round runs 2-means inside every cluster, projects the rows on the line through the two
    children, and splits the clusters whose projections fail the Anderson-Darling test. It takes
    O(n d + n log n), and then a k-means on all rows. Clusters under 8 rows are not tested.

    Parameters
    ----------
    x : (n, d)
    alpha : float
        The level of each test.
    max_clusters : int, optional
        The search stops here with a warning; by default at 1,000.
    init : int or (k, d)
        How many clusters to start from, placed by k-means++, or their centers.
    split : "principal" or "random"
        Children start along the cluster's main principal component, or a random direction.
    metric : "euclidean" or "cosine"
        Cosine is Euclidean distance between the rows scaled to length 1.

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.randn(120, 2, generator=torch.Generator().manual_seed(0))
    >>> x += 12 * torch.eye(3, 2).repeat(40, 1)  # three groups of 40 rows
    >>> result = torchdp.gmeans(x)
    >>> result.sizes.tolist(), bool((result.statistics < result.critical_value).all())
    ([40, 40, 40], True)
    """
    critical = critical_value(check_real("alpha", alpha, 0, 1))
    check_choice("split", split, ("principal", "random"))
    rng = make_generator(random_state)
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

    def random_directions(batch: ClusterBatch) -> Tensor:
        draws = rng.normal(size=(len(batch.sizes), batch.space.d))
        return batch.space.work.upload(draws, torch.float32)

    if split == "random":
        splitter.directions = random_directions
    final = splitter.run(_statistic, critical)
    fields = splitter.fields(final, "gmeans", hit_limit=bool((final.statistics > critical).any()))
    return deliver(GMeansResult(**fields, critical_value=critical), Origin.of(x))


def anderson_darling(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the corrected statistic (Eqs. 1 and 2) of each run of `sizes` values."""
    cluster_of, starts = np.repeat(np.arange(len(sizes)), sizes), sizes.cumsum() - sizes
    values = values - (np.add.reduceat(values, starts) / sizes)[cluster_of]
    deviations = np.sqrt(np.add.reduceat(values**2, starts) / (sizes - 1))
    values /= np.where(deviations > 0, deviations, 1)[cluster_of]
    order = np.argsort(values)
    values = values[order[np.argsort(cluster_of[order], kind="stable")]]
    odd = 2 * (np.arange(len(values)) - starts[cluster_of]) + 1
    # The logarithm of the distribution function itself: in the tails, the function rounds to 0.
    terms = odd * log_ndtr(values) + (2 * sizes[cluster_of] - odd) * log_ndtr(-values)
    return (-np.add.reduceat(terms, starts) / sizes - sizes) * (1 + 4 / sizes - 25 / sizes**2.0)


def critical_value(alpha: float) -> float:
    """Return the statistic that a Gaussian sample exceeds with probability `alpha`.

    The paper gives one value. The curve of D'Agostino and Stephens (1986) gives the others, when
    stretched by 1% to pass through it.
    """

    def solve(level: float) -> float:
        return brentq(lambda statistic: _log_p(statistic) - math.log(level), 0, 1e3)

    return _PAPER_CRITICAL * (solve(alpha) / solve(_PAPER_ALPHA))


def _log_p(a: float) -> float:
    if a >= 0.6:
        return 1.2937 - 5.709 * a + 0.0186 * a * min(a, _LAST_FITTED)
    if a >= 0.34:
        return 0.9177 - 4.279 * a - 1.38 * a * a
    if a >= 0.2:
        return math.log1p(-math.exp(-8.318 + 42.796 * a - 59.938 * a * a))
    return math.log1p(-math.exp(-13.436 + 101.14 * a - 223.73 * a * a)) if a > 0 else 0.0


def _statistic(batch: ClusterBatch, children: Children) -> np.ndarray:
    return anderson_darling(batch.project(children.first - children.second), batch.sizes)
