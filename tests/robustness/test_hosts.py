"""Inside other people's programs: torch's modes, threads, budgets and long loops."""

import gc
import random
import sys
import tracemalloc
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch

from tests.core.test_products import Bfloat16Products
from tests.robustness.conftest import RUN_ALL
from tests.robustness.methods import METHODS, X, assert_form, clean_answer, on, public_values
from tests.samples import host


@contextmanager
def setting(read, write, value):
    before = read()
    write(value)
    try:
        yield
    finally:
        write(before)


MODES = {
    "autocast": lambda device: torch.autocast(device.type, dtype=torch.bfloat16),
    "inference_mode": lambda _: torch.inference_mode(),
    "low_precision_products": lambda _: setting(
        torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "medium"
    ),
    "deterministic": lambda _: setting(
        torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms, True
    ),
    "default_float64": lambda _: setting(
        torch.get_default_dtype, torch.set_default_dtype, torch.float64
    ),
    "default_float16": lambda _: setting(
        torch.get_default_dtype, torch.set_default_dtype, torch.float16
    ),
    "default_device": lambda _: torch.device("meta"),
    "three_threads": lambda _: setting(torch.get_num_threads, torch.set_num_threads, 3),
    "numpy_raises": lambda _: np.errstate(all="raise"),
}


def ambient_state(device):
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
        random.getstate(),
        np.geterr(),
        list(warnings.filters),
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.is_autocast_enabled(device.type),
        torch.get_default_dtype(),
        torch.get_default_device(),
        torch.get_num_threads(),
        torch.get_float32_matmul_precision(),
        torch.are_deterministic_algorithms_enabled(),
    )


def dtypes(result):
    return {name: getattr(value, "dtype", None) for name, value in public_values(result)}


@pytest.mark.parametrize("mode", MODES)
def test_ambient_modes(method, device, mode):
    # The first detach() of a tensor subclass imports SymPy, which adds a warning filter.
    x, expected = on(device, X).detach(), clean_answer(method)
    with MODES[mode](device):
        before = ambient_state(device)
        result = method(x)
        predicted = result.predict(x) if method.kind == "clusters" else None
        assert ambient_state(device) == before
    method.assert_same(method.answer(result), expected)
    assert predicted is None or np.array_equal(host(predicted), host(result.labels))
    assert_form(result, device)
    assert set(dtypes(result).values()) <= {None, torch.float32, torch.int64, torch.bool}
    assert np.array_equal(host(x), X) and not x._version


def test_a_cpu_that_rounds_only_some_products_to_bfloat16(method):
    with MODES["low_precision_products"](None), Bfloat16Products(lambda a: a.shape[-2] != 64):
        answer = method.answer(method(X))
    method.assert_same(answer, clean_answer(method))


def test_rows_made_under_inference_mode(method, device):
    with torch.inference_mode():
        x = on(device, X)
        inside = method(x)
    method.assert_same(method.answer(method(x)), clean_answer(method))
    if method.kind == "clusters":
        assert np.array_equal(host(inside.predict(x)), host(inside.labels))


def test_results_made_under_inference_mode_can_enter_a_loss(method, device):
    with torch.inference_mode():
        x = on(device, X)
        result = method(x)
        values = dict(public_values(result))
        if method.kind == "clusters":
            values["predicted"] = result.predict(x)
    for name, value in values.items():
        if torch.is_tensor(value):
            weight = torch.ones((), requires_grad=True)
            assert (weight * value).requires_grad, name  # saves `value` for the backward pass


def test_two_threads_at_once(method):
    def fit(step):
        with torch.autocast("cpu", enabled=step > 0):
            return method.answer(method(X[::step]))[::step]

    with ThreadPoolExecutor(2) as pool:
        for answer in pool.map(fit, [1, -1]):
            method.assert_same(answer, clean_answer(method))


#: These hold an n-by-n array by definition, so they refuse a budget below it.
_MIN_BUDGET = {"dpc_knn": 110_000, "dlcc": 90_000, "dbca": 50_000}


@pytest.mark.parametrize("budget", [1, 200_000])
def test_any_budget(method, device, budget):
    least = _MIN_BUDGET.get(method.name, 1)
    if budget < least:
        with pytest.raises(ValueError, match="Raise memory_limit"):
            method(on(device, X), memory_limit=budget)
    result = method(on(device, X), memory_limit=max(budget, least))
    method.assert_same(method.answer(result), clean_answer(method))


@pytest.mark.methods([m for m in METHODS if m.name not in _MIN_BUDGET])
def test_one_row_a_tile(method):
    """No tile is under 16 KiB, so it takes wide rows to get down to one."""
    x = np.tile(X[:24], 150) if method.name != "mahalanobis_depth" else X
    method.assert_same(method.answer(method(x, memory_limit=1)), method.answer(method(x)))


@pytest.mark.methods([method for method in METHODS if method.kind != "batch"])
def test_progress_goes_to_stderr_and_only_on_request(method, device, capsys):
    pytest.importorskip("tqdm")
    method(X)
    assert capsys.readouterr() == ("", "")
    result = method(on(device, X), progress=True)
    method.assert_same(method.answer(result), clean_answer(method))
    printed = capsys.readouterr()
    assert printed.err and not printed.out


@contextmanager
def no_cycle_collection():
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def test_a_device_with_tf32_and_no_float64_is_freed_at_once(method, accelerator, measure):
    """Memory held by a reference cycle would pile up until Python's collector came by."""
    with no_cycle_collection(), measure(tf32=True, float64=False, shuffle_ties=True) as cost:
        answer = method.answer(method(on(accelerator, X + 100))).copy()
        assert cost.peak_bytes > 0 and cost.live_bytes == 0
    method.assert_same(answer, clean_answer(method))


def live_objects():
    gc.collect()
    (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
    return sys.getallocatedblocks()


@pytest.mark.skipif(not RUN_ALL, reason="slow; set TORCHDP_TEST_ALL=1")
def test_two_hundred_fits_keep_less_than_an_object_each(method):
    method(X[:16])
    before = live_objects()
    for _ in range(200):
        method(X[:16])
    assert live_objects() - before < 200


def test_a_fit_keeps_no_array(method):
    x = X[:16]
    method(x)
    tracemalloc.start()
    try:
        with no_cycle_collection():
            x = x + 1
            rows = weakref.ref(x)
            method(x)
            del x
            assert rows() is None
            arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
            assert not tracemalloc.take_snapshot().filter_traces([arrays]).traces
    finally:
        tracemalloc.stop()
