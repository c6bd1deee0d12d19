"""The speed and memory of the whole `stclu` call, and what it costs on the simulated device."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

import torchdp
from bench import harness
from bench.dpc import blobs
from bench.neighbors import PEERS, K
from bench.synthetic import embeddings
from torchdp.scores import ari


def beside_searches(device: str) -> Iterator[list[Any]]:
    x, y = embeddings(20_000)
    torchdp.stclu(x[:2000], device=device)
    fit, ours = harness.timed(partial(torchdp.stclu, x, device=device), 3)
    yield [f"stclu (ARI {ari(y, fit.labels):.3f})", ours, 1.0]
    for name, search in PEERS.items():
        _, seconds = harness.timed(partial(search, x, K))
        yield [f"{name}, search alone", seconds, ours / seconds]


def beside_pydpc(device: str) -> Iterator[list[Any]]:
    import pydpc

    x, y = blobs(10_000)

    def peer() -> Any:
        fit = pydpc.Cluster(x, autoplot=False)
        fit.assign(fit.density.mean(), 4.0)
        return fit.membership

    labels, theirs = harness.timed(peer)
    yield ["pydpc", theirs, 1.0, ari(y, labels)]
    for selection in ("auto", "outward"):
        fit, ours = harness.timed(partial(torchdp.stclu, x, selection=selection, device=device), 5)
        yield [f"stclu, {selection}", ours, theirs / ours, ari(y, fit.labels)]


def exact_memory(device: str) -> Iterator[list[Any]]:
    x, y = embeddings(100_000)
    call = partial(harness.timed, partial(torchdp.stclu, x, exact=True, device=device))
    (fit, seconds), peak = harness.peak_memory(call, device)
    yield ["stclu", seconds, peak / 2**30, ari(y, fit.labels)]


def simulated(device: str) -> Iterator[list[Any]]:
    if device != "cpu":  # the simulated device cannot share a process with a real one
        return
    from tests import simdevice

    x = torch.from_numpy(embeddings(20_000)[0]).to("sim")
    with simdevice.measure() as cost:
        torchdp.stclu(x)
    yield [cost.ops, cost.syncs, cost.host_flops, cost.peak_bytes >> 20, cost.bytes_to_host >> 20]


TABLES = {
    "memory": (exact_memory, ["100,000 x 384, exact", "Seconds", "GiB beyond the input", "ARI"]),
    "searches": (beside_searches, ["20,000 x 384", "Seconds", "stclu's ratio"]),
    "pydpc": (beside_pydpc, ["10,000 x 2", "Seconds", "Speed-up", "ARI"]),
    "simulated": (simulated, ["Operations", "Syncs", "Host FLOPs", "Peak MiB", "MiB to the host"]),
}


def main() -> None:
    args = harness.parse(harness.parser(__doc__), TABLES)
    for name in args.tables:
        rows, header = TABLES[name]
        harness.print_table(header, rows(args.device))


if __name__ == "__main__":
    main()
