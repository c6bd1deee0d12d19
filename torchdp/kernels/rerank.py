"""Float32 distances from differences, from each row to its own candidates, with nothing stored."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdp.kernels import dispatch
from torchdp.kernels.source import Layout, Source
from torchdp.kernels.trial import trial_rows

_CANDIDATES, _DEPTH = 8, 128


@triton.jit(do_not_specialize=["width"])
def _distances(
    out: tl.tensor,
    rows: tl.tensor,
    cols: tl.tensor,
    here: tl.tensor,
    here_factors: tl.tensor,
    here_stride: tl.tensor,
    there: tl.tensor,
    there_factors: tl.tensor,
    there_stride: tl.tensor,
    factor: tl.tensor,
    width: tl.tensor,
    d: tl.tensor,
    CANDIDATES: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    parts = (width + CANDIDATES - 1) // CANDIDATES
    at = (tl.program_id(0) // parts).to(tl.int64)
    slots = tl.program_id(0) % parts * CANDIDATES + tl.arange(0, CANDIDATES)
    row = tl.load(rows + at)
    others = tl.load(cols + at * width + slots, slots < width, 0)
    if here_factors is None:
        own_factor, other_factors = factor, factor
    else:
        own_factor = tl.load(here_factors + row)
        other_factors = tl.load(there_factors + others)[:, None]
    total = tl.zeros((CANDIDATES, DEPTH), tl.float32)
    for start in range(0, d, DEPTH):
        depth = start + tl.arange(0, DEPTH)
        own = tl.load(here + row * here_stride + depth, depth < d, 0.0).to(tl.float32)
        at_others = there + others[:, None] * there_stride + depth[None, :]
        theirs = tl.load(at_others, depth[None, :] < d, 0.0).to(tl.float32)
        gaps = theirs * other_factors - (own * own_factor)[None, :]
        total += gaps * gaps
    tl.store(out + at * width + slots, tl.sqrt_rn(tl.sum(total, 1)), slots < width)


def run(here: Source, there: Source, rows: Tensor, cols: Tensor) -> Tensor:
    """Return the distance from each of `rows` (m,) of `here` to its `cols` (m, w) of `there`."""
    out = torch.empty(cols.shape, dtype=torch.float32, device=cols.device)
    dispatch.launch(
        _distances,
        (len(rows) * triton.cdiv(cols.shape[1], _CANDIDATES),),
        *(out, *dispatch.aligned(rows.long(), cols.long())),
        *(here.raw, here.factors, here.raw.stride(0)),
        *(there.raw, there.factors, there.raw.stride(0)),
        *(here.factor, cols.shape[1], here.raw.shape[1], _CANDIDATES, _DEPTH),
        num_warps=2,
        enable_fp_fusion=False,  # a fused multiply-add would put equal rows a little apart
    )
    return out


def variant(here: Source, there: Source, rows: Tensor, cols: Tensor) -> tuple[Layout, Layout, int]:
    """Of the width, only whether it is a multiple of 16 counts."""
    return here.layout, there.layout, 141 if here.raw.shape[1] % 16 else 144


def check(device: torch.device, here: Layout, there: Layout, d: int) -> bool:
    x, rows = trial_rows(12, d), torch.arange(12)
    cols = (rows[:, None] * 5 + rows[:11]) % 12
    sources = (Source.halving(x.to(device), each) for each in (here, there))
    found = run(next(sources), next(sources), rows.to(device), cols.to(device)).cpu()
    return torch.allclose(found, torch.linalg.vector_norm(x[cols] - x[:, None], dim=2) / 2)
