"""Each pass over the edges gives what one process does, wherever the rows' lines are."""

import numpy as np
import pytest
import torch

import torchdp
from tests.distributed.calls import DEVICES
from tests.samples import blobs, host
from torchdp.core.workspace import Workspace
from torchdp.distributed.group import Group
from torchdp.distributed.sharding import Sharding
from torchdp.graph.components import components
from torchdp.graph.edges import as_table, coarsen, contract, mixing
from torchdp.graph.knn_graph import placed_graph
from torchdp.graph.placement import Placement
from torchdp.graph.sets import Sets
from torchdp.graph.votes import vote

N, K = 240, 6
RNG = np.random.default_rng(0)
X, Y = blobs(N, 4, 5)
NEIGHBORS, LENGTHS = torchdp.knn(X, K).indices, RNG.integers(3, K + 1, N)
LABELS = np.stack([np.where(RNG.random(N) < 0.3, RNG.integers(k, size=N), Y) for k in (5, 40)])
HOLDERS = {
    "scattered": RNG.integers(3, size=N),
    "by cluster, none on one rank": 2 * (Y % 2),
}


def passes(placement, device, limit):
    work = Workspace(torch.empty(0, device=device), memory_limit=limit)
    neighbors, lengths = (placement.own(work.upload(each)) for each in (NEIGHBORS, LENGTHS))
    graph, labels = placed_graph(placement, neighbors, lengths, work), work.upload(LABELS)
    edges, rows = graph.edges(), work.upload(np.arange(N)[::-3] // 2)
    degrees, mapped = edges.degrees(N, work), graph.mapped(rows, labels[1])
    starts, ends, weights = contract(edges, labels[1], 40, work)
    volumes, one = torch.arange(1.0, 41, device=device), Sets.one(N, work.device)
    found = {
        "weights": placement.collect(graph.weights),
        "mapped": mapped.placement.collect(mapped.indices),
        "degrees": degrees,
        "crossing": edges.crossing(labels, work),
        "contracted": (starts * 40 + ends[:, 0] + 1600 * weights[:, 0]).sort().values,
        "links": coarsen(edges, labels[1], 40, work).best_links(volumes, work),
        "table": as_table(edges, labels[1], 40, one, work),
        "mixing": mixing(edges, degrees, labels, 40, one, work),
        "components": components(
            placement.edges(graph.indices[:, :2], graph.weights[:, :2]), N, work
        ),
        "votes": vote(edges, degrees, labels, 40, 2, one, work),
    }
    return {name: host(values) for name, values in found.items()}


def _passes_across(process_group, holders, device, limit):
    with Group(process_group, torch.device("cpu")) as group:
        return passes(Sharding(group, torch.from_numpy(holders).short()), device, limit)


@pytest.mark.parametrize(
    ("holders", "device", "limit"),
    [
        ("scattered", "cpu", None),
        ("scattered", "cpu", 2**14),
        ("by cluster, none on one rank", "cpu", None),
        ("by cluster, none on one rank", DEVICES[1], None),
    ],
)
def test_the_passes_over_edges(three, holders, device, limit):
    expected = passes(Placement(N), "cpu", None)
    assert expected["components"].max() > 4 and (expected["votes"] != LABELS).any()
    for found in three.run(_passes_across, [HOLDERS[holders]] * 3, [device] * 3, [limit] * 3):
        for name, values in expected.items():
            np.testing.assert_array_equal(found[name], values, name)
