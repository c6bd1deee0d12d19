"""The speed and memory of the whole `stclu` call, and what it costs on the simulated device."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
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


def simulated(device: str, sizes: tuple[int, ...] = (20_000, 100_000)) -> Iterator[list[Any]]:
    if device != "cpu":  # the simulated device cannot share a process with a real one
        return
    from tests import simdevice

    def cost_of(call: Callable[[], Any]) -> Any:
        with simdevice.measure() as cost:
            call()
        return np.array([
            cost.ops, cost.syncs + cost.uploads, cost.bytes_to_host + cost.bytes_to_device,
            cost.half_flops, cost.device_flops, cost.peak_bytes,
        ])  # fmt: skip

    def row(name: str, x: torch.Tensor, counts: np.ndarray) -> list[Any]:
        ops, waits, traffic, half, flops, peak = counts.tolist()
        return [f"{name}, {len(x):,}", ops, waits, traffic // len(x), half / flops, peak >> 20]

    for n in sizes:
        x = torch.from_numpy(embeddings(n)[0]).to("sim")
        yield row("stclu", x, cost_of(partial(torchdp.stclu, x)))
        yield row("knn", x, cost_of(partial(torchdp.knn, x, K, exact=None)))
    x = x[:100_000]
    one, five = (
        cost_of(partial(torchdp.kmeans, x, 256, init=x[:256], max_iter=steps)) for steps in (1, 5)
    )
    yield row("a kmeans step", x, np.append((five - one)[:-1] // 4, five[-1]))


TABLES = {
    "memory": (exact_memory, ["100,000 x 384, exact", "Seconds", "GiB beyond the input", "ARI"]),
    "searches": (beside_searches, ["20,000 x 384", "Seconds", "stclu's ratio"]),
    "pydpc": (beside_pydpc, ["10,000 x 2", "Seconds", "Speed-up", "ARI"]),
    "simulated": (
        simulated,
        ["Rows x 384", "Operations", "Syncs and uploads", "Host bytes a row", "In 16 bits", "MiB"],
    ),
}


def main() -> None:
    args = harness.parse(harness.parser(__doc__), TABLES)
    for name in args.tables:
        rows, header = TABLES[name]
        harness.print_table(header, rows(args.device))


if __name__ == "__main__":
    main()
