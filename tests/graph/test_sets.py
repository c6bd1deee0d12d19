"""Each operation on a batch of sets against a loop over the sets."""

from statistics import median_low

import numpy as np
import pytest
import torch

from tests.samples import host
from torchdp.graph.sets import Sets


@pytest.fixture(params=[[9], [4, 1, 12, 7]], ids=["one set", "batch"])
def sets(request, device):
    return Sets(np.array(request.param), device)


def draw(sets, high, *shape):
    """Return integers (..., n) below `high`, on the device and as each set's part on the host."""
    values = np.random.default_rng(high).integers(high, size=(*shape, sets.n))
    return torch.from_numpy(values).to(sets.device), np.split(values, sets.sizes.cumsum()[:-1], -1)


def test_each_item_knows_its_set_and_its_place(sets):
    items = [(at, place) for at, size in enumerate(sets.sizes) for place in range(size)]
    of_item, place = np.array(items).T
    assert (sets.count, sets.n, sets.width) == (of_item[-1] + 1, len(items), place.max() + 1)
    assert sets.on_host.tolist() == sets.of_item.tolist() == of_item.tolist()
    assert (np.arange(sets.n) - host(sets.first)).tolist() == place.tolist()
    assert sets.slots.tolist() == (of_item * sets.width + place).tolist()
    assert [of_item[span].tolist() for span in sets.spans()] == [
        [at] * size for at, size in enumerate(sets.sizes)
    ]


@pytest.mark.parametrize(
    ("kind", "dtype"), [(float, torch.float32), (int, torch.int64), (bool, torch.bool)]
)
def test_each_spreads_a_value_for_each_set(sets, kind, dtype):
    values = np.arange(sets.count, 0, -1).astype(kind)
    for given in values, np.stack([values, np.zeros_like(values)]):
        found = sets.each(given)
        assert (found.dtype, found.device) == (dtype, sets.device)
        expected = given.repeat(sets.sizes, -1)
        np.testing.assert_array_equal(host(found.expand(expected.shape)), expected)


def test_one_set_uploads_nothing(measure):
    sets = Sets.one(5, torch.empty(0, device="sim").device)
    with measure(float64=False) as cost:
        found = sets.each(np.array([2.5])) + sets.first + sets.slots + sets.of_item
    assert cost.uploads == cost.syncs == 0 and found.tolist() == [2.5, 3.5, 4.5, 5.5, 6.5]


def test_sums_by_label_and_back(sets):
    (labels, own), (values, parts) = draw(sets, 3, 2), draw(sets, 100)
    for given, weights in (values, parts), (values.float(), parts), (None, [None] * sets.count):
        expected = np.array(
            [[np.bincount(each[c], w, 3) for each, w in zip(own, weights)] for c in range(2)]
        )
        found = sets.by_label(labels, given, 3)
        np.testing.assert_array_equal(host(found), expected)
        back = [np.take_along_axis(expected[:, at], each, 1) for at, each in enumerate(own)]
        np.testing.assert_array_equal(host(sets.at_label(found, labels)), np.hstack(back))


def test_sums_and_the_sets_of_marked_items(sets):
    values, parts = draw(sets, 5, 2)
    assert sets.sums(values).T.tolist() == [part.sum(1).tolist() for part in parts]
    assert sets.among(values[0] > 1).sizes.tolist() == [(part[0] > 1).sum() for part in parts]


def test_padding(sets):
    values, parts = draw(sets, 100, 2)
    expected = [
        np.pad(part.T, ((0, sets.width - part.shape[1]), (0, 0)), constant_values=-1)
        for part in parts
    ]
    np.testing.assert_array_equal(host(sets.padded(values.T, -1)), expected)


@pytest.mark.parametrize("least", [0, 50, 100])
def test_the_median_is_the_lower_one_and_leaves_out_nan(sets, least):
    values, parts = draw(sets, 100)
    expected = [median_low(part[part >= least].tolist() or [np.nan]) for part in parts]
    found = sets.median(values.float().masked_fill(values < least, torch.nan))
    np.testing.assert_array_equal(host(found), expected)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_order_is_by_set_then_value_then_position(sets, sign):
    values, parts = draw(sets, 3)
    expected = np.lexsort((sign * np.concatenate(parts), sets.on_host))
    assert sets.order(values, descending=sign < 0).tolist() == expected.tolist()


@pytest.mark.parametrize("most", [1, 5, 50])
def test_even_picks_run_from_each_sets_first_to_its_last(sets, most):
    order = sets.order(draw(sets, 100)[0])
    picks, real = map(host, sets.evenly(order, most))
    for span, own, counted in zip(sets.spans(), picks, real):
        items = host(order)[span]
        steps = np.linspace(0, len(items) - 1, min(most, len(items)), dtype=int)
        assert own[counted].tolist() == items[steps].tolist() and np.isin(own, items).all()


def test_renumbering_closes_each_sets_gaps(sets):
    labels, parts = draw(sets, 20, 2)
    found, counts = map(host, sets.renumbered(labels, 20))
    for at, (span, part) in enumerate(zip(sets.spans(), parts)):
        for c in range(2):
            present, expected = np.unique(part[c], return_inverse=True)
            assert (found[c, span].tolist(), counts[c, at]) == (expected.tolist(), len(present))
