"""Bad input is refused before any work, with the cause and the way out."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.robustness.methods import CLUSTERERS, METHODS, X, named, on, taking

D = np.float32(cdist(X, X))
NOT_BATCHED = [method for method in METHODS if method.kind != "batch"]
BAD_ROWS = {
    "no_rows": (X[:0], "no rows|at least one row"),
    "empty_list": ([], "no rows|at least one row"),
    "no_columns": (X[:, :0], "no columns|row and column"),
    "rank_1": (X[0], r"reshape\(-1, 1\)|must be 3-D"),
    "rank_3": (X[:, :, None], "Flatten|must be 3-D"),
    "scalar": (3.0, "must be [23]-D"),
    "none": (None, "must be [23]-D|not numbers"),
    "ragged": ([[1.0, 2.0], [3.0]], "ragged.*Pad"),
    "complex": (X * 1j, "complex.*real and imaginary"),
    "complex_tensor": (torch.tensor(X * 1j), "complex.*real and imaginary"),
    "text": ([["a", "b"], ["c", "d"]], "text.*encode"),
    "dates": (np.zeros((9, 2), "datetime64[s]"), "not numbers.*encode"),
    "dict": ({"x": X}, "not numbers"),
    "masked": (np.ma.masked_greater(X, 0), "masked.*filled"),
    "sparse": (scipy.sparse.csr_matrix(X), "sparse.*toarray"),
    "sparse_tensor": (torch.tensor(X).to_sparse(), "sparse.*to_dense"),
    "meta": (torch.empty(9, 2, device="meta"), "meta.*real tensor"),
}


@pytest.mark.parametrize("case", BAD_ROWS)
def test_what_is_no_table_of_numbers(method, case):
    x, message = BAD_ROWS[case]
    with pytest.raises(ValueError, match=message):
        method(x)


@pytest.mark.methods(NOT_BATCHED)  # dpc_knn never waits for the device, so it reads no values
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_values_that_are_not_finite(method, device, value):
    x = X.copy()
    x[[7, 7, 50], [0, 3, 1]] = value
    with pytest.raises(ValueError, match=r"3 NaN or infinite.* 2 row.*first in row 7\. Drop"):
        method(on(device, x))


@pytest.mark.methods(taking("precomputed"))
@pytest.mark.parametrize(
    ("matrix", "message"),
    [(D[:, :50], "square"), (-D, "negative"), (np.exp(-D), "similarity.*1 - x")],
    ids=["not_square", "negative", "similarity"],
)
def test_a_matrix_that_holds_no_distances(method, device, matrix, message):
    with pytest.raises(ValueError, match=message):
        method(on(device, matrix), metric="precomputed")


@pytest.mark.methods(named("stclu", "stclu_outward", "stclu_graph"))
@pytest.mark.parametrize("index", [-2, len(X)])
def test_neighbors_out_of_range(method, device, index):
    indices = torchdp.knn(X, 12).indices
    indices[4, 2] = index
    with pytest.raises(ValueError, match=f"index {index} in row 4.*0 to 89"):
        method(on(device, X), neighbors=on(device, indices))


@pytest.mark.methods(taking("n_clusters") + named("kmeans", "kmedoids"))
def test_more_clusters_than_distinct_rows(method, device):
    options = {"k": 5} if method.needs_k else {"n_clusters": 5}
    with pytest.raises(ValueError, match=r"n_clusters=5.*4 distinct rows.*4 or less"):
        method(on(device, X[:4].repeat(5, 0)), **options)


@pytest.mark.methods([m for m in METHODS if m.needs_k or "n_clusters" in m.takes])
@pytest.mark.parametrize("k", [0, 2.5, "3", True])
def test_a_count_that_is_no_positive_integer(method, k):
    with pytest.raises(ValueError, match="integer of 1 or more"):
        method(X, **{"k" if method.needs_k else "n_clusters": k})


@pytest.mark.methods(taking("cosine"))
def test_a_misspelled_metric(method):
    with pytest.raises(ValueError, match=r"metric='cosin'.*'cosine'"):
        method(X, metric="cosin")


@pytest.mark.parametrize(
    ("name", "option", "right"),
    [
        ("stclu", "selection", "outward"),
        ("dpc", "kernel", "gaussian"),
        ("kmeans", "init", "random"),
        ("kmedoids", "init", "random"),
        ("gmeans", "split", "principal"),
        ("dlcc", "depth", "spatial"),
        ("dlcc", "strategy", "min"),
        ("dlcc", "classifier", "forest"),
        ("dbca", "covariance", "robust"),
        ("mahalanobis_depth", "covariance", "robust"),
    ],
)
def test_a_misspelled_option(name, option, right):
    with pytest.raises(ValueError, match=f"{option}='{right[:-1]}'.*'{right}'"):
        named(name)[0](X, **{option: right[:-1]})


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("device", "cuda:99", "not available.*'cpu'"),
        ("device", "gpu", "not available.*'cpu'"),
        ("memory_limit", "2GB", "integer"),
        ("memory_limit", 0, "integer"),
    ],
)
def test_shared_options(method, option, value, message):
    with pytest.raises(ValueError, match=f"{option}=.*{message}"):
        method(X, **{option: value})


@pytest.mark.methods(CLUSTERERS)
def test_what_predict_refuses(method, device):
    x = on(device, X)
    result = method(x)
    with pytest.raises(ValueError, match="new_x has 5 columns, but x has 6"):
        result.predict(x[:, :5])
    with pytest.raises(ValueError, match=r"new_x.*reshape\(1, -1\)"):
        result.predict(x[0])
    with pytest.raises(ValueError, match=r"new_x holds \d+ NaN"):
        result.predict(x / 0)
    x.mul_(2)
    if "rows" in method.takes:
        with pytest.raises(ValueError, match=r"overwritten in place.*Fit again"):
            result.predict(X)
    else:
        assert np.array_equal(result.predict(X), result.labels.cpu())
