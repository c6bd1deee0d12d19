"""The default call on each kind of input that a simple rule gets wrong."""

import numpy as np
import pytest

import torchdp
from bench.hard_sets import KINDS, is_right


@pytest.mark.parametrize("kind", KINDS)
def test_the_answer_is_right(kind):
    draw, options = KINDS[kind]
    wrong = []
    for seed, scale in enumerate([1, 1, 0.5, 0.5, 0.5]):
        x, y = draw(np.random.default_rng(seed), scale)
        fit = torchdp.stclu(x, **options)
        if not is_right(y, fit.labels):
            wrong.append(f"seed {seed}, scale {scale}: {fit.n_clusters} clusters of {y.max() + 1}")
    assert not wrong


def test_loose_views_where_a_cluster_holds_those_of_two_rows():
    x, y = KINDS["loose views"].draw(np.random.default_rng(0), 2)
    assert is_right(y, torchdp.stclu(x).labels)
