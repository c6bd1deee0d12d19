"""Transfers give the same whether they ride in a roll call, follow one, or go in pieces."""

from unittest import mock

import numpy as np
import pytest
import torch

from bench.distributed import receiving
from torchdp.distributed import routes
from torchdp.distributed.group import Group

CPU = torch.device("cpu")


def tables_of(rank, n):
    """Rank 1 has no rows, and only rank 2 has numbers that need more than a byte."""
    rng, n = np.random.default_rng(rank), n * (rank != 1)
    numbers = rng.integers(-(100 ** (1 + 2 * rank)), 100, n)
    return rng.integers(3, size=n), rng.random(n) < 0.5, numbers, rng.random((n, 3), np.float32)


def _transfers(process_group, n):
    with Group(process_group, CPU) as group, mock.patch.object(routes, "_PIECE_BYTES", 2**15):
        to, *tables = map(torch.from_numpy, tables_of(group.rank, n))
        route = routes.Route(group, to)
        found = {
            "gathered": group.gather_all(*tables),
            "delivered": routes.deliver(group, to, *tables),
            "back": route.back(*route.send(*tables)),
            "reduced": [how(torch.arange(n) * group.rank) for how in (group.sum, group.max)],
        }
        texts = group.share("x" * n * group.rank)
    return {name: [each.numpy() for each in found[name]] for name in found}, texts


@pytest.mark.parametrize("n", [0, 1, 40, 1200, 5000])
def test_transfers_of_any_length(three, n):
    to, *everyones = map(np.concatenate, zip(*(tables_of(rank, n) for rank in range(3))))
    for rank, (found, texts) in enumerate(three.run(_transfers, [n] * 3)):
        expected = {
            "gathered": everyones,
            "delivered": [each[to == rank] for each in everyones],
            "back": tables_of(rank, n)[1:],
            "reduced": [3 * np.arange(n), 2 * np.arange(n)],
        }
        for name, tables in expected.items():
            for ours, theirs in zip(found[name], tables, strict=True):
                np.testing.assert_array_equal(ours, theirs, name, strict=True)
        assert texts == ["", "x" * n, "xx" * n]


def _collectives(process_group, n):
    with Group(process_group, CPU) as group, receiving() as received:
        values = torch.arange(n)
        group.sum(values)
        routes.deliver(group, values % 2, values, values.float())
        group.gather_all(values, values.float())
    return len(received)


@pytest.mark.parametrize(("n", "expected"), [(100, 5), (10_000, 8)])
def test_small_transfers_ride_in_their_roll_calls(two, n, expected):
    assert two.run(_collectives, [n] * 2) == [expected] * 2
