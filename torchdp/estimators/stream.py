"""What `STClu.partial_fit` does beyond `STCluResult.update`: fit again, with steady ids."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchdp.core.inputs import Origin, to_host
from torchdp.methods.stclu import update as updating
from torchdp.methods.stclu.call import stclu
from torchdp.methods.stclu.result import STCluResult
from torchdp.metrics import read_items
from torchdp.scores.matching import match


def continued(old: STCluResult, new_x: Any, options: dict[str, Any]) -> STCluResult:
    """Return a result over the `old` rows and `new_x`, within the bounds in `options`.

    It is an update while the rows have grown little since their last fit.
    """
    state, fit = old._state, old._fit
    new_rows = read_items(new_x, fit.metric, "X", allow_empty=True)
    n, added = len(old.labels), state.peaks.first[state.n_fitted :]
    n_fitted = int(added[0]) if len(added) else n  # with the copies among them
    if n + len(new_rows) < state.config.refit_growth * n_fitted:
        result, most = old.update(new_x), options["n_clusters"] or options["max_clusters"]
        if most is None or result.n_clusters <= most:
            return result
    rows = updating.appended(fit.checked_rows("partial_fit"), new_rows)
    options = options | {"neighbors": None}  # they were those of the first rows
    if state.weights is not None:
        weights = to_host(state.weights.values).astype(np.float64) / state.weights.scale
        options["sample_weight"] = np.r_[weights, np.ones(len(new_rows))]
    result = stclu(rows, **options)
    n_classes = 0 if options.get("known") is None else int(options["known"].max()) + 1
    ids = _steady_ids(to_host(result.labels), to_host(old.labels), result.n_clusters, n_classes)
    if (ids != np.arange(len(ids))).any():
        result = result._with_ids(ids, "partial_fit")
    return result._for(Origin.of(old.labels))


def _steady_ids(labels: np.ndarray, before: np.ndarray, k: int, n_classes: int) -> np.ndarray:
    """Give each of `k` clusters its partner's id if that is below `k`, and else a free one.

    The first `n_classes` are known classes, and keep theirs.
    """
    new, old = (np.where(each < n_classes, -1, each) for each in (labels[: len(before)], before))
    ids, partners = np.full(k, -1), match(new, old)
    ids[: len(partners)] = partners
    ids[:n_classes] = np.arange(n_classes)
    free = (ids < 0) | (ids >= k)
    ids[free] = np.setdiff1d(np.arange(k), ids[~free])
    return ids
