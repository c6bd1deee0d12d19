"""Choose each constant of the graph route with one source set left out.

For each source set in turn, the value that does best on the other sources and their subsamples is
scored on the one left out. The neighbors are searched once.
"""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

import torchdp
from bench import harness
from bench import quality_sets as sets
from torchdp.scores import ari

CANDIDATES = {
    "levels._JUDGES": (5, 10, 20),
    "landscape._CONTENDERS": (1, 8),
    "linkage._SIZE_POWER": (0.3, 0.5, 0.7),
    "linkage._TIE_POWER": (0.0, 0.15, 0.3),
    "hierarchy._CLIMB": (2, 4),
    "polish._MEAN_ROUNDS": (0, 2, 5),
    "polish._VOTE_ROUNDS": (3, 8),
}


def sweep(cases: list[sets.Case], names: list[str]) -> Iterator[list[Any]]:
    lists = [torchdp.knn(case.x, 30) for case in cases]
    sources = np.array([case.name.partition(":")[0] for case in cases])
    whole = np.array([":" not in case.name for case in cases])

    def run() -> np.ndarray:
        fits = (torchdp.stclu(case.x, neighbors=near) for case, near in zip(cases, lists))
        return np.array([ari(case.y, fit.labels) for case, fit in zip(cases, fits)])

    shipped = run()
    for name in names:
        home, _, constant = name.partition(".")
        module, values = importlib.import_module(f"torchdp.peaks.{home}"), CANDIDATES[name]
        current, table = getattr(module, constant), np.empty((len(values), len(cases)))
        for at, value in enumerate(values):
            with mock.patch.object(module, constant, value):
                table[at] = shipped if value == current else run()
        held_out, votes = np.empty(len(cases)), np.zeros(len(values), int)
        for source in np.unique(sources):
            pick = table[:, sources != source].mean(1).argmax()
            held_out[sources == source] = table[pick, sources == source]
            votes[pick] += 1
        each = zip(values, table[:, whole].mean(1), table[:, ~whole].mean(1), votes)
        cells = "; ".join("{}: {:.3f}, {:.3f}, {}".format(*cell) for cell in each)
        yield [name, current, cells, held_out[whole].mean(), held_out[~whole].mean()]


def main() -> None:
    args = harness.parse(harness.parser(__doc__), CANDIDATES)
    cases = [*sets.embeddings(args.data), *sets.subsamples(args.data)]
    header = [
        "Constant",
        "Shipped",
        "Value: ARI, on subsamples, folds won",
        "Left out",
        "Subsamples",
    ]
    harness.print_table(header, sweep(cases, args.tables))


if __name__ == "__main__":
    main()
