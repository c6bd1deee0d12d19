import numpy as np
import pytest

import torchdp
from bench.synthetic import embeddings


@pytest.mark.parametrize(
    ("n", "d", "k", "exact"),
    [
        (800, 8, 120, True),
        (800, 8, 120, False),
        (700, 400, 1, True),
        (700, 400, 1, False),
        (2500, 1, 50, True),
    ],
)
def test_a_half_precision_memmap_streams_within_the_budget(measure, tmp_path, n, d, k, exact):
    limit = 2**21
    rows = embeddings(n, d)[0] if d > 2 else np.random.default_rng(0).random((n, d))
    np.save(tmp_path / "x.npy", rows.astype(np.float16))
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    metric = "cosine" if d > 2 else "euclidean"
    with measure(float64=False) as cost:
        found = torchdp.knn(x, k, exact=exact, metric=metric, device="sim", memory_limit=limit)
    assert cost.peak_bytes <= limit and cost.host_flops == 0
    assert cost.peak_bytes < max(rows.size * 4, n * k * 12)  # the rows, or the lists
    expected = torchdp.knn(x, k, exact=exact, metric=metric)
    assert (found.indices == expected.indices).mean() > 0.995


def test_running_out_of_memory_moves_the_lists_to_the_host(measure):
    x, _ = embeddings(600, 8)
    with measure(memory=2**21):
        found = torchdp.knn(x, 300, device="sim")
    assert found.indices.nbytes + found.distances.nbytes > 2**21
    np.testing.assert_allclose(found.distances, torchdp.knn(x, 300).distances, rtol=1e-5)
