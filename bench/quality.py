"""The quality of `stclu` beside its peers: clusters found, ARI, AMI and seconds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

import torchdp
from bench import harness
from bench import quality_sets as sets
from bench.peers import PEERS
from torchdp.scores import ami, ari

Method = Callable[[np.ndarray, int], np.ndarray]

OURS = ("torchdp", "torchdp-k")
#: The sets of each table, and the methods that it runs unless --methods says otherwise.
TABLES: dict[str, tuple[Callable[..., Iterable[sets.Case]], tuple[str, ...]]] = {
    "embeddings": (sets.embeddings, (*OURS, *PEERS)),
    "trained": (sets.trained, (*OURS, "evoc", "leiden", "kmeans")),
    "retrained": (partial(sets.trained, seed=7), OURS),
    "features": (partial(sets.stored, folder="features"), ("torchdp", "evoc", "leiden", "kmeans")),
    "subsamples": (sets.subsamples, (*OURS, "evoc", "leiden", "kmeans")),
    "redrawn": (partial(sets.subsamples, seed=7), ("torchdp", "evoc", "leiden", "kmeans")),
    "overlapping": (sets.overlapping, ("torchdp", "evoc", "leiden", "kmeans")),
    "identities": (sets.identities, ("torchdp", "kmeans")),
    "umap": (sets.after_umap, ("torchdp",)),
    "lowdim": (partial(sets.stored, folder="lowdim"), ("torchdp", "hdbscan", "leiden", "kmeans")),
    "papers": (partial(sets.stored, folder="papers"), ("torchdp", "hdbscan", "leiden", "kmeans")),
    "clouds": (sets.clouds, ("torchdp",)),
    "separated": (sets.separated, ("torchdp",)),
}


def compare(cases: Iterable[sets.Case], methods: dict[str, Method]) -> Iterator[list[Any]]:
    """Yield a row for each case, then the means of each kind of change and of all.

    Rows labelled noise are not scored.
    """
    kinds: list[str] = []
    figures: list[list[tuple[float, ...]]] = []
    for case in cases:
        k, scored = len(np.unique(case.y[case.y >= 0])), case.y >= 0
        cells: list[Any] = [case.name, k]
        kinds.append(case.name.partition(":")[2])
        figures.append([])
        for method in methods.values():
            labels, seconds = harness.timed(partial(method, case.x, k))
            pair, found = (case.y[scored], labels[scored]), len(np.unique(labels))
            figures[-1].append((ari(*pair), ami(*pair), seconds, found == k))
            cells.append("{}, {:.3f}, {:.3f}, {:.1f} s".format(found, *figures[-1][-1][:3]))
        yield cells
    summary, table = "{3:.0%} true k, {0:.3f}, {1:.3f}, {2:.1f} s", np.array(figures)
    for kind in dict.fromkeys([*filter(None, kinds), ""]):
        some = table[np.array(kinds) == kind] if kind else table
        yield [f"mean {kind}", "", *(summary.format(*each) for each in some.mean(0))]
    if tuple(methods)[:2] == OURS:
        collapsed = np.sum(table[:, 0, 0] < 0.6 * table[:, 1, 0])
        yield ["under 0.6 of torchdp-k", "", collapsed, *[""] * (len(methods) - 1)]


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--methods", nargs="+", choices=[*OURS, *PEERS])
    args = harness.parse(options, TABLES)
    methods: dict[str, Method] = {
        "torchdp": lambda x, k: torchdp.stclu(x, device=args.device).labels,
        "torchdp-k": lambda x, k: torchdp.stclu(x, n_clusters=k, device=args.device).labels,
        **PEERS,
    }
    print("Each cell: clusters, ARI, AMI, time.\n")
    for table in args.tables:
        cases, usual = TABLES[table]
        chosen = {name: methods[name] for name in args.methods or usual}
        harness.print_table([table, "k", *chosen], compare(cases(args.data), chosen))


if __name__ == "__main__":
    main()
