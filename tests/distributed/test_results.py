"""What a rank can do with its result, and which groups a call touches."""

import pickle

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchdp
from bench.synthetic import embeddings
from tests.distributed.calls import cut_up, fields, joined

ROWS = embeddings(700, 16, 5)[0]
X, NEW_X = np.vstack([ROWS[:600], ROWS[:20]]), np.vstack([ROWS[550:], 9 * ROWS[:3]])


@pytest.fixture(scope="module")
def whole():
    return torchdp.stclu(X, noise=True)


def _cut_and_predict(group, x, new_x):
    with torch.inference_mode():
        result = torchdp.stclu(torch.from_numpy(x), noise=True, process_group=group).to("cpu")
        cut = result.cut(9).cut(3)
        assert isinstance(cut.labels, torch.Tensor)
        return fields(cut) | {"new": result.predict(new_x), "none": cut.predict(new_x[:0])}


def test_cut_and_predict(three, whole):
    answers = three.run(_cut_and_predict, cut_up(X, 2, 0, 1), cut_up(NEW_X, 0, 1, 2))
    np.testing.assert_array_equal(joined(answers, "labels"), whole.cut(3).labels)
    np.testing.assert_allclose(answers[1]["centroids"], whole.cut(3).centroids, atol=1e-6)
    np.testing.assert_array_equal(joined(answers, "new"), whole.predict(NEW_X))
    assert not len(joined(answers, "none"))


def _misuse(group, x, how):
    result = torchdp.stclu(x, process_group=group)
    if how == "k is 2":
        result.cut(2 + group.rank())
    if how == "overwritten" and group.rank():
        x += 1
    result.predict(x * np.nan if how == "NaN" and group.rank() else x)


@pytest.mark.parametrize("how", ["k is 2", "overwritten", "NaN"])
def test_later_calls_fail_together(two, how):
    for error in two.errors(_misuse, cut_up(X[:100], 1, 1), [how] * 2):
        assert isinstance(error, ValueError) and how in str(error)


def _look_alone(group, x, path):
    result = torchdp.stclu(x, noise=True, process_group=group)
    means = torchdp.kmeans(x, 5, process_group=group)
    if not group.rank():
        return None
    with pytest.raises(ValueError, match="pass data=False"):
        result.save(path)
    result.save(path, data=False)
    np.testing.assert_array_equal(means.predict(x), means.labels)
    means.save(path.with_name("means"))
    np.testing.assert_array_equal(torchdp.load(path.with_name("means")).labels, means.labels)
    with pytest.raises(ValueError, match="sample does not work on a fit with process_group"):
        result.sample(5)
    return (
        repr(result),
        result.exemplars(200),
        pickle.dumps(result.without_data()),
    )


def test_one_rank_alone_can_read_and_save(two, whole, tmp_path):
    path = tmp_path / "result.tdp"
    _, (shown, exemplars, pickled) = two.run(_look_alone, cut_up(X, 1, 1), [path] * 2)
    assert shown.startswith("STCluResult(n_rows=310,")
    np.testing.assert_array_equal(exemplars, whole.exemplars(200))
    for result in (torchdp.load(path), pickle.loads(pickled)):
        np.testing.assert_array_equal(result.labels, whole.labels[310:])
        expected = whole.memberships().clusters[310:]
        np.testing.assert_array_equal(result.memberships().clusters, expected)
        with pytest.raises(ValueError, match="one rank's share"):
            result.exemplars()


def _in_a_subgroup(world, x):
    pair = dist.new_group([1, 2])
    return torchdp.stclu(x, noise=True, process_group=pair if world.rank() else None).labels


def test_only_the_group_that_was_passed_is_used(three, whole):
    alone, *pair = three.run(_in_a_subgroup, [X, *cut_up(X, 1, 2)])
    np.testing.assert_array_equal(alone, whole.labels)
    np.testing.assert_array_equal(np.concatenate(pair), whole.labels)
