"""A few columns that spread far within clusters are damped, if the score is better for it."""

import numpy as np
import pytest
import torch

import torchdp
from bench.hard_sets import huge_columns
from bench.messy_sets import groups
from tests.samples import host, same_partition
from torchdp.methods.stclu import core
from torchdp.methods.stclu.call import with_config
from torchdp.methods.stclu.config import Config
from torchdp.scores import ari


@pytest.mark.parametrize("d", [64, 768])
def test_the_classes_are_found(device, d):
    x, y = huge_columns(np.random.default_rng(d), 0.5, d)
    fit = torchdp.stclu(torch.from_numpy(x).to(device), memory_limit=2**22)
    assert same_partition(host(fit.labels), y)
    assert ari(y, host(fit.cut(9).labels)) > 0.9


def test_they_are_lost_without_damping():
    for seed in range(3):
        x, y = huge_columns(np.random.default_rng(seed), 0.5, 128)
        assert ari(y, with_config(x, Config(huge_residual=0)).labels) < 0.5


def test_only_some_sets_of_a_batch_are_damped():
    rng = np.random.default_rng(0)
    sets = [huge_columns(rng, 0.4, 64), groups([80] * 4, 64, 14, rng), huge_columns(rng, 0.4, 64)]
    fits = torchdp.stclu_batch(np.float32([x for x, _ in sets]))
    assert all(same_partition(labels, y) for labels, (_, y) in zip(fits.labels, sets))


def test_columns_that_part_the_clusters_cost_no_second_fit(monkeypatch):
    monkeypatch.delattr(core, "damped")
    x, y = groups([100] * 3, 64, 40, np.random.default_rng(0))
    assert same_partition(torchdp.stclu(x).labels, y)
