from types import SimpleNamespace

import pytest
import torch

from torchdp.core.calls import mark_collective, public_call
from torchdp.core.workspace import Workspace


def test_mps_is_refused_with_the_way_out():
    rows = SimpleNamespace(device=torch.device("mps", 0), shape=(5, 2))  # all that is read
    with pytest.raises(ValueError, match=r"'mps:0' is not supported.*device='cpu'"):
        Workspace(rows)
    assert Workspace(rows, device="cpu").on_cpu
    assert Workspace(rows, basic_ops_only=True).device == rows.device


def rows_on(device, n):
    return torch.zeros(1, 384, device=device).expand(n, -1)


@pytest.mark.parametrize("n", [10**6, 2 * 10**7])
@pytest.mark.parametrize("streamed", [False, True])
def test_the_default_limit_keeps_a_large_graph_on_the_device(accelerator, n, streamed):
    work = Workspace(rows_on("cpu" if streamed else accelerator, n), device=accelerator)
    assert work.limit == 1536 * n and work.storage_device(12 * 30 * n) == accelerator


def test_where_the_default_limit_does_not_grow(accelerator):
    @public_call
    def among_ranks(rows):
        mark_collective()
        return Workspace(rows)

    many = rows_on(accelerator, 10**8)
    assert Workspace(many).limit == 2**35 and Workspace(many, memory_limit=2e6).limit == 2 * 10**6
    fixed = Workspace(many[:699_000]), Workspace(many[: 2**21], device="cpu"), among_ranks(many)
    assert [work.limit for work in fixed] == [2**30] * 3


def test_a_cpu_sorts_the_edges_of_any_number_of_rows_in_few_passes():
    for n in (10**6, 10**7, 5 * 10**7):
        assert Workspace(rows_on("cpu", n)).passes(64 * 30 * n) <= 6


def test_no_tile_has_more_entries_than_cuda_can_count(accelerator):
    work = Workspace(rows_on(accelerator, 10**8), memory_limit=2**37)
    height, width = work.tile_shape(10**8, 10**8, pair_bytes=4, item_bytes=0)
    assert 2**29 < height * width < 2**31
