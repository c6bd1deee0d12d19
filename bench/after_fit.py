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


def fading(k: int, size: int, d: int, spread: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A stream of `k` classes. All but three start late, one by one, and at a rising rate."""
    (x, y), rng = sets.classes(np.full(k, size), d, spread, seed), np.random.default_rng(seed)
    start, draws = np.r_[0, 0, 0, np.linspace(0.2, 0.6, k - 3)][y], rng.random(len(y))
    order = np.where(y < 3, draws, start + (1 - start) * draws**0.5).argsort()
    return x[order], y[order]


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


def fade(data: Path | None, fit: Fit) -> Table:
    """Five of eight topics fade in. A fit of 100 rows, and then batches of 50."""
    for spread in 1, 1.5:
        for seed in range(5):
            x, y = fading(8, 300, 128, spread, seed)
            result, model = fit(x[:100]), STClu(**fit.keywords).partial_fit(x[:100])
            for part in np.split(x[100:], 46):
                result, model = result.update(part), model.partial_fit(part)
            scores = (ari(y, each.labels) for each in (result, model.result_, fit(x)))
            yield [f"{spread}, {seed}", result.n_clusters, *scores]


def partial_fit(data: Path | None, fit: Fit) -> Table:
    """`STClu.partial_fit` by 200 rows, up to 5,000: after 10, 20 or 50 rows, and class by class.

    The last column is the ARI of the labels as each batch got them, after 1,000 rows.
    """
    for name, x, y, _ in shuffled(data):
        x, y = x[:5000], y[:5000]
        steps, by_class = np.arange(len(x)), y.argsort(kind="stable")
        row: list[Any] = [name, ari(y, fit(x).labels)]
        for first, order in (10, steps), (20, steps), (50, steps), (50, by_class), (1000, steps):
            model = STClu(**fit.keywords)
            batches = np.split(order, range(first, len(x), 200))
            given = np.concatenate([model.partial_fit(x[rows]).labels_ for rows in batches])
            row.append(ari(y[order], given if first == 1000 else model.result_.labels))
        yield row


def edits(data: Path | None, fit: Fit) -> Table:
    """Times as shares of a fit's. The split is that of the largest cluster."""
    for name, x, _ in sets.embeddings(data):
        result, seconds = harness.timed(partial(fit, x), 1)
        calls = partial(result.merge, [0, 1]), partial(result.split, result.sizes.argmax())
        yield [name, *(harness.timed(call, 1)[1] / seconds for call in (*calls, result.stability))]


def stability(data: Path | None, fit: Fit) -> Table:
    """Each cluster's stability beside its Jaccard overlap with a class, and the rows' likewise."""
    pooled = []
    for name, x, y in sets.embeddings(data):
        result = fit(x)
        found, table = result.stability(), np.zeros((result.n_clusters, y.max() + 1))
        np.add.at(table, (result.labels, y), 1)
        overlap = (table / (table.sum(1, keepdims=True) + table.sum(0) - table)).max(1)
        pooled.append((found.clusters, overlap, found.rows, table.argmax(1)[result.labels] == y))
        yield [name, *_ranking(*pooled[-1])]
    yield ["all", *_ranking(*map(np.concatenate, zip(*pooled)))]


def _ranking(clusters: Any, overlap: Any, rows: Any, right: Any) -> list[Any]:
    bands = overlap[clusters >= 0.8], overlap[clusters < 0.5], right[rows == 1], right[rows <= 0.5]
    means = (float(each.mean()) if len(each) else "" for each in bands)
    return [len(clusters), float(spearmanr(clusters, overlap)[0]), *means]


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
    "fade": (fade, ["Spread, seed", "Clusters", "update", "partial_fit", "One fit"]),
    "partial_fit": (
        partial_fit,
        ["Set", "One fit", "From 10", "From 20", "From 50", "Class by class", "As given"],
    ),
    "edits": (edits, ["Set", "merge", "split", "stability"]),
    "stability": (
        stability,
        ["Set", "k", "Spearman", "Overlap from 0.8", "Below 0.5", "Rows right at 1", "Up to 0.5"],
    ),
    "cost": (cost, ["Rows", "Like the fitted rows", "A new topic"]),
    "sample": (sample, ["Set", "Classes met", "At random", "Distance to a pick, over random's"]),
}


def main() -> None:
    args = harness.parse(harness.parser(__doc__), TABLES)
    for name in args.tables:
        rows, header = TABLES[name]
        found = rows(args.data, partial(torchdp.stclu, device=args.device))
        harness.print_table(header, found if name in ("cost", "stability") else with_mean(found))


if __name__ == "__main__":
    main()
