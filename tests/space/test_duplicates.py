import numpy as np
import pytest
import torch

from torchdp.core.workspace import Workspace
from torchdp.space.duplicates import distinct_rows, hash_rows
from torchdp.space.vectors import Vectors

DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.int64, torch.int8]


@pytest.mark.parametrize("d", [6, 64])
@pytest.mark.parametrize("dtype", DTYPES)
def test_groups_exactly_the_equal_rows(device, d, dtype):
    x = np.zeros((900, d))
    x[:, :6] = np.random.default_rng(0).choice([-1.0, -0.0, 0.0, 1.0], (900, 6))
    x[::9, 0] = np.arange(2, 102)
    rows = torch.from_numpy(x).to(dtype).to(device)
    distinct = distinct_rows(Vectors.of(rows, Workspace(rows)))
    _, first, counts = np.unique(x + 0, axis=0, return_index=True, return_counts=True)
    np.testing.assert_array_equal(distinct.first, np.sort(first))
    np.testing.assert_array_equal(distinct.counts, counts[np.argsort(first)])
    np.testing.assert_array_equal(x[distinct.first][distinct.inverse], x)


def test_keys_depend_on_neither_tiles_nor_layout_nor_device(accelerator):
    x = torch.randn(300, 7, generator=torch.Generator().manual_seed(0))
    keys = hash_rows(x, Workspace(x))
    assert torch.equal(hash_rows(x.T.contiguous().T, Workspace(x, memory_limit=1)), keys)
    there, some = x.to(accelerator), torch.tensor([5, 2], device=accelerator)
    assert torch.equal(hash_rows(there, Workspace(there), some).cpu(), keys[[5, 2]])
