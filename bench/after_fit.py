"""What follows a fit of `stclu`: its tree, edits, stability, updates with new rows, and samples."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import spearmanr

import torchdp
from bench import harness
from bench import quality_sets as sets
from bench.synthetic import embeddings
from torchdp.estimators import STClu
from torchdp.scores import ari

Fit = partial[Any]
Table = Iterator[list[Any]]


def shuffled(data: Path | None) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Each set in a random order, with a mask of the rows in a fifth of its classes."""
    for name, x, y in sets.embeddings(data):
        rng, k = np.random.default_rng(0), y.max() + 1
        order = rng.permutation(len(x))
        yield name, x[order], y[order], np.isin(y[order], rng.permutation(k)[: round(k / 5)])


def with_mean(rows: Table) -> Table:
    seen = []
    for row in rows:
        seen.append(row)
        yield row
    columns = list(zip(*seen))[1:]
    yield ["mean", *(np.mean(each) if isinstance(each[0], float) else "" for each in columns)]


def tree(data: Path | None, fit: Fit) -> Table:
    """The level nearest the true number of clusters, beside `cut` at that level's number."""
    for name, x, y in sets.embeddings(data):
        result = fit(x)
        levels = result.tree().labels
        counts = levels.max(1) + 1
        at = np.abs(np.log(counts / (y.max() + 1))).argmin()
        shown = ", ".join(map(str, counts))
        yield [name, shown, counts[at], ari(y, levels[at]), ari(y, result.cut(counts[at]).labels)]


def topics(data: Path | None, fit: Fit) -> Table:
    """One update with all rows of the held-out classes, and three tenths of the others."""
    for name, x, y, held in shuffled(data):
        new = held | (np.arange(len(x)) % 10 < 3)
        first = fit(x[~new])
        result = first.update(x[new])
        apart = result.labels[len(first.labels) :] >= first.n_clusters
        scores = ari(np.r_[y[~new], y[new]], result.labels), ari(y, fit(x).labels)
        added = f"{result.n_clusters - first.n_clusters} for {len(set(y[held]))}"
        yield [name, apart[held[new]].mean(), apart[~held[new]].mean(), added, *scores]


def stream(data: Path | None, fit: Fit) -> Table:
    """Ten updates: after half of the rows, the same with held-out classes, and after an 11th."""
    for name, x, y, held in shuffled(data):
        steps = np.arange(len(x))
        row: list[Any] = [name, ari(y, fit(x).labels)]
        for old in (steps % 2 == 0, (steps % 2 == 0) & ~held, steps % 11 == 0):
            result = fit(x[old])
            for part in np.array_split(x[~old], 10):
                result = result.update(part)
            row.append(ari(np.r_[y[old], y[~old]], result.labels))
        yield row


def partial_fit(data: Path | None, fit: Fit) -> Table:
    """`STClu.partial_fit` in 20 batches: after 10 rows, after 50, and class by class."""
    for name, x, y, _ in shuffled(data):
        row: list[Any] = [name, ari(y, fit(x).labels)]
        for first, order in (10, np.arange(len(x))), (50, np.arange(len(x))), (50, y.argsort()):
            model = STClu(**fit.keywords).partial_fit(x[order[:first]])
            for rows in np.array_split(order[first:], 20):
                model.partial_fit(x[rows])
            row.append(ari(y[order], model.result_.labels))
        yield row


def edits(data: Path | None, fit: Fit) -> Table:
    """Stability beside the clusters' overlap with a class, and times as shares of a fit's."""
    for name, x, y in sets.embeddings(data):
        result, seconds = harness.timed(partial(fit, x), 1)
        calls = (
            result.stability,
            partial(result.merge, [0, 1]),
            partial(result.split, result.sizes.argmax()),
        )
        (found, *_), times = zip(*(harness.timed(call, 1) for call in calls))
        table = np.zeros((result.n_clusters, y.max() + 1))
        np.add.at(table, (result.labels, y), 1)
        overlap = (table / (table.sum(1, keepdims=True) + table.sum(0) - table)).max(1)
        steady = found.clusters >= np.median(found.clusters)
        halves = overlap[steady].mean(), overlap[~steady].mean()
        rank = float(spearmanr(found.clusters, overlap)[0])
        yield [name, result.n_clusters, rank, *halves, *(each / seconds for each in times)]


def cost(data: Path | None, fit: Fit) -> Table:
    """An update of 1% as a share of a fit's time: rows like the fitted ones, then a new topic."""
    for n in (2000, 20_000, 100_000):
        x = embeddings(n + n // 100)[0]
        result, seconds = harness.timed(partial(fit, x[:n]), 1 if n > 20_000 else 3)
        topic = sets.classes(np.array([n // 100]), x.shape[1], 1, seed=1)[0]
        updates = (harness.timed(partial(result.update, new), 3)[1] for new in (x[n:], topic))
        yield [f"{n:,}", *(each / seconds for each in updates)]


def sample(data: Path | None, fit: Fit) -> Table:
    """Five rows a cluster, beside as many at random: classes met, and the mean way to a pick."""
    for name, x, y in sets.embeddings(data):
        result = fit(x)
        ours = result.sample(5 * result.n_clusters)
        picks = ours, np.random.default_rng(0).permutation(len(x))[: len(ours)]
        rows = torch.from_numpy(x)
        ways = [float(torch.cdist(rows, rows[each]).amin(1).mean()) for each in picks]
        yield [name, *(len(set(y[each])) / len(set(y)) for each in picks), ways[0] / ways[1]]


TABLES = {
    "tree": (tree, ["Set", "Levels", "Nearest", "ARI", "ARI of cut"]),
    "topics": (topics, ["Set", "Held out, in new clusters", "Others", "Added", "ARI", "One fit"]),
    "stream": (stream, ["Set", "One fit", "From half", "With new topics", "From an 11th"]),
    "partial_fit": (partial_fit, ["Set", "One fit", "From 10", "From 50", "Class by class"]),
    "edits": (
        edits,
        ["Set", "k", "Spearman", "Steadier half", "Other half", "stability", "merge", "split"],
    ),
    "cost": (cost, ["Rows", "Like the fitted rows", "A new topic"]),
    "sample": (sample, ["Set", "Classes met", "At random", "Distance to a pick, over random's"]),
}


def main() -> None:
    args = harness.parse(harness.parser(__doc__), TABLES)
    for name in args.tables:
        rows, header = TABLES[name]
        found = rows(args.data, partial(torchdp.stclu, device=args.device))
        harness.print_table(header, found if name == "cost" else with_mean(found))


if __name__ == "__main__":
    main()
