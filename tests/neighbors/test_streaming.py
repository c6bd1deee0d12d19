import numpy as np
import pytest

import torchdp
from bench.synthetic import embeddings


@pytest.mark.parametrize(("d", "exact"), [(128, True), (128, False), (2, True)])
def test_a_half_precision_memmap_streams_within_the_budget(measure, tmp_path, d, exact):
    n, k, limit = (3000, 40, 2**21) if d > 2 else (12000, 12, 2**21)
    rows = embeddings(n, d)[0] if d > 2 else np.random.default_rng(0).random((n, d))
    np.save(tmp_path / "x.npy", rows.astype(np.float16))
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    metric = "cosine" if d > 2 else "euclidean"
    with measure(float64=False) as cost:
        found = torchdp.knn(x, k, exact=exact, metric=metric, device="sim", memory_limit=limit)
    assert cost.peak_bytes <= limit and cost.host_flops == 0
    assert cost.peak_bytes < found.indices.nbytes + found.distances.nbytes
    expected = torchdp.knn(x, k, exact=exact, metric=metric)
    assert (found.indices == expected.indices).mean() > 0.995


@pytest.mark.parametrize("exact", [True, False])
def test_lists_larger_than_the_device(measure, exact):
    x, _ = embeddings(1500, 8)
    with measure(memory=2**22):
        found = torchdp.knn(x, 250, exact=exact, device="sim")
    assert found.indices.nbytes + found.distances.nbytes > 2**22
    np.testing.assert_allclose(found.distances, torchdp.knn(x, 250).distances, rtol=1e-5)
