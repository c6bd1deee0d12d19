import numpy as np
import pytest
import torch

from tests.samples import host
from torchdp.graph.sums import Pooling, leading, sum_by_key, sum_by_label, sum_rows_by_key


@pytest.mark.parametrize("scale", [0, 1e-12, 1, 1e20])
def test_float_sums_do_not_depend_on_the_order(device, scale):
    rng = np.random.default_rng(0)
    labels, values = rng.integers(5, size=3000), np.float32(scale * rng.lognormal(0, 2, 3000))
    found = [
        host(sum_by_label(*(torch.from_numpy(a[order]).to(device) for a in (labels, values)), 6))
        for order in (np.arange(3000), rng.permutation(3000))
    ]
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(found[0], np.bincount(labels, values, 6), rtol=1e-6)


@pytest.mark.parametrize("value", [0, 255, 2**15, 2**31, 2**40])
def test_sums_by_key_outgrow_their_values(device, value):
    keys, values = torch.arange(900, device=device) % 3, torch.full((900,), value, device=device)
    assert sum_by_key(keys, values)[1].tolist() == [300 * value] * 3


@pytest.mark.parametrize("step", [1, 2**55])
def test_sums_by_key(device, step):
    rng = np.random.default_rng(0)
    keys, values = 3 * rng.integers(20, size=500), rng.integers(2**14, size=500)
    here = [torch.from_numpy(each).to(device) for each in (keys * step, values)]
    expected = [np.arange(0, 60, 3) * step, np.bincount(keys, values)[::3].astype(int)]
    np.testing.assert_array_equal(
        [host(each) for each in sum_by_key(here[0].clone(), here[1])], expected
    )
    distinct, sums = map(host, sum_rows_by_key(here[0], here[1].float()[:, None]))
    np.testing.assert_array_equal([distinct, sums[:, 0].astype(int)], expected)


def test_pooled_means(device):
    groups = torch.tensor([[0, 0, 1], [2, 3, 2]], device=device)
    pooling = Pooling.of(groups, torch.tensor([1, 3, 4], device=device), 4)
    means = pooling.means(torch.tensor([[8.0], [4.0], [-2.0]], device=device))
    np.testing.assert_allclose(host(means)[:, 0], [5, -2, 0, 4], atol=1e-6)
    assert pooling.sizes.tolist() == [4, 4, 5, 3]


def test_each_groups_leaders(device):
    groups, values = torch.tensor([[2, 0, 2, 2, 0], [5, 1, 7, 5, 3]], device=device)
    assert leading(groups, values, 3, 3).tolist() == [[4, 1, -1], [-1, -1, -1], [2, 0, 3]]
