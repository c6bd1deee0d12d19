"""One estimator a method. Each lists its function's options and defaults."""

from __future__ import annotations

import copy
from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

import numpy as np
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torchdp.core.calls import public_call, warn
from torchdp.core.inputs import to_host
from torchdp.core.result import Result
from torchdp.depth.similarity import DepthSimilarity
from torchdp.estimators.base import Clusterer, WeightedClusterer
from torchdp.estimators.stream import continued
from torchdp.methods.dlcc.fit import dlcc
from torchdp.methods.dpc.fit import dpc
from torchdp.methods.kmeans.centroids import TooFewWeightedRows
from torchdp.methods.kmeans.dipmeans import dipmeans
from torchdp.methods.kmeans.gmeans import gmeans
from torchdp.methods.kmeans.kmeans import kmeans
from torchdp.methods.kmeans.kmedoids import kmedoids
from torchdp.methods.kmeans.xmeans import xmeans
from torchdp.methods.ldps.fit import ldps_means, ldps_medoids
from torchdp.methods.stclu.call import stclu
from torchdp.methods.stclu.result import STCluResult
from torchdp.methods.stclu.steering.hints import Hints
from torchdp.metrics import has_fixed_distances

_OF_A_ROW = ("labels", "strengths", "outlier_scores", "density", "delta", "gamma", "parent")


@dataclass(eq=False, repr=False, kw_only=True)
class _Common(Clusterer):
    metric: Any = "euclidean"
    device: Any = None
    memory_limit: int | None = None
    progress: bool = False


@dataclass(eq=False, repr=False, kw_only=True)
class _Seeded(_Common):
    random_state: Any = 0


@dataclass(eq=False, repr=False, kw_only=True)
class STClu(_Seeded, WeightedClusterer):
    """Density peaks with an automatic number of clusters. See `torchdp.stclu` for the parameters.

    Fitting sets ``result_``, the fields of `torchdp.STCluResult` (``labels_`` and so on),
    ``cluster_centers_`` (the centroids) and ``probabilities_`` (the strengths).
    """

    _function = stclu
    _hints = cast(Hints | None, None)  # with an annotation it would be a parameter

    n_clusters: int | None = None
    min_clusters: int = 1
    max_clusters: int | None = None
    n_neighbors: int | None = None
    alpha: float = 0.05
    selection: str = "auto"
    exact: bool | None = None
    min_cluster_size: int = 1
    noise: bool | float = False
    cutoff: float | None = None
    neighbors: Any = None

    @public_call
    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        init: Any = None,
        known: Any = None,
        must_link: Any = None,
        cannot_link: Any = None,
    ) -> STClu:
        """Cluster the rows of `X`. `y` is ignored: pass the classes of some rows as `known`.

        The other arguments are as in `torchdp.stclu`. `fit_predict` takes them too.
        """
        hints = {"init": init, "known": known, "must_link": must_link, "cannot_link": cannot_link}
        self._fit(X, sample_weight=sample_weight, **hints)
        self._hints = Hints.read(len(self._fitted().labels), **hints | {"init": None})
        return self

    @available_if(lambda model: has_fixed_distances(model.metric))
    @public_call
    def partial_fit(self, X: Any, y: Any = None) -> STClu:
        """Add a batch of rows, as `STCluResult.update` does.

        All rows are fitted again once they have grown by a quarter, or if the clusters would exceed
        their bound. Earlier rows may then change their labels, but clusters keep their ids as far
        as those stay below ``n_clusters_``. The classes and links given to `fit` go on holding.

        As in scikit-learn, ``labels_`` then holds the last batch's labels, and so do
        ``probabilities_`` and the other values of each row. ``result_`` covers all rows so far.
        """
        if not self.__sklearn_is_fitted__():
            # A stream may use its buffer again.
            return self.fit(X.detach().clone() if isinstance(X, Tensor) else copy.deepcopy(X))
        n_before = len(self._fitted().labels)
        X = self._checked(X, reset=False)
        lasting = self._hints.lasting(n_before + len(X)) if self._hints else {}
        result = continued(self._fitted(), X, self._options() | lasting)
        return self._keep(result, **{n: to_host(getattr(result, n)[n_before:]) for n in _OF_A_ROW})

    @public_call
    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each row's share in each cluster, (n, n_clusters). They sum to 1, also for noise.

        The shares are those of `STCluResult.memberships`, and are not calibrated.
        """
        k = self._fitted().n_clusters
        soft = self._fitted().memberships(k, new_x=self._checked(X, reset=False))
        shares = np.zeros((len(soft.clusters), k + 1), np.float32)  # padding goes to the last
        np.put_along_axis(shares, to_host(soft.clusters), to_host(soft.weights), 1)
        return shares[:, :k]

    def _fitted(self) -> STCluResult:
        check_is_fitted(self, "result_")
        return cast(STCluResult, self.result_)


@dataclass(eq=False, repr=False, kw_only=True)
class DPC(_Seeded):
    """Rodriguez and Laio's density peaks. See `torchdp.dpc` for the parameters.

    Fitting sets ``result_`` and the fields of `torchdp.DPCResult` (``labels_`` and so on).
    """

    _function = dpc

    n_clusters: int | None = None
    cutoff: float | None = None
    kernel: str = "gaussian"
    halo: bool = False
    neighbor_share: float = 0.02
    min_density: float | None = None
    min_delta: float | None = None
    center_indices: Any = None
    alpha: float = 0.05
    within_cutoff: bool = False


@dataclass(eq=False, repr=False, kw_only=True)
class _LDPS(_Common):
    n_clusters: int | None = None
    bandwidth: Any = None
    radius: Any = None
    squared: bool = False
    density_power: float = 1.0
    min_gap: float = 0.2
    outlier_threshold: float | None = 0.95
    max_iter: int = 300


class LDPSMeans(_LDPS):
    """K-means from local density peaks. See `torchdp.ldps_means` for the parameters.

    Fitting sets ``result_``, the fields of `torchdp.LDPSResult` and ``cluster_centers_``.
    """

    _function = ldps_means


class LDPSMedoids(_LDPS):
    """K-medoids from local density peaks. See `torchdp.ldps_medoids` for the parameters.

    Fitting sets ``result_``, the fields of `torchdp.LDPSResult` and ``cluster_centers_``.
    """

    _function = ldps_medoids


@dataclass(eq=False, repr=False, kw_only=True)
class _Splitting(_Seeded):
    max_clusters: int | None = None
    init: Any = 1


@dataclass(eq=False, repr=False, kw_only=True)
class GMeans(_Splitting):
    """K-means that splits clusters until they look Gaussian. See `torchdp.gmeans`.

    Fitting sets ``result_``, the fields of `torchdp.GMeansResult` and ``cluster_centers_``.
    """

    _function = gmeans

    alpha: float = 1e-4
    split: str = "principal"


class XMeans(_Splitting):
    """K-means that splits clusters while the BIC improves. See `torchdp.xmeans`.

    Fitting sets ``result_``, the fields of `torchdp.XMeansResult` and ``cluster_centers_``.
    """

    _function = xmeans


@dataclass(eq=False, repr=False, kw_only=True)
class DipMeans(_Splitting):
    """K-means that splits clusters until they look unimodal. See `torchdp.dipmeans`.

    Fitting sets ``result_``, the fields of `torchdp.DipMeansResult` and ``cluster_centers_``.
    """

    _function = dipmeans

    alpha: float = 0.001
    viewer_share: float = 0.01
    max_samples: int = 2000


@dataclass(eq=False, repr=False, kw_only=True)
class DLCC(_Seeded):
    """Depth-based local center clustering. See `torchdp.dlcc` for the parameters.

    Fitting sets ``result_`` and the fields of `torchdp.DLCCResult` (``labels_`` and so on).
    Spatial depth ignores `n_components`, where the function refuses it: scikit-learn's checks set
    that parameter on every estimator that has it.
    """

    _function = dlcc

    subset_size: int | None = None
    depth: str = "spatial"
    strategy: str | None = None
    n_clusters: int | None = None
    threshold: float | None = None
    classifier: Any = "knn"
    n_neighbors: int = 5
    max_depth: bool = False
    loop: bool = False
    covariance: Any = "auto"
    n_components: Any = None
    similarity: DepthSimilarity | None = None
    exact: bool | None = None

    def _options(self) -> dict[str, Any]:
        return super()._options() | ({"n_components": None} if self.depth == "spatial" else {})


@dataclass(eq=False, repr=False)
class _Partition(_Seeded):
    n_clusters: int = 8  # scikit-learn's default; the functions have none
    _: KW_ONLY
    init: Any = "k-means++"
    n_init: int = 1
    max_iter: int = 300


@dataclass(eq=False, repr=False, kw_only=True)
class KMeans(_Partition, WeightedClusterer):
    """K-means. See `torchdp.kmeans` for the parameters.

    Fitting sets ``result_``, the fields of `torchdp.KMeansResult` and ``cluster_centers_``.
    """

    _function = kmeans

    tol: float = 1e-4

    def _call(self, X: Any, options: dict[str, Any]) -> Result:
        try:
            return super()._call(X, options)
        except TooFewWeightedRows as error:
            if not isinstance(self.init, str):
                raise
            # scikit-learn's checks require a fit here, of which its own KMeans warns too.
            warn(f"{error} Fitting with n_clusters={error.count}.")
            return super()._call(X, options | {"n_clusters": error.count})


class KMedoids(_Partition):
    """K-medoids under any metric. See `torchdp.kmedoids` for the parameters.

    Fitting sets ``result_``, the fields of `torchdp.KMedoidsResult` and ``cluster_centers_``.
    """

    _function = kmedoids
