"""Products of blocks of queries with blocks of an IVF list's members, read from the caller's rows.

The members are centered and rounded to float16 as they are read, so no copy of them is kept.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdp.kernels import dispatch
from torchdp.kernels.dispatch import Source, trial_rows

_DEPTH = 64


@triton.jit(do_not_specialize=["n_probes"])
def _scan(
    out: tl.tensor,
    queries: tl.tensor,
    visits: tl.tensor,
    visited: tl.tensor,
    members: tl.tensor,
    raw: tl.tensor,
    factors: tl.tensor,
    stride: tl.tensor,
    factor: tl.tensor,
    center: tl.tensor,
    scale: tl.tensor,
    n_probes: tl.tensor,
    D: tl.constexpr,
    WIDTH: tl.constexpr,
    VISITS: tl.constexpr,
    MEMBERS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    block = tl.program_id(0).to(tl.int64)
    if tl.load(visits + block * VISITS) >= 0:
        slots = tl.arange(0, MEMBERS)
        asking = tl.load(visits + block * VISITS + tl.arange(0, VISITS))
        listed = tl.load(members + tl.load(visited + block) * MEMBERS + slots)
        rows = tl.maximum(listed, 0).to(tl.int64)
        here = queries + (tl.maximum(asking, 0) // n_probes).to(tl.int64) * WIDTH
        row_factors = factor if factors is None else tl.load(factors + rows)[:, None]
        scores = tl.zeros((MEMBERS, VISITS), tl.float32)
        squares = tl.zeros((MEMBERS,), tl.float32)
        for start in range(0, D, DEPTH):
            depth = start + tl.arange(0, DEPTH)
            values = tl.load(raw + rows[:, None] * stride + depth[None, :], depth[None, :] < D, 0.0)
            middle = tl.load(center + depth, depth < D, 0.0)
            values = (values.to(tl.float32) * row_factors - middle[None, :]) * scale
            values = tl.minimum(tl.maximum(values, -6e4), 6e4)
            squares += tl.sum(values * values, 1)
            right = tl.load(here[None, :] + depth[:, None], depth[:, None] < D, 0.0)
            scores = tl.dot(values.to(tl.float16), right, scores)
        own = tl.load(here + D + 2).to(tl.float32) + tl.load(here + D + 3).to(tl.float32)
        scores += (squares[:, None] + own[None, :]) * tl.load(queries + D).to(tl.float32)
        scores = tl.where(listed[:, None] >= 0, tl.minimum(scores, 5e4), float("inf"))
        offsets = asking.to(tl.int64)[None, :] * MEMBERS + slots[:, None]
        tl.store(out + offsets, scores.to(tl.float16), asking[None, :] >= 0)


def run(
    queries: Tensor,
    visits: Tensor,
    visited: Tensor,
    members: Tensor,
    n_probes: int,
    source: Source,
    center: Tensor,
    scale: float,
) -> Tensor:
    """Return the scores (m n_probes, w) of each visit; infinite where a member is missing.

    Visit v is made by row ``v // n_probes`` of the lifted `queries` (m, width). The visits in row b
    of `visits` all go to the rows ``members[visited[b]]`` (w,) of `source`. Both pad with -1.
    """
    out = queries.new_empty(len(queries) * n_probes, members.shape[1])
    dispatch.launch(
        _scan,
        (len(visits),),
        *(out, queries, visits, visited, members),
        *(source.raw, source.factors, source.raw.stride(0), source.factor, center, scale, n_probes),
        *(len(center), queries.shape[1], visits.shape[1], members.shape[1], _DEPTH),
        num_warps=8,
        num_stages=1,
        enable_fp_fusion=True,
    )
    return out


def check(device: torch.device) -> bool:
    x = trial_rows(64, 76, device)
    members = torch.arange(64, dtype=torch.int32, device=device).flip(0).view(2, 32)
    visits = torch.arange(32, dtype=torch.int32, device=device).view(16, 2).T.contiguous()
    gaps = (x - x[0]) * 0.5
    squares = gaps[:16].square().sum(1, keepdim=True)
    parts = -gaps[:16], *[torch.full_like(squares, 0.5)] * 2, squares, squares * 0
    tables = visits, torch.arange(2, device=device), members
    found = run(torch.cat(parts, 1).half(), *tables, 2, Source(x, None, 1.0), x[0], 0.5)
    expected = (gaps[:16, None] - gaps.flip(0)).square().sum(2) / 2
    return torch.equal(found.view(16, 64).float(), expected)
