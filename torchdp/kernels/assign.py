"""Each row's smallest and second smallest product with the centers, with no tile stored."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdp.kernels import dispatch
from torchdp.kernels.trial import trial_rows

_ROWS, _LANES, _DEPTH = 128, 128, 64


@triton.jit(do_not_specialize=["n_rows", "n_centers"])
def _two_smallest(
    labels: tl.tensor,
    smallest: tl.tensor,
    rows: tl.tensor,
    centers: tl.tensor,
    n_rows: tl.tensor,
    n_centers: tl.tensor,
    D: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    at = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    lanes, depth = tl.arange(0, LANES), tl.arange(0, DEPTH)
    here = rows + tl.minimum(at, n_rows - 1)[:, None] * D + depth[None, :]
    best = tl.full((ROWS,), 3e38, tl.float32)
    second = tl.full((ROWS,), 3e38, tl.float32)
    first_of_best = tl.zeros((ROWS,), tl.int32)
    for first in range(0, n_centers, LANES):
        there = centers + tl.minimum(first + lanes, n_centers - 1).to(tl.int64)[None, :] * D
        scores = tl.zeros((ROWS, LANES), tl.float32)
        for start in range(0, D, DEPTH):
            inside = start + depth < D
            right = tl.load(there + (start + depth)[:, None], inside[:, None], 0.0)
            scores = tl.dot(tl.load(here + start, inside[None, :], 0.0), right, scores)
        # A score's last bits hold its lane, so that a plain minimum finds both.
        scores = tl.where((first + lanes)[None, :] < n_centers, scores, 3e38)
        keys = (scores.to(tl.int32, bitcast=True) & -LANES) | lanes[None, :]
        keys = keys.to(tl.float32, bitcast=True)
        leader = tl.min(keys, 1)
        runner_up = tl.min(tl.where(keys == leader[:, None], 3e38, keys), 1)
        second = tl.minimum(tl.minimum(second, runner_up), tl.maximum(best, leader))
        first_of_best = tl.where(leader < best, first, first_of_best)
        best = tl.minimum(best, leader)
    label = first_of_best + (best.to(tl.int32, bitcast=True) & (LANES - 1))
    tl.store(labels + at, tl.minimum(label, n_centers - 1).to(tl.int64), at < n_rows)
    tl.store(smallest + at, best, at < n_rows)
    tl.store(smallest + n_rows + at, second, at < n_rows)


def run(lifted: Tensor, centers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the index of each `lifted` row's smallest product, that product, and the next."""
    labels = torch.empty(len(lifted), dtype=torch.int64, device=lifted.device)
    smallest = torch.empty(2, len(lifted), dtype=torch.float32, device=lifted.device)
    dispatch.launch(
        _two_smallest,
        (triton.cdiv(len(lifted), _ROWS),),
        *(labels, smallest, *dispatch.aligned(lifted, centers), len(lifted), len(centers)),
        *(lifted.shape[1], _ROWS, _LANES, _DEPTH),
        num_warps=4,
        num_stages=3,
        enable_fp_fusion=True,
    )
    return labels, smallest[0], smallest[1]


def variant(lifted: Tensor, centers: Tensor) -> tuple[int]:
    return (lifted.shape[1],)


def check(device: torch.device, width: int) -> bool:
    rows, centers = trial_rows(140, width), trial_rows(150, width, 1)
    table = rows @ centers.T
    labels, best, second = (a.cpu() for a in run(rows.half().to(device), centers.half().to(device)))
    found = torch.stack([table.gather(1, labels[:, None])[:, 0], best, second], 1)
    return torch.equal(found.round(), table.sort(1).values[:, [0, 0, 1]])
