"""The steps of `stclu` that only some inputs reach give one process's answer too."""

from unittest import mock

import numpy as np
import pytest

import torchdp
from bench.synthetic import embeddings
from tests.distributed.calls import DEVICES, call, cut_up, joined
from tests.methods.stclu.test_messy import KINDS
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.level_scores import LevelScorer
from torchdp.scores import ari

MESSY = ["hubs", "every row three times", "faint columns, 0.02", "small beside large", "identities"]


def _fit(group, x, options):
    result = torchdp.stclu(x, **options, process_group=group)
    soft = result.memberships()
    return {
        "labels": result.labels,
        "cut": result.cut(7).labels,
        "clusters": soft.clusters,
        "weights": soft.weights,
    }


@pytest.mark.parametrize("kind", MESSY)
def test_messy_rows(three, kind):
    x = KINDS[kind](np.random.default_rng(0))[0]
    answers = three.run(_fit, cut_up(x, 4, 0, 5), [{}] * 3)
    for name, expected in _fit(None, x, {}).items():
        np.testing.assert_array_equal(joined(answers, name), expected, name)


def test_approximate_search_with_near_copies_on_other_ranks(three):
    x, y = embeddings(2400, 32, 6)
    noise = np.random.default_rng(0).normal(0, 0.003, x[:1200].shape).astype(np.float32)
    x, options = np.vstack([x[y.argsort()], x[:1200] + noise]), {"exact": False, "noise": True}
    answers, alone = three.run(_fit, cut_up(x, 1, 8, 3), [options] * 3), _fit(None, x, options)
    for name in ("labels", "cut"):
        assert ari(joined(answers, name), alone[name]) > 0.99
    assert (joined(answers, "weights") == alone["weights"]).mean() > 0.99


def _scores_of_levels(group, x, options):
    found, score = [], LevelScorer.score

    def listed(*args, **kwargs):
        found.append(score(*args, **kwargs))
        return found[-1]

    with (
        mock.patch("torchdp.methods.stclu.call.DEFAULT", Config(dense_groups=8, candidates=1)),
        mock.patch.object(LevelScorer, "score", listed),
    ):
        labels = call(group, "stclu", x, options)["labels"]
    return found[0], labels


@pytest.mark.parametrize(("n", "options"), [(900, {}), (300, {"on": DEVICES[1]})])
def test_levels_finer_than_the_groups_whose_means_are_kept(two, n, options):
    x = embeddings(n, 24, 16)[0]
    expected, labels = _scores_of_levels(None, x, {})
    answers = two.run(_scores_of_levels, cut_up(x, 1, 2), [options] * 2)
    assert ((expected.counts > 8) & (expected.margins > 0)).sum() > 3
    for found, _ in answers:
        np.testing.assert_allclose(found, expected, atol=1e-5)
    np.testing.assert_array_equal(np.concatenate([own for _, own in answers]), labels)


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (2, {}),
        (40, {"noise": True}),
        (400, {"selection": "outward"}),
        (400, {"n_clusters": 20, "min_cluster_size": 8}),
    ],
)
def test_ranks_that_own_no_list(three, n, options):
    x, options = embeddings(n, 16, 4)[0], options | {"exact": False}
    answers = three.run(call, ["stclu"] * 3, cut_up(x, 0, 1, 1), [options] * 3)
    expected = torchdp.stclu(x, **options)
    np.testing.assert_array_equal(joined(answers, "labels"), expected.labels)
    np.testing.assert_array_equal(joined(answers, "parent"), expected.parent)
