"""What turns one of the functions into a scikit-learn estimator."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import Origin, as_tensor, to_host
from torchdp.core.parts import Concat
from torchdp.core.result import Result, deliver
from torchdp.metrics import base_metric

_Self = TypeVar("_Self", bound="Clusterer")

#: Fields that scikit-learn, or BERTopic, knows by another name as well.
_ALIASES = {"centroids": "cluster_centers", "strengths": "probabilities"}


class Clusterer(ClusterMixin, BaseEstimator):
    """An estimator whose parameters are the options of `_function`.

    Attributes
    ----------
    result_ : Result
        What the function returned: tensors on the device of ``X``, if that was a tensor.
    labels_, n_clusters_, sizes_
        These and the result's other public fields, each with an underscore, as NumPy arrays.
    n_features_in_, feature_names_in_
    """

    _function: ClassVar[Callable[..., Result]]
    metric: Any

    def fit(self: _Self, X: Any, y: Any = None) -> _Self:
        """Cluster the rows of `X`, an array, data frame or tensor. `y` is ignored."""
        return self._fit(X)

    @public_call
    def _fit(self: _Self, X: Any, **arguments: Any) -> _Self:
        self._forget()
        try:
            result = self._call(self._checked(X, reset=True), self._options() | arguments)
        except BaseException:
            self._forget()  # the check of X has set `n_features_in_`
            raise
        return self._keep(result)

    def _call(self, X: Any, options: dict[str, Any]) -> Result:
        return type(self)._function(X, **options)

    def _forget(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)

    def _keep(self: _Self, result: Result, **instead: np.ndarray) -> _Self:
        """Set the fitted attributes from the fields of `result`, or from values given `instead`."""
        on_host = deliver(result, Origin(None))
        for field in dataclasses.fields(on_host):
            if not field.name.startswith("_"):
                value = instead.get(field.name, getattr(on_host, field.name))
                for name in (field.name, _ALIASES.get(field.name, field.name)):
                    setattr(self, f"{name}_", value)
        self.result_ = result
        return self

    @public_call
    def predict(self, X: Any) -> np.ndarray:
        """Return the labels of new rows as a NumPy array, (n,) int64."""
        check_is_fitted(self, "result_")
        return to_host(self.result_.predict(self._checked(X, reset=False)))

    def _options(self) -> dict[str, Any]:
        options = self.get_params(deep=False)
        seed = options.get("random_state", 0)
        if seed is None or isinstance(seed, np.random.RandomState):
            options["random_state"] = int(check_random_state(seed).randint(2**31 - 1))
        return options

    def _checked(self, X: Any, *, reset: bool) -> Any:
        """Check `X` as scikit-learn does, but leave tensors where they are."""
        if isinstance(X, Concat):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        has_tensors = isinstance(X, (list, tuple)) and len(X) > 0 and isinstance(X[0], Tensor)
        if not (has_tensors or isinstance(X, Tensor) or np.ma.is_masked(X)):
            return validate_data(self, X, reset=reset, allow_nd=True)
        rows = as_tensor(X, "X")
        if rows.ndim < 2:
            return rows  # for the function to refuse
        return validate_data(self, rows, reset=reset, skip_check_array=True)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        metric = base_metric(self.metric)
        # Cross-validation must then cut the columns of X as well as its rows.
        tags.input_tags.pairwise = isinstance(metric, str) and metric == "precomputed"
        tags.input_tags.positive_only = tags.input_tags.pairwise
        return tags


class WeightedClusterer(Clusterer):
    """An estimator whose function takes ``sample_weight``."""

    def fit(self: _Self, X: Any, y: Any = None, sample_weight: Any = None) -> _Self:
        """Cluster the rows of `X`. A weight acts as that many equal rows. `y` is ignored."""
        return self._fit(X, sample_weight=sample_weight)
