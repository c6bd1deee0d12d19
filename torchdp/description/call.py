"""`torchdp.describe`: the public call."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import Origin, as_tensor, to_host
from torchdp.core.options import make_generator
from torchdp.core.result import Result, deliver
from torchdp.core.workspace import Workspace
from torchdp.description.cells import read_texts
from torchdp.description.table import Description
from torchdp.description.terms import Vocabulary, name_of
from torchdp.graph.sums import leading
from torchdp.metrics import base_metric, fitted_space, make_space
from torchdp.neighbors.find import find_neighbors

_EXEMPLARS, _TERMS = 3, 10


@public_call
def describe(result: Any, texts: Any = None) -> Description:
    """Return a line for each cluster: its size, name, terms, typical rows and nearest cluster.

    Parameters
    ----------
    result : of any clustering method, or a fitted estimator
    texts : n strings, optional
        A list or a column with each row's text, in any script; some may be missing. Names and terms
        come from them, which needs scikit-learn.

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.tensor([[0.0], [1.0], [3.0], [20.0], [21.0], [23.0]])
    >>> texts = ["red wine", "dry wine", "red grape", "old train", "fast train", "fast bus"]
    >>> torchdp.describe(torchdp.kmeans(x, 2, init=x[[0, 3]]), texts)
    2 clusters in 6 rows
    cluster  size  nearest  name              typical text
          0     3        1  red, wine, dry    dry wine
          1     3        0  fast, train, bus  fast train
    """
    result = whole_result(result, "describe")
    n, k = len(result.labels), result.n_clusters
    strings = None if texts is None else read_texts(texts, n)
    exemplars, quotes = _exemplars(result), None
    terms: list[tuple[str, ...]] = [()] * k
    if strings is not None:
        terms = Vocabulary(strings).terms(to_host(result.labels), k, _TERMS)
        quotes = tuple(tuple(strings[i] for i in rows if i >= 0) for rows in exemplars.tolist())
    table = Description(
        sizes=as_tensor(result.sizes).clone(),
        names=tuple(name_of(each) or f"cluster {at}" for at, each in enumerate(terms)),
        terms=tuple(terms),
        exemplars=exemplars,
        nearest=_nearest(result, exemplars[:, 0]),
        _quotes=quotes,
        _n_rows=n,
    )
    return deliver(table, Origin.of(result.labels))


def whole_result(result: Any, purpose: str) -> Any:
    """Return `result`, or an estimator's, if it is a clustering with the labels of all its rows."""
    result = getattr(result, "result_", result)
    if not isinstance(result, Result):
        raise ValueError(
            f"{purpose} got a {type(result).__name__} as its result. Pass what a clustering method "
            "such as torchdp.stclu returns, or a fitted estimator."
        )
    if (result.labels >= 0).sum() != result.sizes.sum():
        raise ValueError(
            f"{purpose} needs the labels of all rows, but this result is one rank's share of a fit "
            "with process_group. Fit in one process."
        )
    return result


def _exemplars(result: Any) -> Tensor:
    """Return the result's own exemplars, or its centers and the rows that it ranks highest."""
    if hasattr(result, "exemplars"):
        return as_tensor(result.exemplars(_EXEMPLARS))
    labels, k = as_tensor(result.labels), result.n_clusters
    if hasattr(result, "distances"):
        scores = -as_tensor(result.distances)
    elif hasattr(result, "density"):
        scores = as_tensor(result.density)
    else:  # DLCC is surest of its initial clusters; DBCA ranks no rows
        scores = (as_tensor(getattr(result, "initial_labels", labels)) >= 0).float()
    if (centers := getattr(result, "center_indices", None)) is not None:
        scores = scores.index_fill(0, as_tensor(centers), torch.inf)
    return leading(labels % (k + 1), scores, k + 1, _EXEMPLARS)[:k]  # k is noise


def _nearest(result: Any, exemplars: Tensor) -> Tensor:
    fit, centroids = result._fit, getattr(result, "centroids", None)
    metric = base_metric(fit.metric)
    has_means = centroids is not None and centroids.ndim == 2
    if result.n_clusters < 2 or (not has_means and fit.rows is None):
        return torch.full_like(exemplars, -1)
    if has_means:
        means = as_tensor(centroids)
        work = Workspace(means, device=fit.device, memory_limit=fit.memory_limit)
        space = make_space(means, "cosine" if metric == "cosine" else "euclidean", work)
    else:
        space = fitted_space(fit, "describe")
        rows = space.work.upload(exemplars)
        space = space.select(rows, rows)
    return find_neighbors(space, 1, exact=True, rng=make_generator(0)).lists.indices[:, 0].long()
