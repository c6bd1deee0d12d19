"""The method: its reference, its error rates, and a case that needs each step."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.datasets import make_moons

from tests.methods.stclu.batch.samples import mixed, padded
from tests.reference import batch as reference
from tests.samples import blobs, same_partition
from torchdp.core.workspace import Workspace
from torchdp.methods.stclu.batch.config import DEFAULT
from torchdp.methods.stclu.batch.distances import measure
from torchdp.methods.stclu.batch.fit import fit


def run(sets, **changes):
    batch, mask = map(torch.from_numpy, padded(sets))
    measured = measure(batch.nan_to_num(0), mask, False, Workspace(batch))
    labels = fit(measured, 1, None, dataclasses.replace(DEFAULT, **changes))
    return [row[: len(x)].numpy() for row, x in zip(labels, sets)]


def share_right(sets, truth, **changes):
    """The share of the sets that get the true number of clusters."""
    return np.mean([len(set(a)) == len(set(b)) for a, b in zip(run(sets, **changes), truth)])


@pytest.mark.parametrize("d", [2, 5, 40])
def test_against_the_reference(d):
    sets = [blobs(n, d, k, 4, seed=n)[0] for n, k in [(9, 2), (20, 5), (33, 1), (45, 6), (70, 4)]]
    sets[1][0] *= 9
    found = run(sets)
    assert all(same_partition(a, reference.cluster(np.float64(x))) for a, x in zip(found, sets))
    assert max(map(max, found)) > 1


@pytest.mark.parametrize("d", [2, 16, 256])
def test_the_true_number_of_groups(d):
    assert share_right(*mixed(40, d, spread=2)) >= 0.95


@pytest.mark.parametrize("d", [2, 5, 100])
def test_single_clouds(d):
    rng, sizes = np.random.default_rng(d), range(10, 150, 10)
    sets = [rng.normal(size=(n, d)) for n in sizes] + [rng.random((n, d)) for n in sizes]
    sets += [rng.normal(size=(n, d)) / np.arange(1, d + 1) for n in sizes]
    assert share_right(sets, [[0]] * len(sets)) >= 0.9


def wide_beside_tight(rng):
    y = np.arange(100) % 4
    return 0.9 * rng.normal(size=(4, 256))[y] + (0.4 + 0.4 * y[:, None]) * rng.normal(
        size=(100, 256)
    ), y


def overlapping_windows(rng):
    """Each row is the mean of four frames, of one of two speakers."""
    y = np.arange(200) // 100
    frames = rng.normal(size=(203, 64))
    return sum(frames[at : at + 200] for at in range(4)) / 2 + 0.5 * rng.normal(size=(2, 64))[y], y


def groups_of_three(rng):
    return blobs(24, 16, 8, seed=rng.integers(1000))


def one_near_pair(rng):
    y = np.arange(120) % 6
    return 300 * np.eye(8)[y.clip(1)] + 10 * (y == 0)[:, None] / 8**0.5 + rng.normal(
        size=(120, 8)
    ), y


def moons(rng):
    return make_moons(150, noise=0.05, random_state=rng.integers(1000))


def cloud(rng):
    return rng.normal(size=(150, 2)), np.zeros(150)


def one_row_apart(rng):
    x, y = blobs(30, 16, 2, seed=rng.integers(1000))
    return np.r_[x, x[:1] + 30], np.r_[y, 2]


def few_values(rng):
    y = np.arange(40) % 8
    return rng.normal(size=(8, 16))[y], y


@pytest.mark.parametrize(
    ("draw", "without"),
    [
        (wide_beside_tight, {"hub_share": 0}),
        (overlapping_windows, {"near_share": 0}),
        (groups_of_three, {"list_jump": 1e9}),
        (one_near_pair, {"clear_silhouette": 1}),
        (moons, {"usual_cut": 1e-9, "cut_in_separation": 0}),
        (cloud, {"merge_rounds": 0}),
        (one_row_apart, {"few_rows": 0}),
        (few_values, {"few_values": 0}),
    ],
)
def test_each_step_is_needed(draw, without):
    rng = np.random.default_rng(0)
    sets, truth = zip(*(draw(rng) for _ in range(10)))
    rates = share_right(sets, truth), share_right(sets, truth, **without)
    assert rates[0] >= 0.9 and rates[1] <= 0.6, rates


@pytest.mark.parametrize("without", [{"mean_rounds": 0}, {"candidates": 1}])
def test_refinement_raises_the_score(without):
    sets = next(mixed(30, 8, spread=5))

    def mean_score(found):
        scores = []
        for x, labels in zip(sets, found):
            squares = cdist(x, x, "sqeuclidean")
            weights = reference.graph(squares**0.5 + 1e9 * np.eye(len(x)))[1]
            scores.append(reference.score(squares, weights + weights.T, labels, np.arange(len(x))))
        return np.mean(scores)

    assert mean_score(run(sets, merge_rounds=0)) > mean_score(run(sets, merge_rounds=0, **without))
