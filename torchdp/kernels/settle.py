"""Each row's nearest center by float32 differences, among those that score within its threshold."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdp.kernels import dispatch
from torchdp.kernels.trial import trial_rows

_ROWS, _LANES, _DEPTH = 64, 128, 64


@triton.jit(do_not_specialize=["n_rows", "n_centers"])
def _nearest_candidate(
    labels: tl.tensor,
    lifted: tl.tensor,
    queries: tl.tensor,
    thresholds: tl.tensor,
    rows: tl.tensor,
    centers: tl.tensor,
    n_rows: tl.tensor,
    n_centers: tl.tensor,
    D: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    at = tl.minimum(tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS), n_rows - 1)
    lanes, depth = tl.arange(0, LANES), tl.arange(0, DEPTH)
    limit = tl.load(thresholds + at)
    best, label = tl.full((ROWS,), float("inf"), tl.float32), tl.zeros((ROWS,), tl.int32)
    for first in range(0, n_centers, LANES):
        there = queries + tl.minimum(first + lanes, n_centers - 1).to(tl.int64)[None, :] * WIDTH
        scores = tl.zeros((ROWS, LANES), tl.float32)
        for start in range(0, WIDTH, DEPTH):
            axes = start + depth
            left = tl.load(lifted + at[:, None] * WIDTH + axes[None, :], axes[None, :] < WIDTH, 0.0)
            scores = tl.dot(
                left, tl.load(there + axes[:, None], axes[:, None] < WIDTH, 0.0), scores
            )
        within = (scores <= limit[:, None]) & (first + lanes < n_centers)[None, :]
        candidates = tl.where(within, lanes[None, :], LANES)
        lane = tl.min(candidates, 1)
        while tl.min(lane, 0) < LANES:  # in rising order, so the first of equals wins
            squares = tl.zeros((ROWS,), tl.float32)
            candidate = centers + (first + lane).to(tl.int64)[:, None] * D
            for start in range(0, D, DEPTH):
                axes = start + depth
                wanted = (lane < LANES)[:, None] & (axes < D)[None, :]
                gaps = tl.load(candidate + axes[None, :], wanted, 0.0)
                gaps -= tl.load(rows + at[:, None] * D + axes[None, :], wanted, 0.0)
                squares += tl.sum(gaps * gaps, 1)
            nearer = (lane < LANES) & (squares < best)
            best, label = tl.where(nearer, squares, best), tl.where(nearer, first + lane, label)
            lane = tl.min(tl.where(candidates > lane[:, None], candidates, LANES), 1)
    tl.store(labels + at, label.to(tl.int64))


def run(
    lifted: Tensor, queries: Tensor, thresholds: Tensor, rows: Tensor, centers: Tensor
) -> Tensor:
    """Return the nearest of `centers` to each of `rows`, given both in float16 too."""
    labels = torch.empty(len(rows), dtype=torch.int64, device=rows.device)
    dispatch.launch(
        _nearest_candidate,
        (triton.cdiv(len(rows), _ROWS),),
        *(labels, *dispatch.aligned(lifted, queries, thresholds, rows, centers)),
        *(len(rows), len(centers), rows.shape[1], lifted.shape[1], _ROWS, _LANES, _DEPTH),
        num_warps=4,
        num_stages=2,
        enable_fp_fusion=True,
    )
    return labels


def variant(
    lifted: Tensor, queries: Tensor, thresholds: Tensor, rows: Tensor, centers: Tensor
) -> tuple[int, int]:
    return rows.shape[1], lifted.shape[1]


def check(device: torch.device, d: int, width: int) -> bool:
    lifted, queries = trial_rows(70, width), trial_rows(150, width, 1)
    rows, centers = trial_rows(70, d, 2), trial_rows(150, d, 3)
    scores = lifted @ queries.T
    thresholds = scores.sort(1).values[:, 4]
    squares = centers.square().sum(1) - 2 * rows @ centers.T
    expected = squares.masked_fill(scores > thresholds[:, None], torch.inf).argmin(1)
    args = lifted.half(), queries.half(), thresholds, rows, centers
    return torch.equal(run(*(each.to(device) for each in args)).cpu(), expected)
