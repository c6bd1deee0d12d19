"""A result notices every write to the tensor that it was fitted on."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torchdp
from tests.samples import blobs

X = torch.from_numpy(blobs(600)[0])  # its fingerprint reads every third row


def fit(x):
    return torchdp.kmedoids(x, 2, max_iter=1)


def assert_refused(result):
    with pytest.raises(ValueError, match="overwritten in place"):
        result.predict(X[:1])


@pytest.mark.parametrize("form", [lambda x: x, lambda x: torchdp.concat([X, x])])
def test_one_value_is_enough(device, form):
    x = X.clone().to(device)
    result = torchdp.stclu(form(x))
    result.predict(x[:1])
    x[1, 1] += 1
    assert_refused(result)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float64, torch.int16])
def test_writes_to_the_rest_of_a_bank_do_no_harm(dtype):
    bank = (10 * X).to(dtype)
    result = fit(bank[:500])
    bank[500:] = 0
    assert torch.equal(result.predict(bank[:500]), result.labels)
    bank[[1, 3]] = bank[[3, 1]]
    assert_refused(result)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int8])
@pytest.mark.parametrize("form", [np.asarray, torch.from_numpy])
def test_writes_through_numpy(form, dtype, order):
    x = (10 * X).numpy().astype(dtype, order)
    result = fit(form(x))
    for rows, values in ([1], -x[[1]]), ([1, 4], x[[4, 1]]):
        result.predict(x[:1])
        x[rows], before = values, x[rows]
        assert_refused(result)
        x[rows] = before


def test_rows_from_inference_mode():
    with torch.inference_mode():
        x = X.clone()
        result = fit(x)
        result.predict(x[:1])
        x[1] *= -1
    assert_refused(result)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
def test_a_copy_neither_forgets_a_write_nor_invents_one(accelerator, clone):
    x = X.clone().mul_(1)
    result = fit(x)
    before = clone(result)
    x[1] = 0
    assert torch.equal(before.predict(X), result.labels)
    assert_refused(clone(result))
    assert_refused(result.to(accelerator))
