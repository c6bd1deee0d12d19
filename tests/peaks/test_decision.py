"""What the steps from the caller's rows to the decision graph cost on a device."""

import numpy as np
import pytest
import torch

from bench.synthetic import embeddings
from torchdp.core.workspace import Workspace
from torchdp.metrics import make_space, read_items
from torchdp.neighbors.find import find_neighbors
from torchdp.peaks.decision import find_peaks
from torchdp.space.duplicates import group_equal_rows


def peaks_of(x, metric):
    rows = read_items(x, metric)
    space = make_space(rows, metric, Workspace(rows))
    lists = find_neighbors(space, 30, exact=True, rng=np.random.default_rng(0)).lists
    return find_peaks(space, lists, group_equal_rows(space), 30, True, space.work)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(("n", "ops", "waits"), [(300, 90, 6), (2225, 130, 7)])
def test_few_operations_give_the_peaks_of_the_cpu(measure, metric, n, ops, waits):
    x = torch.from_numpy(embeddings(n, 96)[0])
    rows, expected = x.to("sim"), peaks_of(x, metric)
    with measure() as cost:
        found = peaks_of(rows, metric)
    assert cost.ops <= ops and cost.syncs + cost.uploads <= waits
    assert torch.equal(found.parent.cpu(), expected.parent)
    np.testing.assert_allclose(found.gamma.cpu(), expected.gamma, 1e-5)
