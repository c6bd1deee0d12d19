"""What users do around a fit: other scalings, refits, held-out rows, and unrelated rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

import torchdp
from bench import harness
from bench import quality_sets as sets
from torchdp.scores import ari

Fit = Callable[..., Any]
_MAX_ROWS = 3000  # in the outlier table, where HDBSCAN is the slow part


def lengths(data: Path | None, fit: Fit) -> Iterator[list[Any]]:
    for name, x, y in sets.stored(data, "embeddings"):
        if "dinov2" in name:
            stretched = x * np.random.default_rng(0).uniform(1, 3, (len(x), 1)).astype(np.float32)
            fits = fit(x, metric="cosine"), fit(x), fit(stretched)
            yield [name, *(ari(y, each.labels) for each in fits)]


def refits(data: Path | None, fit: Fit) -> Iterator[list[Any]]:
    """Two fits, each without another tenth of the rows, and a fit on all of them."""
    figures = []
    for name, x, _ in sets.embeddings(data):
        tenth = np.random.default_rng(0).permutation(len(x)) % 10
        first, second, whole = fit(x[tenth != 0]), fit(x[tenth != 1]), fit(x).labels
        shared = first.labels[tenth[tenth != 0] > 1], second.labels[tenth[tenth != 1] > 1]
        predicted, held_out = first.predict(x[tenth == 0]), whole[tenth == 0]
        one_to_one = torchdp.match(first.labels, whole[tenth != 0])
        votes = np.zeros((first.n_clusters, whole.max() + 1))
        np.add.at(votes, (first.labels, whole[tenth != 0]), 1)
        agree = [(ids[predicted] == held_out).mean() for ids in (one_to_one, votes.argmax(1))]
        figures.append([ari(*shared), *agree])
        yield [name, *figures[-1]]
    yield ["mean", *np.mean(figures, axis=0)]


def outliers(data: Path | None, fit: Fit) -> Iterator[list[Any]]:
    """A tenth of the rows come from the other sets of the same model, or point anywhere."""
    import hdbscan

    stored = [(name, sets.unit(x)) for name, x, _ in sets.stored(data, "embeddings")]
    rng, figures = np.random.default_rng(0), []
    for name, x in stored:
        x, model = x[:_MAX_ROWS], name.partition("_")[2]
        count = len(x) // 9
        pool = np.concatenate([z for other, z in stored if other != name and model in other])
        strangers = {
            "other sets": pool[rng.permutation(len(pool))[:count]],
            "random": sets.unit(rng.standard_normal((count, x.shape[1]))),
        }
        for kind, rows in strangers.items():
            mixed, is_stranger = np.concatenate([x, rows]), np.arange(len(x) + count) >= len(x)
            ours, near = fit(mixed, noise=True), mixed.astype(np.float64)
            table = np.sqrt(np.maximum(2 - 2 * near @ near.T, 0)) * (1 - np.eye(len(near)))
            glosh = hdbscan.HDBSCAN(15, metric="precomputed").fit(table).outlier_scores_
            scores = ours.outlier_scores, np.nan_to_num(glosh)
            marked = (ours.labels[rows] < 0 for rows in (is_stranger, ~is_stranger))
            figures.append(
                [*(roc_auc_score(is_stranger, s) for s in scores), *map(np.mean, marked)]
            )
            yield [f"{name}, {kind}", *figures[-1]]
    yield ["mean", *np.mean(figures, axis=0)]


TABLES = {
    "lengths": (lengths, ["ARI", "Cosine", "As stored", "Lengths varied threefold"]),
    "refits": (refits, ["Set", "ARI of two fits", "predict, one to one", "predict, by majority"]),
    "outliers": (outliers, ["Set", "AUROC", "GLOSH's", "Strangers marked", "Others marked"]),
}


def main() -> None:
    args = harness.parse(harness.parser(__doc__), TABLES)
    for name in args.tables:
        rows, header = TABLES[name]
        harness.print_table(header, rows(args.data, partial(torchdp.stclu, device=args.device)))


if __name__ == "__main__":
    main()
