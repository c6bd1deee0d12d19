"""The rounds on the device and the pass on the host keep the same rows."""

import numpy as np
import pytest
import torch

from tests.reference import deduplicate as reference
from torchdp.methods.deduplicate.greedy import independent_set


@pytest.mark.parametrize("rounds", [0, 1, 100])
@pytest.mark.parametrize("density", [0, 0.02, 0.3])
def test_any_number_of_rounds(device, rounds, density):
    table = np.random.default_rng(0).random((120, 120))
    ends = (torch.tensor(each).to(device) for each in np.nonzero(np.tril(table <= density, -1)))
    kept = independent_set(*ends, 120, rounds)
    assert np.array_equal(np.flatnonzero(kept.cpu()), reference.deduplicate(table, density)[0])
