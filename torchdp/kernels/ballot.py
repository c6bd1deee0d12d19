"""One round of votes: sum each row's edges by cluster, in whole numbers, and take the best."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdp.kernels import dispatch

_EDGES, _ROWS, _CLUSTERS = 512, 32, 32


@triton.jit(do_not_specialize=["n", "width", "k"])
def _tally(
    table: tl.tensor,
    labels: tl.tensor,
    ends: tl.tensor,
    weights: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    k: tl.tensor,
    EDGES: tl.constexpr,
) -> None:
    edge = tl.program_id(0).to(tl.int64) * EDGES + tl.arange(0, EDGES)
    weight = tl.load(weights + edge, edge // width < n, 0).to(tl.int32)
    first, real = tl.program_id(1).to(tl.int64) * n, weight != 0
    start, end = first + edge // width, first + tl.load(ends + edge, real, 0)
    tl.atomic_add(table + start * k + tl.load(labels + end, real, 0), weight, real, "relaxed")
    tl.atomic_add(table + end * k + tl.load(labels + start, real, 0), weight, real, "relaxed")


@triton.jit(do_not_specialize=["step", "n", "n_sets", "k"])
def _choose(
    moved: tl.tensor,
    table: tl.tensor,
    labels: tl.tensor,
    degrees: tl.tensor,
    shares: tl.tensor,
    of_row: tl.tensor,
    step: tl.tensor,
    n: tl.tensor,
    n_sets: tl.tensor,
    k: tl.tensor,
    ROWS: tl.constexpr,
    CLUSTERS: tl.constexpr,
) -> None:
    row = tl.minimum(tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS), n - 1)
    which = tl.program_id(1).to(tl.int64)
    at, line = which * n + row, which * n_sets + tl.load(of_row + row * step)
    own, degree = tl.load(labels + at), tl.load(degrees + row).to(tl.float32)
    best = tl.full((ROWS,), float("-inf"), tl.float32)
    staying, target = tl.full((ROWS,), float("-inf"), tl.float32), own
    for first in range(0, k, CLUSTERS):
        clusters = first + tl.arange(0, CLUSTERS)[None, :]
        sums = tl.load(table + at[:, None] * k + clusters, clusters < k, 0)
        by_chance = degree[:, None] * tl.load(shares + line[:, None] * k + clusters, sums != 0, 0.0)
        gains = tl.where(sums != 0, sums.to(tl.float32) - by_chance, float("-inf"))
        most = tl.max(gains, 1)
        leader = tl.min(tl.where(gains == most[:, None], clusters, k), 1)
        target, best = tl.where(most > best, leader.to(tl.int64), target), tl.maximum(best, most)
        here = tl.max(tl.where(clusters == own[:, None], gains, float("-inf")), 1)
        staying = tl.maximum(staying, here)
    tl.store(moved + at, tl.where(best > staying, target, own))


def run(
    ends: Tensor, weights: Tensor, degrees: Tensor, labels: Tensor, shares: Tensor, of_row: Tensor
) -> Tensor:
    """Return the labels (c, n) that rows prefer, given the clusters' `shares` (c, B, k).

    `of_row` (n,) holds each row's set.
    """
    (c, n_sets, k), (n, width) = shares.shape, ends.shape
    table = torch.zeros(c, n, k, dtype=torch.int32, device=labels.device)
    moved = torch.empty(c, n, dtype=torch.int64, device=labels.device)
    labels, degrees, shares = dispatch.aligned(labels.long(), degrees.long(), shares.float())
    dispatch.launch(
        _tally,
        (triton.cdiv(n * width, _EDGES), c),
        *(table, labels, *dispatch.aligned(ends.int(), weights.short()), n, width, k, _EDGES),
        num_warps=4,
        enable_fp_fusion=False,
    )
    step = min(of_row.stride(0), 1)
    dispatch.launch(
        _choose,
        (triton.cdiv(n, _ROWS), c),
        *(moved, table, labels, degrees, shares),
        *(*dispatch.aligned(of_row if step else of_row[:1]), step, n, n_sets, k, _ROWS, _CLUSTERS),
        num_warps=4,
        enable_fp_fusion=False,  # so that equal sums and shares give equal gains
    )
    return moved


def variant(*args: object) -> tuple[()]:
    return ()


def check(device: torch.device) -> bool:
    """All numbers are whole, or eighths, so the gains are exact and many of them tie."""
    n, k, generator = 150, 40, torch.Generator().manual_seed(0)
    ends, weights, labels, shares = (
        torch.randint(high, shape, generator=generator)
        for high, shape in ((n, (n, 5)), (3, (n, 5)), (k, (2, n)), (3, (2, 2, k)))
    )
    joined = torch.zeros(n, n, dtype=torch.int64).scatter_add_(1, ends, weights)
    sums = (joined + joined.T) @ torch.nn.functional.one_hot(labels, k)
    degrees, of_row = sums[0].sum(1), torch.arange(n) // 80
    gains = (sums - degrees[:, None] * shares[:, of_row] / 8).masked_fill(sums == 0, -torch.inf)
    stays = gains.gather(2, labels[..., None])[..., 0] == gains.amax(2)
    args = ends, weights, degrees, labels, shares / 8, of_row
    found = run(*(each.to(device) for each in args)).cpu()
    return torch.equal(found, labels.where(stays, gains.argmax(2)))
