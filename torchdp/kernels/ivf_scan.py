"""Products of blocks of queries with blocks of an IVF list's members, read from the caller's rows.

The members are centered and rounded to float16 as they are read, so no copy of them is kept.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdp.kernels import dispatch
from torchdp.kernels.source import Layout, Source
from torchdp.kernels.trial import trial_rows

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
    out: Tensor,
    queries: Tensor,
    visits: Tensor,
    visited: Tensor,
    members: Tensor,
    n_probes: int,
    source: Source,
    center: Tensor,
    scale: float,
) -> Tensor:
    """Write each visit's scores to its row of `out`; infinite where a member is missing.

    Visit v is made by row ``v // n_probes`` of the lifted `queries` (m, width). The visits in row b
    of `visits` all go to the rows ``members[visited[b]]`` (w,) of `source`. Both pad with -1.
    """
    dispatch.launch(
        _scan,
        (len(visits),),
        *(out, *dispatch.aligned(queries, visits, visited, members)),
        *(source.raw, source.factors, source.raw.stride(0), source.factor),
        *(*dispatch.aligned(center), scale, n_probes),
        *(len(center), queries.shape[1], visits.shape[1], members.shape[1], _DEPTH),
        num_warps=8,
        num_stages=1,
        enable_fp_fusion=True,
    )
    return out


def variant(
    out: Tensor,
    queries: Tensor,
    visits: Tensor,
    visited: Tensor,
    members: Tensor,
    n_probes: int,
    source: Source,
    center: Tensor,
    scale: float,
) -> tuple[Layout, int, int, int, int]:
    return source.layout, len(center), queries.shape[1], visits.shape[1], members.shape[1]


def check(device: torch.device, layout: Layout, d: int, width: int, m: int, size: int) -> bool:
    """`m` queries each visit two blocks of `size` members."""
    x = trial_rows(max(m, 2 * size), d)
    members = torch.arange(2 * size, dtype=torch.int32).flip(0).view(2, size)
    visits = torch.arange(2 * m, dtype=torch.int32).view(m, 2).T
    gaps = (x - x[0]) / 2
    squares, products = gaps.square().sum(1), gaps[:m] @ gaps.T
    queries = torch.zeros(m, width, dtype=torch.float16)
    queries[:, :d], queries[:, d : d + 2], queries[:, d + 2] = -gaps[:m], 0.5, squares[:m]
    asked, at, to, listed = (a.to(device) for a in (queries, visits, torch.arange(2), members))
    source, center = Source.halving(x.to(device), layout), (x[0] / 2).to(device)
    found = run(asked.new_empty(2 * m, size), asked, at, to, listed, 2, source, center, 1.0).cpu()
    expected = ((squares[:m, None] + squares) / 2 - products)[:, members.flatten()]
    return torch.equal(found.view(m, -1), expected.half())
