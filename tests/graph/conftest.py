import numpy as np
import pytest
import torch

from tests.reference import graph as reference
from torchdp.core.workspace import Workspace
from torchdp.graph.edges import Edges
from torchdp.graph.sets import Sets

N = 200


@pytest.fixture(params=[None, 2**16], ids=["one tile", "many tiles"])
def work(request, device):
    return Workspace(torch.empty(0, device=device), memory_limit=request.param)


@pytest.fixture
def one(device):
    return Sets.one(N, device)


@pytest.fixture
def ring(device):
    """Edges around a ring, a tenth of them without weight, and their dense table."""
    rng = np.random.default_rng(0)
    ends = (np.arange(N)[:, None] + [1, 2, 5, 11, 30, 77, -1]) % N
    weights = rng.integers(1, 2**14, ends.shape) * (rng.random(ends.shape) < 0.9)
    parts = np.arange(N), ends.astype(np.int32), weights.astype(np.int16)
    edges = Edges(*(torch.from_numpy(each).to(device) for each in parts))
    return edges, reference.adjacency(ends, weights)


@pytest.fixture
def labellings():
    """Arcs of the ring in 2, 7 and 40 clusters, with three rows in ten scattered."""
    rng, counts = np.random.default_rng(1), np.array([[2], [7], [40]])
    scattered = rng.integers(counts, size=(3, N))
    return np.where(rng.random((3, N)) < 0.3, scattered, np.arange(N) * counts // N)
