"""What ``noise=True`` marks, in a fit and on new rows: background, lone rows, and clean data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

import torchdp
from bench import harness
from bench import quality_sets as sets
from bench.quality_sets import Case
from torchdp.scores import ari

STRAY, UNSCORED = -1, -2  # in a case's labels: rows to be marked, and rows that may go either way
SHARES = (0.02, 0.1, 0.3, 0.6)
_MAX_ROWS = 2000  # of a real set
_HELD_OUT = 6  # one row in so many is left to `predict`


def gaussians(sizes: Any, spreads: Any, d: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """Gaussian groups about random centers, each clear of the others."""
    k, spreads = len(sizes), np.broadcast_to(spreads, len(sizes))
    draws = rng.standard_normal((50, k, d))
    needed = (spreads[:, None] + spreads) * (5 + d**0.5 / 3)
    room = [(cdist(each, each) / needed)[np.triu_indices(k, 1)].min(initial=9) for each in draws]
    y = np.repeat(np.arange(k), sizes)
    centers = draws[np.argmax(room)] / max(room)
    return centers[y] + spreads[y, None] * rng.standard_normal((len(y), d)), y


def mixed(name: str, x: np.ndarray, y: np.ndarray, strays: np.ndarray) -> Case:
    """Add `strays`. Those inside a cluster cannot be told from its rows, and are not scored.

    Inside means as near to nine of a class's rows as 99% of that class are.
    """
    inside = np.zeros(len(strays), bool)
    for own in (x[y == c] for c in range(y.max() + 1) if x.shape[1] <= 16):
        reach = np.quantile(np.sort(cdist(own, own))[:, 9], 0.99)
        inside |= np.sort(cdist(strays, own))[:, 8] <= reach
    return Case(name, np.float32(np.r_[x, strays]), np.r_[y, np.where(inside, UNSCORED, STRAY)])


def _count(x: np.ndarray, share: float) -> int:
    return round(len(x) * share / (1 - share))


def _real(data: Path | None, rng: np.random.Generator, *folders: str) -> Iterator[Case]:
    for folder in folders:
        for name, x, y in sets.stored(data, folder):
            rows = rng.permutation(len(x))[:_MAX_ROWS]
            x = sets.unit(x[rows]) if folder == "embeddings" else x[rows]
            yield Case(name, x, np.where(y[rows] < 0, UNSCORED, y[rows]))


def box(data: Path | None, rng: np.random.Generator) -> Iterator[Case]:
    """Gaussian groups, and rows uniform in their bounding box."""
    kinds = {
        "even": ([200] * 6, 1.0),
        "two": ([500] * 2, 1.0),
        "uneven": ([600, 300, 150, 80, 40], [1, 2, 0.5, 1, 0.7]),
    }
    for kind, (sizes, spreads) in kinds.items():
        for d in (2, 3, 8, 16, 64, 768):
            for share in SHARES:
                x, y = gaussians(sizes, spreads, d, rng)
                strays = rng.uniform(x.min(0), x.max(0), (_count(x, share), d))
                yield mixed(f"{kind}, {d}-d: {share:.0%}", x, y, strays)


def directions(data: Path | None, rng: np.random.Generator) -> Iterator[Case]:
    """Real embeddings, and rows that point anywhere."""
    for name, x, y in _real(data, rng, "embeddings"):
        for share in SHARES:
            strays = sets.unit(rng.standard_normal((_count(x, share), x.shape[1])))
            yield mixed(f"{name}: {share:.0%}", x, y, strays)


def unrelated(data: Path | None, rng: np.random.Generator) -> Iterator[Case]:
    """Real embeddings, and rows of the same model's other sets, at most two from a class."""
    real = list(_real(data, rng, "embeddings"))
    for name, x, y in real:
        others = [each for each in real if each.name != name and name.split("_")[1] in each.name]
        strays = [z[labels == c][:2] for _, z, labels in others for c in np.unique(labels)]
        yield mixed(name, x, y, rng.permutation(np.concatenate(strays))[: _count(x, 0.1)])


def singletons(data: Path | None, rng: np.random.Generator) -> Iterator[Case]:
    """Identities of 4 to 20 rows, and identities of one."""
    for d, spread in (32, 0.4), (128, 0.5), (128, 0.9), (512, 1.0):
        for share in (0, *SHARES):
            sizes = rng.integers(4, 21, 150)
            lone = np.ones(round(sizes.sum() * share / (1 - share)), int)
            x, y = sets.classes(np.r_[sizes, lone], d, spread, int(rng.integers(2**31)))
            yield Case(f"{d}-d, spread {spread}: {share:.0%}", x, np.where(y < 150, y, STRAY))


def real(data: Path | None, rng: np.random.Generator) -> Iterator[Case]:
    return _real(data, rng, "embeddings", "features")


def shapes(data: Path | None, rng: np.random.Generator) -> Iterator[Case]:
    """The sets in few dimensions, some with noise that their authors labelled."""
    for name, x, y in sets.stored(data, "lowdim"):
        yield Case(name, x, y)


def clean(data: Path | None, rng: np.random.Generator) -> Iterator[Case]:
    """Generated groups without background."""
    kinds = {
        "one cloud": ([1500], 1.0),
        "even": ([200] * 6, 1.0),
        "few rows": ([20] * 4, 1.0),
        "densities": ([300] * 4, [0.1, 0.3, 1, 3]),
        "one sparse": ([500, 500, 150], [1, 1, 5]),
        "one dense": ([700, 300, 300], [0.1, 1, 1]),
        "sizes": ([1500, 300, 60, 20, 10], 1.0),
        "small tight groups": ([1000] + [8] * 6, [1] + [0.2] * 6),
    }
    for kind, (sizes, spreads) in kinds.items():
        for d in (2, 8, 64, 768):
            yield Case(f"{kind}, {d}-d", *gaussians(sizes, spreads, d, rng))
    for d in (2, 8, 64, 768):
        x, y = gaussians([400] * 3, 1.0, d, rng)
        centers, spreads = np.array([x[y == c].mean(0) for c in range(3)])[y], 2.0 ** (y - 1)
        tails = rng.standard_normal(x.shape) / np.sqrt(rng.chisquare(4, (len(x), 1)) / 4)
        yield Case(f"heavy tails, {d}-d", centers + tails, y)
        yield Case(f"boxes, {d}-d", centers + spreads[:, None] * rng.uniform(-1, 1, x.shape), y)
        yield Case(f"rounded, {d}-d", x.round(), y)
        if d > 8:
            around = sets.unit(centers) + 0.7 * spreads[:, None] * (x - centers) / d**0.5
            yield Case(f"unit rows, {d}-d", sets.unit(around), y)
            yield Case(f"binary, {d}-d", np.float32(x > 0), y)


def copies(data: Path | None, rng: np.random.Generator) -> Iterator[Case]:
    """Clean sets with repeated rows, moved by a share of the distance to the nearest row."""
    sources = [Case(f"{d}-d", *gaussians([250] * 5, 1.0, d, rng)) for d in (2, 64)]
    sources += [each for each in real(data, rng) if each.name.startswith(("bbc", "coil"))]
    for name, x, y in sources:
        step = np.median(np.sort(cdist(x[:200], x))[:, 1]) / x.shape[1] ** 0.5
        for count, times in (len(x) // 3, 1), (len(x) // 3, 5), (10, 100):
            for moved in (0, 1e-5, 0.1):
                rows = rng.permutation(len(x))[:count].repeat(times)
                again = x[rows] + moved * step * rng.standard_normal((len(rows), x.shape[1]))
                title = f"{name}: {count} rows {times} more times, moved by {moved}"
                yield Case(title, np.float32(np.r_[x, again]), np.r_[y, y[rows]])


TABLES: dict[str, Callable[[Path | None, np.random.Generator], Iterable[Case]]] = {
    each.__name__: each
    for each in (box, directions, unrelated, singletons, real, shapes, clean, copies)
}
HEADER = ["Strays marked", "Others marked", "New strays", "New others", "Classes lost", "ARI"]


def measure(cases: Iterable[Case], device: str) -> Iterator[list[Any]]:
    """Yield a row for each case, then the means. A lost class has 4 rows or more, most marked."""
    figures = []
    for name, x, y in cases:
        order = np.random.default_rng(0).permutation(len(x))
        new, old = np.split(order, [len(x) // _HELD_OUT])
        fit = torchdp.stclu(x[old], noise=True, device=device)
        shares = [
            marked[rows].mean() if rows.any() else np.nan
            for marked, truth in ((fit.labels < 0, y[old]), (fit.predict(x[new]) < 0, y[new]))
            for rows in (truth == STRAY, truth >= 0)
        ]
        truth, labels = y[old][y[old] >= 0], fit.labels[y[old] >= 0]
        sizes = np.bincount(truth)
        lost = (2 * np.bincount(truth, labels < 0) > sizes)[sizes >= 4].sum()
        figures.append([*shares, int(lost), ari(truth, labels)])
        yield [name, *("" if np.isnan(each) else each for each in figures[-1])]
    yield ["mean", *np.ma.masked_invalid(figures).mean(0)]


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--seed", type=int, default=0)
    args = harness.parse(options, TABLES)
    for table in args.tables:
        cases = TABLES[table](args.data, np.random.default_rng(args.seed))
        harness.print_table([table, *HEADER], measure(cases, args.device))


if __name__ == "__main__":
    main()
