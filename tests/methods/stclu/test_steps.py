"""Each rule of the default earns its place: over several seeds, the call does worse without it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
import torch
from sklearn import datasets

import torchdp
from bench import hard_sets, messy_sets
from bench.quality_sets import classes
from bench.synthetic import embeddings
from tests.samples import blobs, same_partition
from torchdp.core.workspace import Workspace
from torchdp.methods.stclu import core
from torchdp.methods.stclu.call import with_config
from torchdp.methods.stclu.config import DEFAULT, Config
from torchdp.methods.stclu.rows import Rows
from torchdp.methods.stclu.source import SpaceSource
from torchdp.scores import ari
from torchdp.space.vectors import Vectors


def crossed_ellipses(rng):
    y = np.arange(1500)[:, None] % 2
    return rng.normal(size=(1500, 2)) * np.where(y, [1.6, 1], [1, 1.6]) + y * [3.3, 2.6], y[:, 0]


def grid(rng, side, rows, gap):
    y = np.arange(side**2 * rows) % side**2
    return rng.normal(size=(len(y), 2)) + gap * np.c_[y // side, y % side], y


touching_blobs = partial(grid, side=5, rows=60, gap=5.2)


def related_topics(rng):
    return embeddings(600, 16, 12, rng.integers(1000))


def blurred_classes(rng):
    return classes(np.full(8, 80), 64, 2.3, rng.integers(1000))


def rings(rng):
    return datasets.make_circles(600, noise=0.04, factor=0.4, random_state=rng.integers(1000))


def cloud(rng, n=600, d=12):
    return rng.normal(size=(n, d)), np.zeros(n, int)


def cloud_with_bursts(rng):
    x, y = cloud(rng, 300, 32)
    return messy_sets.extended(messy_sets.with_copies(x, rng, 5, 20, 1e-5), y)


def classes_with_bursts(rng):
    x, y = classes(np.full(4, 80), 128, 2.2, rng.integers(1000))
    return messy_sets.extended(messy_sets.with_copies(x, rng, 10, 20, 0.2), y)


def tight_groups(rng, gap=10):
    """120 groups of 12 rows, whose centers form three clusters `gap` apart."""
    x, y = messy_sets.groups([40] * 3, 64, gap, rng)
    return x.repeat(12, 0) + 0.3 * rng.normal(size=(12 * len(x), 64)), y.repeat(12)


def identities_among_strangers(rng):
    x, y = classes(np.r_[[4] * 25, [1] * 60], 64, 0.25, rng.integers(1000))
    return x, np.where(y < 25, y, -1)


def small_clumpy_classes(rng):
    """Three classes of 40 rows, each in six loose clumps."""
    y, clump = np.arange(120) % 3, np.arange(120) % 18
    offsets = rng.normal(size=(18, 32))[clump] + rng.normal(size=(120, 32))
    return rng.normal(size=(3, 32))[y] + 0.8 * offsets, y


def large_lumpy_class(rng):
    """Beside eight small classes, one with two lumps that are far nearer than any two classes."""
    x, y = hard_sets.around_centers([400, *[30] * 8], 64, 0.6, rng)
    x[:400] += 0.27 * rng.normal(size=(2, 64))[np.arange(400) % 2]
    return x, y


def small_far_group(rng):
    """Scored as that group against the rest."""
    x = blobs(1500, 24, 4, seed=rng.integers(1000))[0]
    x[:4] = x[0] + 0.3 * rng.normal(size=(4, 24)) + 4 * rng.normal(size=24)
    return x, np.arange(1500) < 4


def far_rows(rng):
    x, y = classes(np.full(6, 60), 32, 1.1, rng.integers(1000))
    x[-3:] *= 1e4
    return messy_sets.extended(x, y[:-3])


def few_values(rng):
    return rng.normal(size=(3, 5))[np.arange(30) % 3], np.arange(30) % 3


def quality(y, labels):
    return ari(y, labels == labels[0]) if y.dtype == bool else ari(y[y >= 0], labels[y >= 0])


def mean_quality(draw, seeds, config=DEFAULT):
    draws = (draw(np.random.default_rng(seed)) for seed in range(seeds))
    return np.mean([quality(y, with_config(x, config).labels) for x, y in draws])


class Step(NamedTuple):
    draw: Callable
    off: dict  # the constants that switch it off
    loss: float  # the least mean ARI that this costs
    seeds: int = 5


STEPS = {
    # The graph
    "lists that end at a jump": Step(
        partial(grid, side=8, rows=8, gap=15), {"list_surprise": np.inf}, 0.5
    ),
    "a second search for stranded rows": Step(
        partial(hard_sets.wider_class, scale=0.25, d=128), {"stranded_spacing": np.inf}, 0.15
    ),
    "outlier proxies": Step(far_rows, {"outlier_factor": np.inf}, 0.2),
    # Which rows count, and where
    "near-copies in one cloud": Step(cloud_with_bursts, {"copy_pairs": np.inf}, 0.7),
    "near-copies in classes": Step(classes_with_bursts, {"copy_pairs": np.inf}, 0.02),
    "tight groups as copies": Step(tight_groups, {"least_groups": 10**6}, 0.9, 3),
    "loose views as copies": Step(hard_sets.loose_views, {"most_views": 0}, 0.9, 3),
    "few values": Step(few_values, {"few_values": 0}, 0.9),
    "faint axes": Step(messy_sets.faint_columns, {"faint_share": 0}, 0.3, 3),
    "branch for few dimensions": Step(rings, {"lowdim_residual": -1, "faint_share": 0}, 0.8),
    # Merges and candidates
    "edges in merges": Step(related_topics, {"edge_powers": (0, 4)}, 0.005, 20),
    "means": Step(blurred_classes, {"mean_rounds": 0}, 0.03, 10),
    "votes": Step(related_topics, {"vote_rounds": 0}, 0.02, 20),
    "islands": Step(small_far_group, {"island_errors": np.inf}, 0.3),
    "joining clouds": Step(cloud, {"thinning_errors": -np.inf, "sure_errors": -np.inf}, 0.9),
    "doubt without structure": Step(
        partial(hard_sets.dominant_axes, d=128),
        {"least_structure": 1e-9, "structure_errors": 0},
        0.5,
    ),
    "trust with structure": Step(related_topics, {"least_structure": 1}, 0.1, 10),
    # The score
    "isolation": Step(partial(hard_sets.second_factor, scale=0.5), {"isolation_power": 0}, 0.5),
    "entropy": Step(hard_sets.small_by_large, {"entropy_power": 0}, 0.1),
    "the entropy's floor": Step(small_clumpy_classes, {"entropy_floor": 0}, 0.2, 10),
    "the margin's weight": Step(large_lumpy_class, {"margin_weight": 0}, 0.03, 20),
    # Few dimensions
    "mixture": Step(crossed_ellipses, {"mixture_components": 1}, 0.3),
    "outward test": Step(touching_blobs, {"outward_agreement": 2}, 0.04),
    "spacings along a line": Step(partial(cloud, n=300, d=1), {"line_level": np.inf}, 0.1, 10),
}


@pytest.mark.parametrize("step", STEPS)
def test_the_default_does_worse_without(step):
    draw, off, loss, seeds = STEPS[step]
    assert mean_quality(draw, seeds) - mean_quality(draw, seeds, Config(**off)) > loss


@pytest.mark.parametrize(("gap", "are_copies"), [(10, True), (0, False)])
def test_tight_groups_are_copies_if_they_form_clusters_and_else_classes(device, gap, are_copies):
    for seed in range(3 if device.type == "cpu" else 1):
        x, y = tight_groups(np.random.default_rng(seed), gap)
        rows = torch.from_numpy(np.float32(x)).to(device)
        work = Workspace(rows)
        source = SpaceSource(Vectors.of(rows, work), work)
        plain, leaders = core.cluster(Rows.of(source, torch.ones_like(rows[:, 0]), DEFAULT), None)
        assert plain.wins[0] and same_partition(plain.found.labels, np.arange(len(x)) // 12)
        assert leaders.rows.sets.n == 120 and leaders.wins[0] == are_copies
        if are_copies:
            assert same_partition(leaders.found.labels[leaders.rows.peaks.inverse], y)


def test_the_order_by_edges_holds_classes_whose_means_mislead():
    both, first = (Config(huge_residual=0, edge_powers=each) for each in ((0.15, 8), (0.15,)))
    draw = hard_sets.huge_columns
    assert mean_quality(draw, 5, both) - mean_quality(draw, 5, first) > 0.3


def test_loose_copies_count_again_if_their_leaders_form_one_cloud(monkeypatch):
    with_rule = mean_quality(identities_among_strangers, 5)
    monkeypatch.setattr(core, "looseness", lambda rows, fewer: np.zeros(rows.sets.count))
    assert with_rule - mean_quality(identities_among_strangers, 5) > 0.5


def test_several_candidates_give_a_higher_score_than_one():
    def score(fit):
        return next(each.score for each in fit.levels if each.n_clusters == fit.n_clusters)

    gains = []
    for seed in range(20):
        x = blurred_classes(np.random.default_rng(seed))[0]
        gains.append(score(torchdp.stclu(x)) - score(with_config(x, Config(candidates=1))))
    assert min(gains) > -1e-3 and np.count_nonzero(np.array(gains) > 1e-3) >= 3


def test_weighted_votes_raise_the_weight_within_clusters():
    gains = []
    for seed in range(5):
        x = touching_blobs(np.random.default_rng(seed))[0]
        options = {"selection": "graph", "n_clusters": 60}
        plain = with_config(x, Config(weighted_vote_rounds=0), **options)
        gains.append(torchdp.stclu(x, **options).strengths.mean() - plain.strengths.mean())
    assert min(gains) > 0


@pytest.mark.parametrize("k", [41, 59, 141])
def test_a_level_between_two_steps_of_the_grid_is_found(k):
    x, _ = classes(np.full(k, 20), 64, 1.0)
    assert torchdp.stclu(torch.from_numpy(x)).n_clusters == k
