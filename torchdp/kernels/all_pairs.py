"""An approximate shortlist from all pairs, with no tile stored (after Chern et al. 2022, TPU-KNN).

Column j falls in bin ``j % bins``, and each row keeps each bin's minimum score. That takes no
reduction across lanes. Of two neighbors in one bin, the farther is lost.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdp.kernels import dispatch
from torchdp.kernels.trial import trial_rows

_ROWS, _LANES, _DEPTH = 128, 128, 64
_MAX_TILES = 1024  # a score's last ten bits hold its tile's number


@triton.jit(do_not_specialize=["n_rows", "n_tiles"])
def _bin_minima(
    out: tl.tensor,
    rows: tl.tensor,
    cols: tl.tensor,
    n_rows: tl.tensor,
    n_tiles: tl.tensor,
    D: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    block, split, splits = tl.program_id(0), tl.program_id(1), tl.num_programs(1)
    at = block * ROWS + tl.arange(0, ROWS)
    lanes, depth = split * LANES + tl.arange(0, LANES), tl.arange(0, DEPTH)
    here = rows + tl.minimum(at, n_rows - 1).to(tl.int64)[:, None] * D + depth[None, :]
    there = cols + lanes.to(tl.int64)[None, :] * D + depth[:, None]
    STEPS: tl.constexpr = (D + DEPTH - 1) // DEPTH
    stride = splits.to(tl.int64) * (LANES * D)
    best = tl.full((ROWS, LANES), 3e38, tl.float32)
    scores = tl.zeros((ROWS, LANES), tl.float32)
    for i in range(n_tiles * STEPS):  # one flat loop, so that loads run ahead across tiles
        tile, start = i // STEPS, i % STEPS * DEPTH
        inside = start + depth < D
        left = tl.load(here + start, inside[None, :], 0.0)
        scores = tl.dot(left, tl.load(there + tile * stride + start, inside[:, None], 0.0), scores)
        if i % STEPS == STEPS - 1:
            keys = (scores.to(tl.int32, bitcast=True) & -1024) | tile
            best = tl.minimum(best, keys.to(tl.float32, bitcast=True))
            scores = tl.zeros((ROWS, LANES), tl.float32)
    offsets = at.to(tl.int64)[:, None] * (splits * LANES) + lanes[None, :]
    tl.store(out + offsets, best, at[:, None] < n_rows)


def run(queries: Tensor, lifted: Tensor, bins: int) -> Tensor:
    """Return the smallest product (m, bins) of each of `queries` with the rows in each bin.

    The rows of `lifted` fill whole tiles of `bins`. A product's last ten bits hold its tile.
    """
    assert not len(lifted) % bins and not bins % _LANES and len(lifted) <= _MAX_TILES * bins
    out = torch.empty(len(queries), bins, dtype=torch.float32, device=queries.device)
    dispatch.launch(
        _bin_minima,
        (triton.cdiv(len(queries), _ROWS), bins // _LANES),
        *(out, *dispatch.aligned(queries, lifted), len(queries), len(lifted) // bins),
        *(queries.shape[1], _ROWS, _LANES, _DEPTH),
        num_warps=8,
        num_stages=3,
        enable_fp_fusion=True,
    )
    return out


def variant(queries: Tensor, lifted: Tensor, bins: int) -> tuple[int]:
    return (queries.shape[1],)


def check(device: torch.device, width: int) -> bool:
    queries, lifted = trial_rows(20, width), trial_rows(768, width, 1)
    table = (queries @ lifted.T).view(20, 3, 256)
    scores = run(queries.half().to(device), lifted.half().to(device), 256).cpu()
    named = table.gather(1, (scores.view(torch.int32) & 1023).long().clamp_(max=2)[:, None])[:, 0]
    return torch.equal(scores.round(), table.amin(1)) and torch.equal(named, table.amin(1))
