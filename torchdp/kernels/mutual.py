"""Rounds of centroid linkage, in which all groups merge that are each other's cheapest.

The tables keep their shape, so several rounds are launched before the host looks at the count.
"""

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdp.kernels import dispatch
from torchdp.kernels.merge_cost import Trial, log_costs

_ROUNDS = 8  # take 1,000 groups to 256, as a rule
_NEVER = 2**63 - 1  # the turn of a group that has not merged


@triton.jit(do_not_specialize=["n_sets", "n", "target"])
def _cheapest(
    partners: tl.tensor,
    least: tl.tensor,
    tables: tl.tensor,
    masses: tl.tensor,
    size_power: tl.tensor,
    edge_power: tl.tensor,
    edge_floor: tl.tensor,
    n_sets: tl.tensor,
    n: tl.tensor,
    target: tl.tensor,
    LANES: tl.constexpr,
) -> None:
    """A group is its own partner if it is gone, or if its set has come down to `target`."""
    group, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, LANES)
    row, inside = group % n, lanes < n
    first = group - row
    sizes = tl.load(masses + first + lanes, inside, 0.0)
    volumes = tl.load(masses + n_sets * n + first + lanes, inside, 0.0)
    squares = tl.load(tables + first * n + lanes * (n + 1), inside, 0.0)
    products = tl.load(tables + group * n + lanes, inside, 0.0)
    shared = tl.load(tables + (n_sets * n + group) * n + lanes, inside, 0.0)
    costs = log_costs(
        products, shared, squares, sizes, volumes, lanes == row, size_power, edge_power, edge_floor
    )
    cost = tl.min(costs, 0)
    partner = tl.min(tl.where(costs == cost, lanes, LANES), 0).to(tl.int64)
    merges = (cost < 3e38) & (tl.sum((sizes > 0).to(tl.int32), 0) > target)
    tl.store(partners + group, tl.where(merges, partner, row))
    tl.store(least + group, cost)


@triton.jit(do_not_specialize=["n_sets", "n", "number"])
def _merge_pairs(
    into: tl.tensor,
    turns: tl.tensor,
    floors: tl.tensor,
    tables: tl.tensor,
    masses: tl.tensor,
    partners: tl.tensor,
    least: tl.tensor,
    n_sets: tl.tensor,
    n: tl.tensor,
    number: tl.tensor,
    LANES: tl.constexpr,
) -> None:
    """The lower of a pair takes the higher, whose line and column no program writes."""
    group, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, LANES)
    row, inside = group % n, lanes < n
    first = group - row
    mates = tl.load(partners + first + lanes, inside, 0)
    paired = inside & (tl.load(partners + first + mates) == lanes)
    takers, goers = paired & (mates > lanes), paired & (mates < lanes)
    mate = first + tl.load(partners + group)
    takes = tl.sum((takers & (lanes == row)).to(tl.int32), 0) > 0
    if tl.sum((goers & (lanes == row)).to(tl.int32), 0) == 0:
        for kind in tl.static_range(2):
            line = tables + (kind * n_sets * n + group) * n
            along, across = tl.load(line + lanes, inside, 0.0), tl.load(line + mates, takers, 0.0)
            if takes:  # in this order the sums leave the table symmetric
                along += tl.load(line + (mate - group) * n + mates, takers, 0.0)
                across += tl.load(line + (mate - group) * n + lanes, inside, 0.0)
            tl.store(line + lanes, along + across, inside & ~goers)
    if takes:
        volumes = masses + n_sets * n
        size = tl.load(masses + group) + tl.load(masses + mate)
        volume = tl.load(volumes + group) + tl.load(volumes + mate)
        floor = tl.maximum(tl.load(floors + group), tl.load(floors + mate))
        floor = tl.maximum(floor, tl.load(least + mate))
        tl.debug_barrier()
        tl.store(masses + group, size)
        tl.store(masses + mate, 0.0)
        tl.store(volumes + group, volume)
        tl.store(floors + group, floor)
        tl.store(into + mate, row)
        tl.store(turns + mate, (floor.to(tl.int32, bitcast=True).to(tl.int64) << 32) + number)


def run(
    tables: Tensor,
    masses: Tensor,
    most: int,
    target: int,
    size_power: float,
    edge_power: float,
    edge_floor: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor, np.ndarray]:
    """Merge each set's groups, `most` or fewer, until it has no more than `target`.

    Returns the group (B, G) that each joined and a key of its turn, then the tables, the masses and
    the number (B,) of the groups left. Turns go by cost, and none precedes those of its two sides.
    """
    (_, n_sets, n), lanes = masses.shape, triton.next_power_of_2(most)
    # In a symmetric table, the cheapest pair of all is mutual.
    tables, masses = dispatch.aligned((tables + tables.mT).div_(2), masses.clone())
    least, floors = masses.new_empty(n_sets, n), masses.new_zeros(n_sets, n)
    into, partners = (masses.new_zeros(n_sets, n, dtype=torch.int64) for _ in range(2))
    turns, constants = torch.full_like(into, _NEVER), (size_power, edge_power, edge_floor)
    for number in range(n + _ROUNDS):
        dispatch.launch(
            _cheapest,
            (n_sets * n,),
            *(partners, least, tables, masses, *map(float, constants), n_sets, n, target, lanes),
            num_warps=4,
            enable_fp_fusion=False,  # it would part the cost of a pair from that of its mirror
        )
        dispatch.launch(
            _merge_pairs,
            (n_sets * n,),
            *(into, turns, floors, tables, masses, partners, least, n_sets, n, number, lanes),
            num_warps=4,
            enable_fp_fusion=False,
        )
        if (number + 1) % _ROUNDS:
            continue
        if (left := masses[0].count_nonzero(1).cpu().numpy()).max() <= target:
            return into, turns, tables, masses, left
    raise ArithmeticError("its rounds did not end")


def variant(tables: Tensor, masses: Tensor, most: int, *constants: object) -> tuple[int]:
    return (triton.next_power_of_2(most),)


def check(device: torch.device, lanes: int) -> bool:
    n, power = min(lanes, 12), 0.25
    trial, target = Trial(n), max(n // 3, 1)
    args = trial.tables.to(device), trial.masses.to(device), lanes, target, trial.size_power, power
    into, _, tables, masses, _ = run(*args, trial.edge_floor)
    expected = torch.zeros(2, n, dtype=torch.int64)
    for which in range(2):
        while (there := trial.masses[0, which] > 0).sum() > target:
            partners = trial.costs(power)[which].argmin(1).tolist()
            for gone, kept in enumerate(partners):
                if there[gone] and kept < gone == partners[kept]:
                    trial.merge(which, gone, kept)
                    expected[which, gone] = kept
    left = trial.masses[0] > 0
    pairs = left[:, :, None] & left[:, None]
    return (
        torch.equal(into.cpu(), expected)
        and torch.equal(masses.cpu(), trial.masses)
        and torch.equal(tables.cpu() * pairs, trial.tables * pairs)
    )
