"""The last merges of centroid linkage, the cheapest first: one program for each set and order."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdp.kernels import dispatch
from torchdp.kernels.merge_cost import Trial, log_costs

_LINES = 32


@triton.jit(do_not_specialize=["n_sets", "n"])
def _merge_cheapest(
    merges: tl.tensor,
    scratch: tl.tensor,
    tables: tl.tensor,
    masses: tl.tensor,
    powers: tl.tensor,
    size_power: tl.tensor,
    edge_floor: tl.tensor,
    n_sets: tl.tensor,
    n: tl.tensor,
    LANES: tl.constexpr,
    LINES: tl.constexpr,
) -> None:
    program, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, LANES)
    which, power, inside = program % n_sets, tl.load(powers + program // n_sets), lanes < n
    given_gram, given_edges = tables + which * n * n, tables + (n_sets + which) * n * n
    gram = scratch + 3 * program * n * n
    edges, costs = gram + n * n, gram + 2 * n * n
    sizes = tl.load(masses + which * n + lanes, inside, 0.0)
    volumes = tl.load(masses + (n_sets + which) * n + lanes, inside, 0.0)
    squares = tl.load(given_gram + lanes * (n + 1), inside, 0.0)
    count = tl.sum((sizes > 0).to(tl.int32), 0)
    inside = lanes < count
    for row in range(count):
        products = tl.load(given_gram + row * n + lanes, inside, 0.0)
        shared = tl.load(given_edges + row * n + lanes, inside, 0.0)
        line = log_costs(
            products, shared, squares, sizes, volumes, lanes == row, size_power, power, edge_floor
        )
        tl.store(gram + row * n + lanes, products, inside)
        tl.store(edges + row * n + lanes, shared, inside)
        tl.store(costs + row * n + lanes, line, inside)
    for step in range(count - 1):
        tl.debug_barrier()  # each thread reads what others have written
        best = tl.full((LINES, LANES), 3e38, tl.float32)
        places = tl.zeros((LINES, LANES), tl.int32)
        for first in range(0, count, LINES):
            rows = first + tl.arange(0, LINES)[:, None]
            at = rows * n + lanes[None, :]
            block = tl.load(costs + at, (rows < count) & inside[None, :], 3e38)
            places, best = tl.where(block < best, at, places), tl.minimum(block, best)
        place = tl.min(tl.where(best == tl.min(best), places, n * n))
        kept, gone = tl.minimum(place // n, place % n), tl.maximum(place // n, place % n)
        tl.store(merges + (program * (n - 1) + step) * 2, gone.to(tl.int64))
        tl.store(merges + (program * (n - 1) + step) * 2 + 1, kept.to(tl.int64))

        own, pair = lanes == kept, (lanes == kept) | (lanes == gone)
        products = tl.load(gram + kept * n + lanes, inside, 0.0)
        products += tl.load(gram + gone * n + lanes, inside, 0.0)
        shared = tl.load(edges + kept * n + lanes, inside, 0.0)
        shared += tl.load(edges + gone * n + lanes, inside, 0.0)
        products = tl.where(own, tl.sum(tl.where(pair, products, 0.0), 0), products)
        squares = tl.where(own, products, squares)
        volumes = tl.where(own, tl.sum(tl.where(pair, volumes, 0.0), 0), volumes)
        sizes = tl.where(own, tl.sum(tl.where(pair, sizes, 0.0), 0), tl.where(pair, 0.0, sizes))
        line = log_costs(
            products, shared, squares, sizes, volumes, own, size_power, power, edge_floor
        )
        tl.debug_barrier()  # and none overwrites what others have yet to read
        _store_cross(gram, kept, products, lanes, n, inside)
        _store_cross(edges, kept, shared, lanes, n, inside)
        _store_cross(costs, kept, line, lanes, n, inside)
        _store_cross(costs, gone, tl.full((LANES,), 3e38, tl.float32), lanes, n, inside)


@triton.jit
def _store_cross(
    table: tl.tensor,
    at: tl.tensor,
    values: tl.tensor,
    lanes: tl.tensor,
    n: tl.tensor,
    inside: tl.tensor,
) -> None:
    tl.store(table + at * n + lanes, values, inside)
    tl.store(table + lanes * n + at, values, inside)


def run(
    tables: Tensor,
    masses: Tensor,
    most: int,
    size_power: float,
    edge_powers: tuple[float, ...],
    edge_floor: float,
) -> Tensor:
    """Return the merges (T, B, G - 1, 2) of up to `most` groups, for each of T `edge_powers`.

    A set's groups stand before its padding. Its merges are followed by zeros.
    """
    (_, n_sets, n), powers = masses.shape, masses.new_empty(len(edge_powers))
    for each, power in zip(powers, edge_powers):
        each.fill_(power)  # an upload would stall the host
    merges = masses.new_zeros(len(powers), n_sets, n - 1, 2, dtype=torch.int64)
    dispatch.launch(
        _merge_cheapest,
        (len(powers) * n_sets,),
        *(merges, masses.new_empty(len(powers), n_sets, 3, n, n)),
        *(*dispatch.aligned(tables, masses), powers, float(size_power), float(edge_floor)),
        *(n_sets, n, triton.next_power_of_2(most), _LINES),
        num_warps=8,
        enable_fp_fusion=False,
        num_stages=1,
    )
    return merges


def variant(tables: Tensor, masses: Tensor, most: int, *constants: object) -> tuple[int]:
    return (triton.next_power_of_2(most),)


def check(device: torch.device, lanes: int) -> bool:
    """Replay the merges: each must be the cheapest, up to rounding."""
    n, powers = min(lanes, 40), (0.25, 2.0)
    given = Trial(n)
    args = given.tables.to(device), given.masses.to(device), lanes, given.size_power, powers
    for power, merges in zip(powers, run(*args, given.edge_floor).tolist()):
        trial = Trial(n)
        for which, count in enumerate(trial.masses[0].count_nonzero(1).tolist()):
            for gone, kept in merges[which][: count - 1]:
                costs = trial.costs(power)[which]
                if not kept < gone < n or costs[gone, kept] > costs.min() + 1e-4:
                    return False
                trial.merge(which, gone, kept)
    return True
