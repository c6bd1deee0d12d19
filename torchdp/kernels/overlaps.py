"""Each edge's weight from the members that its ends' lists share, all in whole numbers."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdp.kernels import dispatch

_EDGES, _MEMBERS = 64, 32


@triton.jit(do_not_specialize=["n_edges", "k", "one"])
def _jaccard(
    weights: tl.tensor,
    sets: tl.tensor,
    lines: tl.tensor,
    table: tl.tensor,
    lengths: tl.tensor,
    loops: tl.tensor,
    n_edges: tl.tensor,
    k: tl.tensor,
    one: tl.tensor,
    EDGES: tl.constexpr,
    MEMBERS: tl.constexpr,
) -> None:
    edge = tl.minimum(tl.program_id(0).to(tl.int64) * EDGES + tl.arange(0, EDGES), n_edges - 1)
    row = edge // k
    ours, theirs = sets + row * (k + 1), table + tl.load(lines + edge).to(tl.int64) * (k + 1)
    both = tl.zeros((EDGES,), tl.int32)
    for first in range(0, k + 1, MEMBERS):
        slots = first + tl.arange(0, MEMBERS)[None, :]
        members = tl.load(theirs[:, None] + slots, slots <= k, -1)
        found = tl.zeros((EDGES, MEMBERS), tl.int32)
        for at in range(k + 1):
            found |= (members == tl.load(ours + at)[:, None]).to(tl.int32)
        both += tl.sum(found, 1)
    spare = tl.load(loops + row).to(tl.int32)
    either = 2 * (k + 1) - both - spare
    rounded = (2 * one * (both - spare) + either) // (2 * either)
    listed = edge % k < tl.load(lengths + row)
    tl.store(weights + edge, tl.where(listed, rounded, 0).to(tl.int16))


def run(
    sets: Tensor, lines: Tensor, table: Tensor, lengths: Tensor, loops: Tensor | None, one: int
) -> Tensor:
    """Return the overlaps (m, K) of `sets` (m, K + 1) with their `lines` of `table`, up to `one`.

    They are 0 beyond `lengths` (m,). So many members as `loops` (m,) says do not count.
    """
    weights = torch.empty(lines.shape, dtype=torch.int16, device=lines.device)
    loops = torch.zeros_like(lengths) if loops is None else loops.expand_as(lengths)
    dispatch.launch(
        _jaccard,
        (triton.cdiv(lines.numel(), _EDGES),),
        weights,
        *dispatch.aligned(sets.int(), lines.int(), table.int(), lengths.long(), loops.long()),
        *(lines.numel(), lines.shape[1], one, _EDGES, _MEMBERS),
        num_warps=4,
        enable_fp_fusion=False,
    )
    return weights


def variant(*args: object) -> tuple[()]:
    return ()


def check(device: torch.device) -> bool:
    """Row i holds the 36 numbers from i on, so it shares 36 - |i - j| of them with row j."""
    rows, k, one = torch.arange(9), 35, 2**14
    sets, lines = rows[:, None] + torch.arange(k + 1), (rows[:, None] + torch.arange(k) * 2) % 9
    lengths, loops, apart = k - rows, rows % 3, (lines - rows[:, None]).abs()
    expected = one * (k + 1 - apart - loops[:, None]) / (k + 1 + apart - loops[:, None])
    expected = expected.round() * (torch.arange(k) < lengths[:, None])
    sets, lines, lengths, loops = (each.to(device) for each in (sets, lines, lengths, loops))
    return torch.equal(run(sets, lines, sets, lengths, loops, one).cpu(), expected.short())
