"""The invariants of results, on small tables that Hypothesis draws from a fixed seed."""

import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import torchdp
from tests.robustness.conftest import RUN_ALL
from tests.robustness.methods import ANY_RANK, METHODS, assert_sound, on, taking
from tests.samples import host

seeded = settings(
    max_examples=10 if RUN_ALL else 5,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)


@st.composite
def tables(draw, least=2):
    """Rows in a few groups of uneven width; rounding makes ties, and resampling makes copies."""
    n, d = draw(st.integers(least, 48)), draw(st.sampled_from([1, 2, 3, 7, 40]))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    groups = rng.integers(draw(st.integers(1, 5)), size=n)
    widths = rng.lognormal(0, draw(st.sampled_from([0, 2])), (5, 1))
    x = 8 * rng.normal(size=(5, d))[groups] + widths[groups] * rng.normal(size=(n, d))
    if draw(st.booleans()):
        x = x.round()
    if draw(st.booleans()):
        x = x[rng.integers(draw(st.integers(1, n)), size=n)]
    return x.astype(draw(st.sampled_from([np.float32, np.float64])))


def fit(method, x, device="cpu", **options):
    k = min(3, len(x) - 1, len(np.unique(x, axis=0)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "dlcc found only", UserWarning)
        return method(on(device, x), k, **ANY_RANK.get(method.name, {}), **options)


def output(method, result):
    return host(result.indices) if method.kind == "neighbors" else method.answer(result)


@seeded
@given(x=tables(), exponent=st.sampled_from([0, -60, 60]))
def test_a_result_is_sound_and_repeats_at_any_power_of_two(method, x, exponent):
    result = fit(method, x)
    assert_sound(method, result, x)
    again = output(method, fit(method, np.ldexp(x, exponent)))
    rounding = 1e-5 if method.kind == "depth" and exponent else 0
    np.testing.assert_allclose(again, output(method, result), rtol=0, atol=rounding)
    if method.kind == "clusters":
        kept = host(result.labels) >= 0
        assert np.array_equal(result.predict(x)[kept], host(result.labels)[kept])


@pytest.mark.methods([m for m in taking("cosine") if m.kind == "clusters" and not m.needs_k])
@seeded
@given(x=tables())
def test_a_result_under_cosine_is_sound(method, x):
    assert_sound(method, fit(method, x, metric="cosine"), x)


@settings(seeded, max_examples=3)
@given(x=tables())
def test_a_result_on_any_device_is_sound(method, device, x):
    assert_sound(method, fit(method, x, device), x)


@pytest.mark.methods(taking("n_clusters"))
@seeded
@given(x=tables(), share=st.floats(0, 1))
def test_a_given_number_of_clusters_is_kept(method, x, share):
    k = max(1, round(share * len(np.unique(x, axis=0))))
    result = fit(method, x, n_clusters=k)
    assert_sound(method, result, x)
    assert result.n_clusters <= k if method.name == "dlcc" else result.n_clusters == k
    if "cut" in method.takes:
        assert np.array_equal(host(fit(method, x).cut(k).labels), host(result.labels))


@pytest.mark.methods(taking("cut"))
@seeded
@given(x=tables())
def test_parents_are_denser_and_delta_away(method, x):
    result = fit(method, x)
    parent, density, delta = map(host, (result.parent, result.density, result.delta))
    (rows,) = np.nonzero(parent >= 0)
    assert len(rows) == len(x) - 1 and (density[parent[rows]] >= density[rows]).all()
    np.testing.assert_allclose(delta[rows], cdist(x, x)[rows, parent[rows]], rtol=1e-4)


@seeded
@given(x=tables(), share=st.floats(0, 1), budget=st.sampled_from([1, 50_000, None]))
def test_neighbors_are_the_nearest_other_rows(device, x, share, budget):
    k = max(1, round(share * (len(x) - 1)))
    found = torchdp.knn(on(device, x), k, memory_limit=budget)
    assert_sound(METHODS[0], found, x)
    table = cdist(x, x) + np.diag(np.full(len(x), np.inf))
    np.testing.assert_allclose(host(found.distances), np.sort(table)[:, :k], rtol=1e-5)
    listed = np.take_along_axis(table, host(found.indices), 1)
    np.testing.assert_allclose(host(found.distances), listed, rtol=1e-5)
