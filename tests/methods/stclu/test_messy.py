"""The default call on near-copies, hubs, identities, small groups, few rows and faint columns."""

from functools import partial

import numpy as np
import pytest
import torch

import torchdp
from bench import messy_sets as sets
from bench.quality_sets import classes, unit
from tests.samples import blobs, host, same_partition
from torchdp.methods.stclu.call import with_config
from torchdp.methods.stclu.config import DEFAULT, Config
from torchdp.scores import ari


def share_right(draw, seeds=10, config=DEFAULT):
    right = 0
    for seed in range(seeds):
        x, y = draw(np.random.default_rng(seed))
        labels = with_config(x, config).labels[y >= 0]
        right += len(np.unique(labels)) == y.max() + 1 and ari(y[y >= 0], labels) > 0.9
    return right / seeds


def topics(rng, each=2, step=0.3, rows=1.0):
    """Classes so loose that a pair of copies is a far clearer cluster."""
    x, y = classes(np.full(4, 100), 128, 1.6, rng.integers(1000))
    return sets.extended(sets.with_copies(x, rng, rows, each, step), y)


def uneven_topics(rng):
    """Copies that are less than half a neighbor distance away only in the looser classes."""
    y = np.arange(600) % 4
    spreads = np.where(np.arange(600) % 3, 1.6, 0.9)[:, None] / 16
    x = np.float32(np.eye(256)[y] + spreads * rng.standard_normal((600, 256)))
    return sets.extended(sets.with_copies(x, rng, 1.0, 2, 0.5), y)


def curved(rng):
    x, y = blobs(400, 1, 5, seed=rng.integers(1000))
    return np.cos(x * rng.normal(size=64) / 10 + rng.uniform(0, 7, 64)), y


def identities(rng, spread=0.5, singles=0):
    sizes = np.r_[rng.integers(4, 21, 60), np.ones(singles, int)]
    x, y = classes(sizes, 128, spread, rng.integers(1000))
    return x, np.where(y < 60, y, -1)


def loose_identities(rng):
    """As faces are: their rows are three quarters as far apart as they, and they form families."""
    y, family = np.arange(800) % 80, unit(rng.standard_normal((4, 256)))
    centers = unit(rng.standard_normal((80, 256))) + 0.5 * family[np.arange(80) % 4]
    return unit(centers[y] + 0.9 * rng.standard_normal((800, 256)) / 16), y


def thin_clumps(rng):
    """As UMAP leaves them: 40 small flat clusters in five columns, in two families."""
    y, centers = np.arange(1600) % 40, 10 * rng.standard_normal((40, 5))
    centers[::2, 0] += 70
    planes = 0.1 * rng.standard_normal((40, 2, 5))
    return centers[y] + (rng.standard_normal((1600, 1, 2)) @ planes[y])[:, 0], y


KINDS = {
    **{name: draw for name, draw in sets.INPUTS.items() if "grid" not in name},
    "every row 40 times": partial(topics, each=40),
    "a third again": partial(topics, rows=1 / 3, step=1e-6),
    "five rows 60 times": partial(topics, rows=5, each=60, step=0.4),
    "every row three times": partial(topics, each=3, step=0.5),
    "copies among uneven rows": uneven_topics,
    "five beside 2,500": partial(sets.small_beside_large, d=8, sizes=(2500, 5, 5, 12, 40)),
    "groups along a curve": curved,
    "thin clumps": thin_clumps,
    "identities": identities,
    "very tight identities": partial(identities, spread=0.1),
    "loose identities": loose_identities,
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_answer_is_right(kind):
    assert share_right(KINDS[kind], 30 if "identities" in kind else 10) >= 0.9


@pytest.mark.parametrize(
    ("kind", "off"),
    [
        ("five rows 60 times", {"copy_pairs": np.inf, "least_groups": 10**6}),
        ("every row 40 times", {"least_groups": 10**6}),
        ("hubs", {"stranded_spacing": np.inf, "copy_pairs": np.inf}),
        ("faint columns, 0.02", {"faint_share": 0}),
        ("thin clumps", {"lowdim_dimension": 0}),
        ("loose identities", {"loosest_group": 1}),
    ],
)
def test_the_answer_is_wrong_without_its_step(kind, off):
    assert share_right(KINDS[kind], 5, Config(**off)) <= 0.4


@pytest.mark.parametrize("n", [4, 9, 30, 150])
def test_the_speakers_of_one_recording(n):
    assert share_right(partial(sets.speakers, n=n), 50) >= 0.94


@pytest.mark.parametrize(("n", "decay"), [(60, 0), (1500, 0.4)])
def test_a_wide_cloud_of_unit_rows_is_one_cluster(n, decay):
    def draw(rng):
        return unit(rng.standard_normal((n, 768)) * np.arange(1.0, 769) ** -decay), np.zeros(n, int)

    assert share_right(draw) >= 0.9


def test_one_cloud_with_copies_of_some_rows_is_one_cluster():
    def draw(rng):
        x = rng.standard_normal((500, 32), np.float32)
        return sets.extended(sets.with_copies(x, rng, 0.3, 2, 1e-6), np.zeros(500, int))

    assert share_right(draw) == 1


@pytest.mark.parametrize("step", [1e-6, 0.5])
def test_levels_offer_the_classes_and_the_groups_of_copies(device, step):
    x, y = topics(np.random.default_rng(0), each=5, step=step)
    source = torchdp.knn(x[:400], 1, query=x).indices[:, 0]
    fit = torchdp.stclu(torch.from_numpy(x).to(device))
    assert fit.n_clusters == 4 and ari(y[source], host(fit.labels)) > 0.95
    assert same_partition(host(fit.cut(fit.levels[-1].n_clusters).labels), source)
    assert len(np.unique(host(fit.cut(9).labels))) == 9


@pytest.mark.parametrize("kind", ["hubs", "every row three times", "faint columns, 0.02"])
def test_the_device_agrees_and_the_result_survives_saving(accelerator, kind, tmp_path):
    x, y = KINDS[kind](np.random.default_rng(0))
    fit = torchdp.stclu(torch.from_numpy(np.float32(x)).to(accelerator))
    assert ari(host(fit.labels), torchdp.stclu(np.float32(x)).labels) > 0.99
    fit.save(tmp_path / "fit.tdp")
    again = torchdp.load(tmp_path / "fit.tdp")
    assert ari(host(again.cut(7).labels), host(fit.cut(7).labels)) > 0.9
    assert ari(y[:300], host(again.predict(np.float32(x[:300])))) > 0.9


@pytest.mark.parametrize("nudge", sets.NUDGES)
def test_a_change_too_small_to_matter_leaves_the_labels(nudge):
    for rng in map(np.random.default_rng, range(5)):
        x = topics(rng, each=2, step=0, rows=0.3)[0]
        nudged = sets.NUDGES[nudge](x, rng)
        assert ari(torchdp.stclu(x).labels, torchdp.stclu(nudged).labels) > 0.95


@pytest.mark.parametrize("distance", [20, 200, 2000])
def test_a_far_row_that_is_repeated_is_a_cluster(distance):
    x, y = sets.groups([200] * 4, 16, 10, np.random.default_rng(0))
    far = np.tile(distance * np.eye(16)[9], (40, 1))
    assert same_partition(torchdp.stclu(np.r_[x, far]).labels, np.r_[y, [4] * 40])


def test_small_classes_beside_large_ones_are_no_copies_though_they_form_families():
    rng = np.random.default_rng(0)
    y = np.arange(80).repeat([300] * 2 + [12] * 78)
    centers = 10 * rng.standard_normal((80, 32)) + 150 * np.eye(32)[np.arange(80) % 2]
    assert same_partition(torchdp.stclu(centers[y] + rng.standard_normal((len(y), 32))).labels, y)


def test_clumps_in_few_columns_are_not_worth_their_entropy():
    """As UMAP leaves a few broad classes."""

    def draw(rng):
        y, clumps = np.arange(1500) % 3, rng.normal(size=(90, 5)) * [1, 1, 0.6, 0.2, 0.2]
        x = 5 * np.eye(5)[y] + clumps[rng.integers(30, size=1500) + 30 * y]
        return x + 0.16 * rng.normal(size=x.shape), y

    assert share_right(draw, 5) == 1 and share_right(draw, 5, Config(few_columns=0)) <= 0.6


@pytest.mark.parametrize("method", [torchdp.stclu, torchdp.dpc])
@pytest.mark.parametrize(("d", "k"), [(2, 1), (2, 3), (8, 1), (8, 3), (64, 1)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.filterwarnings("ignore:dpc found one cluster")
def test_under_cosine_rounding_parts_no_rows_of_one_direction(method, d, k, dtype):
    rng, y = np.random.default_rng(0), np.arange(600) % k
    x = (rng.normal(size=(k, d))[y] * rng.uniform(0.5, 5, (600, 1))).astype(dtype)
    assert same_partition(method(x, metric="cosine").labels, y)


def test_rows_of_one_direction_are_a_result_like_any_other(device, tmp_path):
    rng, y = np.random.default_rng(0), np.arange(600) % 3
    x = (rng.normal(size=(3, 8))[y] * rng.uniform(0.5, 5, (600, 1))).astype(np.float32)
    weights = np.r_[0, np.ones(599)]
    torchdp.stclu(x, metric="cosine", sample_weight=weights, device=device).save(tmp_path / "fit")
    result = torchdp.load(tmp_path / "fit")
    assert same_partition(result.labels, y)
    assert same_partition(result.update(3 * x[:30]).labels, np.arange(630) % 3)
