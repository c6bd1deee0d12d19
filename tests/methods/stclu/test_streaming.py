import numpy as np
import pytest

import torchdp
from bench.synthetic import embeddings
from tests.samples import blobs


@pytest.mark.parametrize(
    ("d", "stored", "options"),
    [
        (16, False, {}),
        (16, True, {"metric": "cosine"}),
        (2, False, {}),
    ],
)
def test_host_rows_stream_while_their_lists_stay_on_the_host(measure, tmp_path, d, stored, options):
    n, limit = 900, 2**20
    x = embeddings(n, d, 5)[0] if d > 2 else blobs(n, d)[0]
    x[-20:] = x[:20]
    if stored:
        np.save(tmp_path / "x.npy", x.astype(np.float16))
        x = np.load(tmp_path / "x.npy", mmap_mode="r")
    options = options | {"n_neighbors": 30}
    assert (n - 20) * 30 * 12 > limit // 4
    with measure(float64=False) as cost:
        found = torchdp.stclu(x, device="sim", memory_limit=limit, **options)
        cut, predicted = found.cut(3), found.predict(x[:50])
    assert cost.peak_bytes <= limit and cost.host_flops == 0
    expected = torchdp.stclu(x, **options)
    np.testing.assert_array_equal(found.labels, expected.labels)
    np.testing.assert_array_equal(cut.labels, expected.cut(3).labels)
    np.testing.assert_array_equal(predicted, expected.labels[:50])
