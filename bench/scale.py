"""The default `stclu` beside EVoC at every size, and approximate against exact search."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torchdp
from bench import harness, peers, quality_sets
from bench.quality_sets import Case
from bench.synthetic import embeddings
from torchdp.scores import ari

#: Real rows, as a set and how many of its first rows.
REAL = ("bbc", 300), ("bbc", 2225), ("agnews", 8000), ("stackoverflow", 20_000)
NARROW = 32


def real_cases(data: Path | None) -> Iterator[Case]:
    sets = {case.name: case for case in quality_sets.embeddings(data)}
    for name, n in REAL:
        yield Case(name, sets[name].x[:n], sets[name].y[:n])


def beside_evoc(cases: Iterable[Case], device: str, repeats: int) -> Iterator[list[Any]]:
    """Both warm, one after the other. EVoC's time leaves out the labelling of its noise rows."""
    from evoc import EVoC

    torchdp.stclu(embeddings(3000)[0], device=device)
    EVoC().fit_predict(embeddings(3000)[0])
    for name, x, y in cases:
        # Runs in turns would slow each other: a thread pool spins for a while after its work.
        ours = partial(harness.timed, partial(torchdp.stclu, x, device=device), repeats)
        (fit, seconds), peak = harness.peak_memory(ours, device)
        labels, peer_seconds = harness.timed(partial(EVoC().fit_predict, x), repeats)
        times = seconds, peer_seconds
        scores = ari(y, fit.labels), ari(y, peers.without_noise(x, labels))
        yield [
            f"{len(x):,}, {name}",
            *times,
            times[0] / times[1],
            *scores,
            peak / 2**30,
            fit.recall,
        ]


def alone(sizes: Iterable[int], device: str) -> Iterator[list[Any]]:
    """Narrow rows, so that tens of millions fit a host's memory."""
    for n in sizes:
        x, y = embeddings(n, NARROW)
        ours = partial(harness.timed, partial(torchdp.stclu, x, device=device), 1)
        (fit, seconds), peak = harness.peak_memory(ours, device)
        yield [f"{n:,}", seconds, ari(y, fit.labels), peak / 2**30, fit.recall]


def approximate(data: Path | None, device: str) -> Iterator[list[Any]]:
    figures = []
    for name, x, y in quality_sets.embeddings(data):
        exact, rough = (torchdp.stclu(x, exact=each, device=device) for each in (True, False))
        other = torchdp.stclu(x, exact=False, random_state=1, device=device)
        pairs = (y, exact.labels), (y, rough.labels), (other.labels, rough.labels)
        figures.append([rough.recall, *(ari(*pair) for pair in pairs)])
        yield [name, *figures[-1]]
    yield ["mean", *np.mean(np.array(figures, float), axis=0)]


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--rows", nargs="+", type=int, default=[100_000, 1_000_000])
    args = harness.parse(options, ["real", "generated", "alone", "approximate"])
    header = ["Rows", "Seconds", "EVoC", "Ratio", "ARI", "EVoC", "GiB beyond the input", "Recall"]
    if "real" in args.tables:
        harness.print_table(header, beside_evoc(real_cases(args.data), args.device, 9))
    if "generated" in args.tables:
        cases = (Case("generated", *embeddings(n)) for n in args.rows)
        harness.print_table(header, beside_evoc(cases, args.device, 1))
    if "alone" in args.tables:
        header = [f"Rows x {NARROW}", "Seconds", "ARI", "GiB beyond the input", "Recall"]
        harness.print_table(header, alone(args.rows, args.device))
    if "approximate" in args.tables:
        header = ["Set", "Recall", "ARI, exact", "ARI, approximate", "Between two seeds"]
        harness.print_table(header, approximate(args.data, args.device))


if __name__ == "__main__":
    main()
