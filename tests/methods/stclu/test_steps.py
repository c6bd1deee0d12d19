"""Each step of the default earns its place: over many seeds, the call does worse without it."""

import numpy as np
import pytest
import torch
from sklearn import datasets

import torchdp
from bench.quality_sets import classes
from bench.synthetic import embeddings
from tests.samples import blobs
from torchdp.methods.stclu.call import with_config
from torchdp.methods.stclu.config import Config
from torchdp.scores import ari


def crossed_ellipses(rng):
    y = np.arange(1500)[:, None] % 2
    return rng.normal(size=(1500, 2)) * np.where(y, [1.6, 1], [1, 1.6]) + y * [3.3, 2.6], y[:, 0]


def touching_blobs(rng):
    y = np.arange(1500) % 25
    return rng.normal(size=(1500, 2)) + 5.2 * np.c_[y // 5, y % 5], y


def related_topics(rng):
    return embeddings(600, 16, 12, rng.integers(1000))


def blurred_classes(rng):
    return classes(np.full(8, 80), 64, 2.3, rng.integers(1000))


def moons(rng):
    return datasets.make_moons(600, noise=0.05, random_state=rng.integers(1000))


def cloud(rng):
    return rng.normal(size=(600, 12)), np.zeros(600, int)


def line(rng):
    return rng.normal(size=(300, 1)), np.zeros(300, int)


def small_far_group(rng):
    """Scored as that group against the rest."""
    x = blobs(1500, 24, 4, seed=rng.integers(1000))[0]
    x[:4] = x[0] + 0.3 * rng.normal(size=(4, 24)) + 4 * rng.normal(size=24)
    return x, np.arange(1500) < 4


def one_far_row(rng):
    x, y = blobs(400, 12, 4, spread=2, seed=rng.integers(1000))
    x[0] *= 1e6
    return x, y


def few_values(rng):
    return rng.normal(size=(3, 5))[np.arange(30) % 3], np.arange(30) % 3


def quality(y, labels):
    return ari(y, labels == labels[0] if y.dtype == bool else labels)


#: The input, how the step is switched off, and the least mean ARI that this costs.
STEPS = {
    "mixture": (crossed_ellipses, {"mixture_components": 1}, 0.3),
    "outward test": (touching_blobs, {"outward_agreement": 2}, 0.04),
    "branch for few dimensions": (moons, {"lowdim_residual": -1}, 0.3),
    "spacings along a line": (line, {"line_level": np.inf}, 0.1),
    "edges in merges": (related_topics, {"edge_power": 0}, 0.005),
    "votes": (related_topics, {"vote_rounds": 0}, 0.02),
    "islands": (small_far_group, {"island_errors": np.inf}, 0.3),
    "single clouds": (cloud, {"thinning_errors": -np.inf}, 0.9),
    "outlier proxies": (one_far_row, {"outlier_factor": np.inf}, 0.002),
    "few values": (few_values, {"few_values": 0}, 0.9),
}


@pytest.mark.parametrize("step", STEPS)
def test_the_default_does_worse_without(step):
    draw, off, loss = STEPS[step]
    losses = []
    for seed in range(20):
        x, y = draw(np.random.default_rng(seed))
        fits = torchdp.stclu(x), with_config(x, Config(**off))
        losses.append(quality(y, fits[0].labels) - quality(y, fits[1].labels))
    assert np.mean(losses) > loss


def test_several_candidates_give_a_higher_score_than_one():
    def score(fit):
        return next(each.score for each in fit.levels if each.n_clusters == fit.n_clusters)

    gains = []
    for seed in range(20):
        x = related_topics(np.random.default_rng(seed))[0]
        gains.append(score(torchdp.stclu(x)) - score(with_config(x, Config(candidates=1))))
    assert min(gains) > -1e-3 and np.count_nonzero(np.array(gains) > 1e-3) >= 3


def test_rounds_of_means_tighten_the_clusters():
    gains = []
    for seed in range(20):
        x = blurred_classes(np.random.default_rng(seed))[0]
        fits = torchdp.stclu(x, n_clusters=5), with_config(x, Config(mean_rounds=0), n_clusters=5)
        tight, loose = (np.square(x - fit.centroids[fit.labels]).sum() for fit in fits)
        gains.append(loose - tight)
    assert np.mean(gains) > 0 and np.count_nonzero(np.array(gains) > 0) > 10


def test_weighted_votes_raise_the_weight_within_clusters():
    gains = []
    for seed in range(10):
        x = touching_blobs(np.random.default_rng(seed))[0]
        options = {"selection": "graph", "n_clusters": 60}
        plain = with_config(x, Config(weighted_vote_rounds=0), **options)
        gains.append(torchdp.stclu(x, **options).strengths.mean() - plain.strengths.mean())
    assert min(gains) > 0


@pytest.mark.parametrize("k", [41, 59, 141])
def test_a_level_between_two_steps_of_the_grid_is_found(k):
    x, _ = classes(np.full(k, 20), 64, 1.0)
    assert torchdp.stclu(torch.from_numpy(x)).n_clusters == k
