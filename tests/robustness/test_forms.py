"""The same rows in another form, scale or order give the same answer."""

import pickle

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.robustness.methods import (
    ANY_RANK,
    X,
    assert_form,
    assert_sound,
    clean_answer,
    on,
    public_values,
    taking,
)
from tests.samples import host

#: Whole numbers from 0 to 127, which every dtype holds exactly.
WHOLE = np.round((X - X.min()) * (127 / np.ptp(X)))


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


def frame(x):
    return pytest.importorskip("pandas").DataFrame(x)


HOST_FORMS = {
    "strided": lambda x: x.repeat(2, 0).repeat(3, 1)[::2, ::3],
    "transposed": np.asfortranarray,
    "negative_stride": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "read_only": read_only,
    "big_endian": lambda x: x.astype(">f4"),
    "frame": frame,
    "nullable_frame": lambda x: frame(x).astype({0: "Float64"}),
    "list": np.ndarray.tolist,
    "row_tensors": lambda x: list(torch.tensor(x, requires_grad=True)),
}
TENSOR_FORMS = {
    "requires_grad": lambda x: x.requires_grad_() * 1,
    "strided": lambda x: x.repeat_interleave(2, 0).repeat_interleave(3, 1)[::2, ::3],
    "transposed": lambda x: x.T.contiguous().T,
}


@pytest.mark.parametrize("form", HOST_FORMS)
def test_host_forms(method, form):
    result = method(HOST_FORMS[form](X))
    method.assert_same(method.answer(result), clean_answer(method))
    if form != "row_tensors":
        assert_form(result, None)


@pytest.mark.parametrize("form", TENSOR_FORMS)
def test_tensor_forms(method, device, form):
    result = method(TENSOR_FORMS[form](on(device, X)))
    method.assert_same(method.answer(result), clean_answer(method))
    assert_form(result, device)


def test_shards(method, device):
    x = torchdp.concat(on(device, X).split([1, 40, 0, 49]))
    if "concat" not in method.takes:
        with pytest.raises(ValueError, match=r"is a torchdp.concat.*np.concatenate"):
            method(x)
        return
    result = method(x)
    method.assert_same(method.answer(result), clean_answer(method))
    assert_form(result, device)
    if method.kind == "clusters":
        assert np.array_equal(host(result.predict(x)), host(result.labels))


def test_a_pickle_holds_no_more_than_its_own_values(method):
    big = torch.tensor(X).repeat(200, 1)
    forms = [big[: len(X)]]
    if "concat" in method.takes:
        forms.append(torchdp.concat([big[:40], big[40 : len(X)]]))
    for x in forms:
        result = method(x)
        pickled = pickle.dumps(result)
        assert len(pickled) < big.nbytes / 4
        copy = pickle.loads(pickled)
        assert np.array_equal(method.answer(copy), method.answer(result))
        assert all(each.untyped_storage().nbytes() <= each.nbytes for each in tensors_in(copy))
        if method.kind == "clusters":
            assert np.array_equal(copy.predict(X), host(result.labels))


def tensors_in(value):
    """Yield every tensor that `value` holds, in private fields too."""
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, (tuple, list)):
        for each in value:
            yield from tensors_in(each)
    elif isinstance(value, dict) or hasattr(value, "__dict__"):
        yield from tensors_in(list(getattr(value, "__dict__", value).values()))


def test_host_rows_computed_on_a_device(method, device):
    result = method(X.astype(np.float64), device=device)
    method.assert_same(method.answer(result), clean_answer(method))
    assert_form(result, None)


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float64", "int64", "uint8", "bool"])
def test_dtypes(method, device, dtype):
    values = WHOLE if dtype != "bool" else np.float32(np.c_[WHOLE > 64, WHOLE > 32, WHOLE > 96])
    options = ANY_RANK.get(method.name, {}) if dtype == "bool" else {}
    result = method(on(device, values).to(getattr(torch, dtype)), **options)
    method.assert_same(method.answer(result), method.answer(method(values, **options)))
    assert_sound(method, result, values)


@pytest.mark.parametrize(
    ("dtype", "scale"), [(np.float32, 1e-20), (np.float32, 1e20), (np.float64, 1e100)]
)
def test_extreme_scales(method, device, dtype, scale):
    x = X.astype(dtype) * dtype(scale)
    result = method(on(device, x))
    method.assert_same(method.answer(result), clean_answer(method))
    assert_sound(method, result, x)
    if method.kind == "clusters":
        assert np.array_equal(result.predict(x), host(result.labels))


def test_float64_far_from_the_origin(method, device):
    x = X.astype(np.float64) + 1e6
    result = method(x, device=device)
    method.assert_same(method.answer(result), clean_answer(method))
    if method.kind == "clusters":
        assert np.array_equal(result.predict(x), result.labels)


def test_a_constant_column(method, device):
    result = method(on(device, np.insert(X, 2, 1000, axis=1)))
    method.assert_same(method.answer(result), clean_answer(method))
    if method.name == "xmeans":
        assert result.bic == pytest.approx(method(X).bic, rel=1e-4)


def test_rows_in_another_order(method, device):
    order = np.random.default_rng(0).permutation(len(X))
    method.assert_same(method.answer(method(on(device, X[order]))), clean_answer(method)[order])


@pytest.mark.methods([method for method in taking("cosine") if method.kind in ("clusters", "sets")])
def test_cosine_ignores_the_length_of_rows(method, device):
    lengths = 10 ** np.random.default_rng(0).uniform(-20, 20, (len(X), 1))
    found = method(on(device, np.float32(X * lengths)), metric="cosine")
    unit = X / np.linalg.norm(X, axis=1, keepdims=True)
    method.assert_same(method.answer(found), method.answer(method(unit)))


@pytest.mark.methods(taking("precomputed"))
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_a_precomputed_matrix_at_extreme_scales(method, device, scale):
    result = method(on(device, np.float32(cdist(X, X) * scale)), metric="precomputed")
    method.assert_same(method.answer(result), clean_answer(method))
    assert_sound(method, result, X)


@pytest.mark.methods(taking("precomputed"))
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_squared_distances_beyond_float32(method, scale):
    """Labels hold, and values that the dtype cannot hold stop at its largest."""
    result = method(X * np.float32(scale), metric="sqeuclidean")
    assert_sound(method, result, X)
    plain = method(X, metric="sqeuclidean")
    for (name, value), (_, expected) in zip(public_values(result), public_values(plain)):
        if name in ("labels", "indices"):
            assert np.array_equal(value, expected)
