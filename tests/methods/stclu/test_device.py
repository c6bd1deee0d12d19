"""What the default call costs on a device, and where its graph lives."""

import pickle

import numpy as np
import pytest
import torch

import torchdp
from bench.synthetic import embeddings
from tests.samples import host


@pytest.fixture(scope="module")
def x():
    return embeddings(20_000, 64)[0]


def test_the_graph_does_not_cross_to_the_host(measure, x):
    rows = torch.from_numpy(x).to("sim")
    with measure(float64=False) as cost:
        result = torchdp.stclu(rows)
    assert cost.bytes_to_host + cost.bytes_to_device <= 60 * len(x)
    assert cost.ops <= 1800, cost.ops_by_name
    assert cost.syncs <= 65 and cost.uploads <= 20, cost.syncs_by_name
    assert result._state.graph.weights.device == rows.device
    np.testing.assert_array_equal(host(result.labels), torchdp.stclu(x).labels)
    with measure(float64=False) as cost:
        result.cut(7).memberships()
        result.exemplars()
        result.predict(rows[:100], noise=True)
    assert cost.bytes_to_host + cost.bytes_to_device <= 10 * len(x)


@pytest.mark.parametrize("d", [2, 48])
@pytest.mark.parametrize(("limit", "stays"), [(2**21, False), (3 * 2**20, True), (2**24, True)])
def test_the_graph_moves_to_the_host_if_it_must(measure, x, d, limit, stays):
    x = x[:3000, :d]
    rows, expected = torch.from_numpy(x).to("sim"), torchdp.stclu(x, selection="graph")
    with measure() as cost:
        result = torchdp.stclu(rows, selection="graph", memory_limit=limit)
    assert (result._state.graph.weights.device == rows.device) == stays
    # Arrays with some values for each row cannot shrink, and may overrun their quarter.
    assert cost.peak_bytes <= 3 * limit / 4 + max(limit / 4, 570 * len(x))
    np.testing.assert_array_equal(host(result.labels), expected.labels)
    np.testing.assert_array_equal(host(result.cut(40).labels), expected.cut(40).labels)


def test_a_result_on_the_host_holds_nothing_on_the_device(accelerator, x):
    from_numpy = torchdp.stclu(x[:300], device=accelerator)
    there = from_numpy.to(accelerator)
    assert there._state.graph.weights.device == there._members.device == accelerator
    for result in (from_numpy, from_numpy.cut(3), there.to("cpu")):
        assert result._state.graph.weights.is_cpu and result._members.is_cpu
    assert accelerator.type.encode() not in pickle.dumps(there.to("cpu"))
