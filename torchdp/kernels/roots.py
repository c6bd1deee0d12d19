"""The root of each node's tree, in so many launches that the host need not test for the end."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdp.kernels import dispatch

_NODES, _STEPS = 256, 1024


@triton.jit(do_not_specialize=["n", "total", "steps"])
def _follow(
    out: tl.tensor,
    links: tl.tensor,
    n: tl.tensor,
    total: tl.tensor,
    steps: tl.tensor,
    NODES: tl.constexpr,
) -> None:
    at = tl.minimum(tl.program_id(0).to(tl.int64) * NODES + tl.arange(0, NODES), total - 1)
    node = at % n
    line, left = links + (at - node), steps
    while left > 0:
        above = tl.load(line + node)
        left = tl.where(tl.max((above != node).to(tl.int32), 0) > 0, left - 1, 0)
        node = above
    tl.store(out + at, node)


def run(links: Tensor, steps: int = _STEPS) -> Tensor:
    """Follow `links` (..., n) to the end. With each launch they reach `steps` times as far."""
    (links,), n, reach = dispatch.aligned(links), links.shape[-1], 1
    while reach < n:
        before, links, reach = links, torch.empty_like(links), reach * steps
        grid = (triton.cdiv(links.numel(), _NODES),)
        dispatch.launch(
            _follow,
            grid,
            links,
            before,
            n,
            links.numel(),
            steps,
            _NODES,
            num_warps=4,
            enable_fp_fusion=False,
        )
    return links


def variant(links: Tensor) -> tuple[()]:
    return ()


def check(device: torch.device) -> bool:
    own = torch.arange(300)
    links = torch.stack([(own - 1).clamp(min=0), own + (own % 10 < 9)])
    expected = torch.stack([0 * own, own // 10 * 10 + 9])
    return torch.equal(run(links.to(device), 7).cpu(), expected)
