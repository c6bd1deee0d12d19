"""Count the work of `stclu` on two local ranks, and scale it to 10 and 100 million rows."""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist
from torch.utils.flop_counter import FlopCounterMode

import torchdp
from bench import harness
from bench.synthetic import embeddings
from torchdp.distributed.group import Group
from torchdp.methods.stclu import call, fit
from torchdp.methods.stclu.config import Config

_RANKS = 2
_SIZES = (10**7, 8), (10**8, 8), (10**8, 64)  # rows and ranks
_ROUTING = 1024 + 384  # the most centers on a row's way to its cells; a small shard has few
_EDGE_BYTES = 44  # for each neighbor: its list entry, and the work on the graph at its peak
_BASIN_BYTES = 12  # for each coordinate of a basin's mean: its sum in 64 bits, and the mean


class Count(NamedTuple):
    """What one rank has done in one call."""

    search: int  # FLOPs
    delta: int
    flops: int  # of the whole call
    received: int  # bytes
    graph: int  # bytes at the peak of the graph stage
    basins: int


def count(x: np.ndarray, exact: bool, group: Any) -> Count:
    """Run `stclu`, with counters around its stages and its transfers."""
    counter, spent, received = FlopCounterMode(display=False), {}, []

    def stage(name: str) -> Callable[..., Any]:
        function = getattr(fit, name)

        def counted(*args: Any, **kwargs: Any) -> Any:
            before = counter.get_total_flops()
            answer = function(*args, **kwargs)
            spent[name] = counter.get_total_flops() - before
            return answer

        return counted

    def transfer(name: str) -> Callable[..., Any]:
        method = getattr(Group, name)

        def counted(*args: Any) -> Any:
            answer = method(*args)
            received.append(answer.nbytes * (2 if name == "sum" else 1))  # there and back
            return answer

        return counted

    with counter, ExitStack() as stack:
        stack.enter_context(
            mock.patch.object(call, "DEFAULT", Config(candidates=1))
        )  # as on many rows
        for name in ("find_neighbors", "find_peaks"):
            stack.enter_context(mock.patch.object(fit, name, stage(name)))
        for name in ("gather", "send_back", "sum"):
            stack.enter_context(mock.patch.object(Group, name, transfer(name)))
        result = torchdp.stclu(x, metric="cosine", exact=exact, process_group=group)
    graph = _EDGE_BYTES * result._state.graph.indices.numel()
    basins = result._state.model.hierarchy.n_basins
    return Count(*spent.values(), counter.get_total_flops(), sum(received), graph, basins)


def estimate(counted: Count, exact: bool, size: int, d: int, n: int, ranks: int) -> list[str]:
    """Scale what was `counted` for `size` rows to `n` rows on `ranks` ranks."""
    growth, share = n / size, _RANKS / ranks
    rest = (counted.flops - counted.search - counted.delta) * growth * share
    if exact:
        flops = (counted.search + counted.delta) * growth**2 * share + rest
    else:  # every row visits every shard, so more ranks do not shorten the search
        flops = counted.search * growth + 2 * d * _ROUTING * n + counted.delta * growth * share
        flops += rest
    means = _BASIN_BYTES * d * counted.basins * growth
    amounts = counted.received * growth, 4 * d * n / ranks, means, counted.graph * growth
    return [f"{n:,}", str(ranks), f"{flops:.1e}", *(f"{each / 1e9:,.1f}" for each in amounts)]


def _rank(rank: int, folder: str, size: int, d: int) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.backends.mkldnn.enabled = False  # the counter does not know its product
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=_RANKS, rank=rank)
    x, counts, table = embeddings(size, d)[0], {}, []
    for name, exact in (("exact", True), ("approximate", False)):
        own = torch.tensor(count(np.array_split(x, _RANKS)[rank], exact, dist.group.WORLD))
        dist.all_reduce(own, dist.ReduceOp.MAX)
        counts[name] = Count(*own.tolist())
    dist.destroy_process_group()
    if rank:
        return
    for name, most in counts.items():
        alone = count(x, name == "exact", None).flops
        per_row = (f"{each / size:,.0f}" for each in (most.received, most.graph))
        table.append([name, f"{most.flops:.2e}", f"{most.flops / alone:.0%}", *per_row])
    print(f"Counted for {size:,} x {d}, on the busier of {_RANKS} ranks:\n")
    header = ["Search", "FLOPs", "Of one process's", "Bytes received a row", "Graph bytes a row"]
    harness.print_table(header, table)
    print("Estimated for each rank:\n")
    amounts = [f"{each} (GB)" for each in ("Received", "Own rows", "Basin means", "Graph")]
    harness.print_table(
        ["Search", "Rows", "Ranks", "FLOPs", *amounts],
        (
            [name, *estimate(most, name == "exact", size, d, *each)]
            for name, most in counts.items()
            for each in _SIZES
        ),
    )


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--rows", type=int, default=12_000, help="how many rows to count on")
    options.add_argument("--columns", type=int, default=384)
    args = options.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (folder, args.rows, args.columns), _RANKS)


if __name__ == "__main__":
    main()
