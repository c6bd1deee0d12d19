"""knn beside its peers, small enough to run often: ``pytest bench/test_speed.py``."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pytest

from bench.neighbors import PEERS, K, recall, with_torchdp
from bench.synthetic import embeddings

SEARCHES = {
    "torchdp": with_torchdp,
    "torchdp, exact=False": partial(with_torchdp, exact=False),
    **PEERS,
}


@pytest.fixture(scope="module")
def x() -> np.ndarray:
    return embeddings(6000)[0]


@pytest.mark.benchmark(group="knn, 6,000 x 384")
@pytest.mark.parametrize("name", SEARCHES)
def test_knn(benchmark: Any, x: np.ndarray, name: str) -> None:
    indices = benchmark.pedantic(SEARCHES[name], (x, K), rounds=3, warmup_rounds=1)
    benchmark.extra_info["recall"] = share = recall(x, indices)
    assert share >= (0.9 if "exact=False" in name else 0.999)
