"""What `stclu` makes of data as it comes: near-copies, hubs, small groups and few rows."""

from __future__ import annotations

import argparse
import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import torchdp
from bench import hard_sets, harness, quality_sets
from bench import messy_sets as sets
from bench.synthetic import embeddings
from torchdp.methods.stclu.config import DEFAULT
from torchdp.scores import ari

_EXACT_ROWS = 30_000


def labels_of(x: np.ndarray, args: argparse.Namespace) -> np.ndarray:
    return np.asarray(torchdp.stclu(x, device=args.device).labels)


def disturbed(args: argparse.Namespace) -> Iterator[list[Any]]:
    """The loss of ARI on the original rows, against the clean fit."""
    cases = [
        (name, x[: args.rows], y[: args.rows]) for name, x, y in quality_sets.embeddings(args.data)
    ]
    clean, table = [ari(y, labels_of(x, args)) for _, x, y in cases], []
    for kind, disturb in sets.DISTURBANCES.items():
        fits = (labels_of(disturb(x, np.random.default_rng(0)), args) for _, x, _ in cases)
        losses = np.subtract(clean, [ari(y, fit[: len(y)]) for (*_, y), fit in zip(cases, fits)])
        table.append(losses)
        yield [kind, losses.mean(), losses.max(), cases[losses.argmax()][0]]
    yield ["all", np.mean(table), np.max(table), ""]


def views(args: argparse.Namespace) -> Iterator[list[Any]]:
    """Five noisy views of each row of the largest set, and not the rows themselves."""
    _, x, y = max(quality_sets.embeddings(args.data), key=lambda case: len(case.x))
    for step in (0.2, 0.5):
        rows = sets.moved(np.repeat(x, 5, 0), step * sets.neighbor_distance(x), _rng(0))
        fit = torchdp.stclu(rows, device=args.device)
        counts = [level.n_clusters for level in fit.levels]
        yield [f"{len(x):,} x 5, {step}", fit.n_clusters, ari(y.repeat(5), fit.labels), counts]
    rng, own = _rng(0), np.arange(4000).repeat(5)
    mixed = 0.75 * x[own] + 0.25 * x[rng.integers(len(x), size=len(own))]
    rows = quality_sets.unit(mixed + 0.02 * rng.standard_normal(mixed.shape))
    fit = torchdp.stclu(rows, device=args.device)
    counts = [level.n_clusters for level in fit.levels]
    yield ["4,000 x 5, mixed with any other", fit.n_clusters, ari(y[own], fit.labels), counts]


def share_right(draw: Callable[..., sets.Labelled], seeds: int, args: argparse.Namespace) -> float:
    """The share of draws in which the scored rows get as many clusters as classes, and those."""
    right = 0
    for seed in range(seeds):
        x, y = draw(_rng(seed))
        labels = labels_of(x, args)[y >= 0]
        right += len(np.unique(labels)) == y.max() + 1 and ari(y[y >= 0], labels) > 0.8
    return right / seeds


def inputs(args: argparse.Namespace) -> Iterator[list[Any]]:
    for name, draw in sets.INPUTS.items():
        yield [name, share_right(draw, 10, args)]


def kinds(args: argparse.Namespace) -> Iterator[list[Any]]:
    """The share of five draws that is right, at each size and at half and twice the columns."""
    for name, (draw, options) in hard_sets.KINDS.items():
        d, shares = inspect.signature(draw).parameters["d"].default, []
        for scale, width in (1, d), (0.5, d), (2, d), (1, max(d // 2, 3)), (1, 2 * d):
            draws = (draw(_rng(seed), scale, d=width) for seed in range(5))
            fits = ((y, torchdp.stclu(x, device=args.device, **options)) for x, y in draws)
            shares.append(np.mean([_has_classes(y, fit) for y, fit in fits]))
        yield [name, *shares]


def _has_classes(y: np.ndarray, fit: Any) -> bool:
    return hard_sets.is_right(y, np.asarray(fit.labels))


def small_groups(args: argparse.Namespace) -> Iterator[list[Any]]:
    for sizes in (2500, 5), (2500, 5, 5, 5, 12, 40), (1500, 1000, 500, 5):
        draws = (partial(sets.small_beside_large, d=d, sizes=sizes) for d in (2, 3, 8, 64, 768))
        yield [sizes, *(share_right(draw, 10, args) for draw in draws)]


def few_rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    for d, spread in (16, 0.3), (192, 0.3), (192, 0.7), (192, 1.0):
        draws = (partial(sets.speakers, n=n, d=d, spread=spread) for n in (4, 8, 16, 40, 120, 400))
        yield [f"{d} columns, {spread}", *(share_right(draw, 50, args) for draw in draws)]


def continuity(args: argparse.Namespace) -> Iterator[list[Any]]:
    """The ARI between the fits before and after a change that is too small to matter."""
    cases = [*quality_sets.embeddings(args.data), *quality_sets.stored(args.data, "lowdim")]
    clean = [labels_of(x, args) for _, x, _ in cases]
    for name, nudge in sets.NUDGES.items():
        same = [ari(a, labels_of(nudge(x, _rng(0)), args)) for a, (_, x, _) in zip(clean, cases)]
        yield [name, np.mean(same), np.min(same)]
    most = DEFAULT.refined_rows
    for n in _EXACT_ROWS, 3 * most // DEFAULT.candidates, most:
        draws = (embeddings(n + 1, 96, seed=seed)[0] for seed in range(3))
        same = [ari(labels_of(x[:n], args), labels_of(x, args)[:n]) for x in draws]
        yield [f"one more than {n:,} rows", np.mean(same), np.min(same)]


def _rng(seed: int) -> np.random.Generator:
    return np.random.default_rng(seed)


TABLES = {
    "disturbed": (disturbed, ["Added rows", "Mean loss", "Worst", "On"]),
    "views": (views, ["Rows", "Clusters", "ARI", "Levels"]),
    "inputs": (inputs, ["Input", "Right"]),
    "kinds": (kinds, ["Input", "Right", "Half the rows", "Twice", "Fewer columns", "More"]),
    "small": (small_groups, ["Sizes", "2 columns", "3", "8", "64", "768"]),
    "few": (few_rows, ["Spread", "4 rows", "8", "16", "40", "120", "400"]),
    "continuity": (continuity, ["Change", "Mean ARI", "Least"]),
}


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--rows", type=int, default=3000, help="of each set that is disturbed")
    args = harness.parse(options, TABLES)
    for name in args.tables:
        rows, header = TABLES[name]
        harness.print_table(header, rows(args))


if __name__ == "__main__":
    main()
