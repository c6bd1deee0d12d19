"""Choose each constant of the graph route with one source set left out.

For each source set in turn, the value that does best on the other sources is scored on the one
left out. The embeddings come with their subsamples, and their neighbors are searched once.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import torchdp
from bench import harness
from bench import quality_sets as sets
from torchdp.methods.stclu.call import with_config
from torchdp.methods.stclu.config import DEFAULT, Config
from torchdp.scores import ari

MANY_DIMENSIONS = {
    "modularity_neighbors": (5, 10, 20),
    "candidates": (1, 8),
    "size_power": (0.5, 0.65, 0.8),
    "edge_power": (0.0, 0.15, 0.3),
    "ascent_neighbors": (2, 4),
    "mean_rounds": (0, 2, 3, 5),
    "vote_rounds": (3, 8),
    "loose_copies": (0.4, 0.55, 0.65),
    "island_errors": (1, 2, 3),
}
FEW_DIMENSIONS = {
    "basin_width": (0.05, 0.1, 0.2),
    "mixture_gain": (0.06, 0.12, 0.24),
    "outward_agreement": (0.5, 0.7, 0.9),
}
CANDIDATES = MANY_DIMENSIONS | FEW_DIMENSIONS


def sweep(cases: list[sets.Case], names: list[str], lists: list[Any]) -> Iterator[list[Any]]:
    sources = np.array([case.name.partition(":")[0] for case in cases])
    whole = np.array([":" not in case.name for case in cases])

    def run(config: Config) -> np.ndarray:
        fits = (with_config(case.x, config, neighbors=near) for case, near in zip(cases, lists))
        return np.array([ari(y[y >= 0], fit.labels[y >= 0]) for (_, _, y), fit in zip(cases, fits)])

    shipped = run(DEFAULT)
    for name in names:
        values, current = CANDIDATES[name], getattr(DEFAULT, name)
        table = np.array(
            [shipped if v == current else run(replace(DEFAULT, **{name: v})) for v in values]
        )
        held_out, votes = np.empty(len(cases)), np.zeros(len(values), int)
        for source in np.unique(sources):
            pick = table[:, sources != source].mean(1).argmax()
            held_out[sources == source] = table[pick, sources == source]
            votes[pick] += 1
        parts = [part for part in (whole, ~whole) if part.any()]
        each = zip(values, table, votes)
        cells = "; ".join(f"{value}: {_means(row, parts)}, {won}" for value, row, won in each)
        yield [name, current, cells, _means(held_out, parts)]


def _means(scores: np.ndarray, parts: list[np.ndarray]) -> str:
    return " / ".join(f"{scores[part].mean():.3f}" for part in parts)


def main() -> None:
    args = harness.parse(harness.parser(__doc__), CANDIDATES)
    header = ["Shipped", "Value: ARI, folds won", "Left out"]
    if names := [name for name in args.tables if name in MANY_DIMENSIONS]:
        cases = [*sets.embeddings(args.data), *sets.subsamples(args.data)]
        lists = [torchdp.knn(case.x, 30) for case in cases]
        harness.print_table(["Embeddings / subsamples", *header], sweep(cases, names, lists))
    if names := [name for name in args.tables if name in FEW_DIMENSIONS]:
        cases = list(sets.stored(args.data, "lowdim"))
        harness.print_table(["lowdim", *header], sweep(cases, names, [None] * len(cases)))


if __name__ == "__main__":
    main()
