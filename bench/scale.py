"""The default `stclu` on many rows beside EVoC, and approximate against exact search."""

from __future__ import annotations

import cProfile
import pstats
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torchdp
from bench import harness, peers, quality_sets
from bench.synthetic import embeddings
from torchdp.scores import ari

#: The functions whose work runs on the device. All other time is the host's.
DEVICE_STAGES = {
    *("read_items", "make_space", "distinct_rows", "is_flat", "find_neighbors", "nearest_denser"),
    *("_shared_on_host", "_shared_on_device", "_centroids"),
    *("moments", "nearest_means", "gram", "silhouettes", "margins"),
}


def ours(sizes: list[int], device: str) -> Iterator[list[Any]]:
    torchdp.stclu(embeddings(3000)[0], exact=False, device=device)
    for n in sizes:
        yield [f"{n:,}", *profiled(*embeddings(n), device)]


def profiled(x: np.ndarray, y: np.ndarray, device: str) -> list[Any]:
    profile = cProfile.Profile()
    call = partial(harness.timed, partial(profile.runcall, torchdp.stclu, x, device=device))
    (fit, seconds), peak = harness.peak_memory(call, device)
    spent = pstats.Stats(profile).get_stats_profile().func_profiles
    host = 1 - sum(spent[name].cumtime for name in DEVICE_STAGES if name in spent) / seconds
    return [
        y.max() + 1,
        fit.n_clusters,
        ari(y, fit.labels),
        seconds,
        peak / 2**30,
        fit.recall,
        host,
    ]


def evoc(sizes: list[int]) -> Iterator[list[Any]]:
    """Warm, and without the time that labelling its noise rows takes."""
    from evoc import EVoC

    EVoC().fit_predict(embeddings(3000)[0])
    for n in sizes:
        x, y = embeddings(n)
        labels, seconds = harness.timed(partial(EVoC().fit_predict, x))
        labels = peers.without_noise(x, labels)
        yield [f"{n:,}", y.max() + 1, labels.max() + 1, ari(y, labels), seconds]


def approximate(data: Path | None, device: str) -> Iterator[list[Any]]:
    figures = []
    for name, x, y in quality_sets.embeddings(data):
        exact, rough = (torchdp.stclu(x, exact=each, device=device) for each in (True, False))
        figures.append([rough.recall, ari(y, exact.labels), ari(y, rough.labels)])
        yield [name, *figures[-1]]
    yield ["mean", *np.mean(np.array(figures, float), axis=0)]


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--rows", nargs="+", type=int, default=[100_000, 1_000_000])
    args = harness.parse(options, ["torchdp", "evoc", "approximate"])
    header = ["k", "Found", "ARI", "Seconds"]
    if "torchdp" in args.tables:
        more = ["GiB beyond the input", "Recall", "Host's share"]
        harness.print_table(["torchdp", *header, *more], ours(args.rows, args.device))
    if "evoc" in args.tables:
        harness.print_table(["EVoC", *header], evoc(args.rows))
    if "approximate" in args.tables:
        header = ["Set", "Recall", "ARI, exact", "ARI, approximate"]
        harness.print_table(header, approximate(args.data, args.device))


if __name__ == "__main__":
    main()
