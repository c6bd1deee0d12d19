"""Every public method behind one call, and what must hold of any result."""

import dataclasses
import functools
from dataclasses import dataclass, field

import numpy as np
import torch

import torchdp
from tests.samples import blobs, host, same_partition
from torchdp.core.inputs import MAX_ROWS
from torchdp.core.parts import Concat
from torchdp.core.result import Record, Result

K = 3
X = blobs(90, d=6, k=K)[0]


@dataclass(frozen=True)
class Method:
    name: str
    function: str
    kind: str = "clusters"  # or "neighbors", "duplicates", "batch", "sets", "depth"
    needs_k: bool = False
    #: Any of "cosine", "precomputed", "concat", "n_clusters", "cut", "rows".
    takes: frozenset = frozenset()
    fixed: dict = field(default_factory=dict, compare=False)
    variant: object = None  # calls the function in another way, on an array or a tensor

    def __call__(self, x, k=K, **options):
        """Run with the defaults; `k` goes to the methods that need a number."""
        function = functools.partial(getattr(torchdp, self.function), **self.fixed, **options)
        is_table = isinstance(x, (np.ndarray, torch.Tensor)) and x.ndim == 2
        if self.variant and is_table and x.shape[0] <= MAX_ROWS:
            function = functools.partial(self.variant, function)
        if self.kind == "depth":
            return function(x, x)
        if self.kind == "duplicates":
            return function(x, group_width(x, options.get("metric", "euclidean")))
        if self.kind in ("batch", "sets"):
            x = as_batch(x)
        return function(x, k) if self.needs_k else function(x)

    def answer(self, result):
        """The part of `result` that no change of form or scale may alter, one entry a row."""
        if self.kind == "neighbors":
            distances = host(result.distances).astype(np.float64)
            return distances / distances.mean()
        if self.kind == "duplicates":
            return host(result.representative)
        return host(result if self.kind == "depth" else result.labels).ravel()

    def assert_same(self, answer, expected):
        if self.kind in ("neighbors", "depth"):
            np.testing.assert_allclose(answer, expected, atol=1e-3)
        else:
            assert same_partition(answer, expected)
            assert np.array_equal(answer < 0, expected < 0)


def group_width(x, metric):
    """A threshold in the scale of `x`, at which each group of `X` is one row and its copies."""
    try:
        distances = torchdp.knn(x, len(x) - 1, metric=metric, device="cpu").distances
    except (ValueError, TypeError):  # bad input is for the method itself to refuse
        return 1.0
    width = 0.6 * host(distances).astype(np.float64).mean()
    return min(width, 0.5) if metric == "cosine" else width  # a larger one draws a warning


def weighted(function, x, *args):
    return function(x, *args, sample_weight=np.linspace(0.25, 0.75, x.shape[0]))


def updated(function, x):
    """Fit most rows, and add the rest."""
    if x.shape[0] < 30 or getattr(x, "is_sparse", False):
        return function(x)
    return with_tree_and_sample(function(x[:-10]).update(x[-10:]))


@torch.compiler.disable
def with_tree_and_sample(result):
    assert any(np.array_equal(each, host(result.labels)) for each in host(result.tree().labels))
    assert host(result.labels)[host(result.sample(1))].min() >= 0
    return result


def as_batch(x):
    if isinstance(x, Concat):
        return x
    if isinstance(x, (np.ndarray, torch.Tensor)):
        return x[None]
    return [torch.stack(x) if isinstance(x, list) and x and torch.is_tensor(x[0]) else x]


def _method(name, takes="", function=None, **fields):
    return Method(name, function or name, takes=frozenset(takes.split()), **fields)


_PEAKS = "cosine precomputed concat n_clusters cut rows"
METHODS = [
    _method("knn", "cosine precomputed concat", kind="neighbors", needs_k=True),
    _method("deduplicate", "cosine precomputed concat", kind="duplicates"),
    _method(
        "deduplicate_ivf", "cosine concat", "deduplicate", kind="duplicates", fixed={"exact": False}
    ),
    _method("stclu", _PEAKS),
    _method("stclu_outward", _PEAKS, "stclu", fixed={"selection": "outward"}),
    _method("stclu_graph", _PEAKS, "stclu", fixed={"selection": "graph"}),
    _method("stclu_weighted", "cosine precomputed concat cut rows", "stclu", variant=weighted),
    _method("stclu_updated", "cosine concat", "stclu", variant=updated),
    _method("stclu_batch", "cosine", kind="sets"),
    _method("dpc", _PEAKS),
    _method("dpc_knn", kind="batch", needs_k=True),
    _method("ldps_means", "cosine concat n_clusters"),
    _method("ldps_medoids", "cosine precomputed concat n_clusters rows"),
    _method("kmeans", "cosine concat", needs_k=True),
    _method("kmeans_weighted", "cosine concat", "kmeans", needs_k=True, variant=weighted),
    _method("kmedoids", "cosine precomputed concat rows", needs_k=True),
    _method("gmeans", "cosine concat"),
    _method("xmeans", "cosine concat"),
    _method("dipmeans", "cosine concat"),
    _method("dlcc", "cosine n_clusters rows"),
    _method("dbca", "cosine rows"),
    _method("spatial_depth", kind="depth"),
    _method("mahalanobis_depth", kind="depth"),
]
#: A singular sample covariance is refused; these options take rows of any rank.
ANY_RANK = {"mahalanobis_depth": {"covariance": "spherical"}}
CLUSTERERS = [method for method in METHODS if method.kind == "clusters"]


def taking(feature):
    return [method for method in METHODS if feature in method.takes]


def named(*names):
    return [method for method in METHODS if method.name in names]


def on(device, x):
    """A fresh tensor of the array `x`."""
    return torch.tensor(np.ascontiguousarray(x), device=device)


@functools.cache
def clean_answer(method):
    return method.answer(method(X))


def public_values(result):
    """Yield the name and value of every public field, nested ones too."""
    if not isinstance(result, Record):
        yield "result", result
        return
    for each in dataclasses.fields(result):
        if each.name[0] == "_":
            continue
        value = getattr(result, each.name)
        for part in value if isinstance(value, tuple) else [value]:
            yield from public_values(part) if isinstance(part, Record) else [(each.name, part)]


def assert_form(result, device):
    """Arrays are NumPy's if `device` is None, else tensors on it, without a graph."""
    for name, value in public_values(result):
        if isinstance(value, (np.ndarray, torch.Tensor)):
            assert isinstance(value, np.ndarray) == (device is None), name
            assert device is None or (value.device == device and not value.requires_grad), name


def assert_sound(method, result, x):
    """The invariants of any result on the rows `x`, an array."""
    for name, value in public_values(result):
        if isinstance(value, (np.ndarray, torch.Tensor)):
            assert np.isfinite(host(value)).all(), name
        elif isinstance(value, float):
            assert not np.isnan(value), name
    _, first, inverse = np.unique(x, axis=0, return_index=True, return_inverse=True)
    original = first[inverse.ravel()]
    if method.kind == "depth":
        depths = host(result)
        assert depths.shape == (len(x),) and depths.min() >= 0 and depths.max() <= 1
        np.testing.assert_allclose(depths, depths[original], atol=1e-5)
    elif method.kind == "neighbors":
        indices = np.sort(np.c_[host(result.indices), np.arange(len(x))])
        assert indices.min() >= 0 and indices.max() < len(x) and np.diff(indices).all()
        assert (np.diff(host(result.distances), prepend=0) >= 0).all()
    elif method.kind == "duplicates":
        keep, chosen = host(result.keep), host(result.representative)
        assert np.array_equal(keep, np.unique(chosen)) and np.array_equal(chosen[keep], keep)
        assert np.array_equal(chosen, chosen[original]) and np.array_equal(original[keep], keep)
    elif method.kind == "sets":
        labels, k = host(result.labels)[0], host(result.n_clusters)[0]
        assert np.array_equal(np.unique(labels), np.arange(k))
        assert np.array_equal(labels, labels[original]), "equal rows have different labels"
    elif method.kind == "batch":
        labels, centers = host(result.labels)[0], host(result.center_indices)[0]
        assert labels[centers].tolist() == list(range(labels.max() + 1)) and labels.min() == 0
    else:
        _assert_clustering(result, original)


def _assert_clustering(result: Result, original):
    labels, k = host(result.labels), result.n_clusters
    assert labels.dtype == np.int64 and labels.shape == original.shape and labels.min() >= -1
    sizes = np.bincount(labels[labels >= 0])
    assert len(sizes) == k and sizes.all() and np.array_equal(sizes, host(result.sizes))
    assert np.array_equal(labels, labels[original]), "equal rows have different labels"
    if getattr(result, "center_indices", None) is not None:
        assert labels[host(result.center_indices)].tolist() == list(range(k))
    assert len(repr(result)) < 200
