"""Data as it comes: ways to disturb a labelled set, and generated inputs with a known answer.

Added rows come last. Their label is -1, so they are clustered and not scored.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from sklearn import datasets

import torchdp
from bench.quality_sets import unit

Labelled = tuple[np.ndarray, np.ndarray]
Rng = np.random.Generator


def neighbor_distance(x: np.ndarray) -> float:
    """Return the median distance from a row to the nearest other one."""
    return float(np.median(torchdp.knn(x, 2, query=x[:500]).distances[:, 1]))


def moved(x: np.ndarray, length: float, rng: Rng) -> np.ndarray:
    """Move each row about `length` far, in a random direction."""
    return x + rng.standard_normal(x.shape, np.float32) * np.float32(length / x.shape[1] ** 0.5)


def with_copies(x: np.ndarray, rng: Rng, rows: float, each: int, step: float) -> np.ndarray:
    """Have some `rows`, a count or a share, `each` times, moved by `step` neighbor distances."""
    chosen = rng.permutation(len(x))[: rows if isinstance(rows, int) else round(rows * len(x))]
    return np.r_[x, moved(np.repeat(x[chosen], each - 1, 0), step * neighbor_distance(x), rng)]


def with_hubs(x: np.ndarray, rng: Rng, step: float) -> np.ndarray:
    """Add 2% of rows about the mean, as empty documents give."""
    hubs = np.tile(x.mean(0), (len(x) // 50, 1))
    return np.r_[x, moved(hubs, step * neighbor_distance(x), rng)]


def with_faint_column(x: np.ndarray, rng: Rng) -> np.ndarray:
    return np.c_[x, 0.05 * neighbor_distance(x) * rng.standard_normal(len(x), np.float32)]


def _copies(rows: float, each: int, step: float) -> tuple[str, Callable[..., np.ndarray]]:
    which = f"{rows} rows" if isinstance(rows, int) else f"{rows:.0%} of the rows"
    return f"{which} x {each}, {step:g}", partial(with_copies, rows=rows, each=each, step=step)


#: The last number in a name is how far the added rows are moved, in neighbor distances.
DISTURBANCES: dict[str, Callable[[np.ndarray, Rng], np.ndarray]] = dict(
    [
        *(
            _copies(rows, each, step)
            for rows, each in [
                (10, 20),
                (5, 100),
                (0.1, 3),
                (1 / 3, 2),
                (1 / 3, 8),
                (1.0, 2),
                (1.0, 4),
            ]
            for step in (1e-6, 0.2, 0.5)
        ),
        *(_copies(0.03, 100, step) for step in (1e-6, 0.5)),
        *((f"2% at the mean, {step:g}", partial(with_hubs, step=step)) for step in (0, 0.1, 0.5)),
    ]
)
#: Changes too small to matter.
NUDGES: dict[str, Callable[[np.ndarray, Rng], np.ndarray]] = {
    "jitter of 1e-6": lambda x, rng: moved(x, 1e-6 * neighbor_distance(x), rng),
    "a faint column": with_faint_column,
}


def groups(sizes: Sequence[int], d: int, gap: float, rng: Rng) -> Labelled:
    """Unit Gaussian groups, each at `gap` along an axis of its own."""
    y = np.repeat(np.arange(len(sizes)), sizes)
    return np.float32(rng.standard_normal((len(y), d)) + gap * np.eye(d)[y]), y


def extended(x: np.ndarray, y: np.ndarray) -> Labelled:
    """Give the rows of `x` beyond those of `y` the label -1."""
    return x, np.r_[y, np.full(len(x) - len(y), -1)]


def copied_groups(rng: Rng, rows: float = 1.0, each: int = 2, step: float = 1e-6) -> Labelled:
    x, y = groups([100] * 5, 64, 10, rng)
    return extended(with_copies(x, rng, rows, each, step), y)


def small_beside_large(
    rng: Rng, d: int = 64, sizes: Sequence[int] = (3000, *[20] * 8), gap: float = 20
) -> Labelled:
    """The first group is at the origin, and the others `gap` away from it and from each other."""
    y, steps = np.repeat(np.arange(len(sizes)), sizes), np.arange(len(sizes) - 1)
    centers = np.r_[np.zeros((1, d)), gap * np.eye(d)[steps % d] * (1 + steps // d)[:, None]]
    return np.float32(rng.standard_normal((len(y), d)) + centers[y]), y


def few_rows(rng: Rng) -> Labelled:
    y = np.arange(9) % 3
    return unit(np.eye(192)[y] + 0.01 * rng.standard_normal((9, 192))), y


def speakers(rng: Rng, n: int, d: int = 192, spread: float = 0.7) -> Labelled:
    """`n` unit rows in 1 to 8 groups of uneven size, with two rows or more in each.

    A `spread` of 0.7 gives a cosine of 0.67 within a group. A few directions hold most of it.
    """
    k = rng.integers(1, min(8, n // 2) + 1)
    y = np.repeat(np.arange(k), 2 + rng.multinomial(n - 2 * k, rng.dirichlet(np.full(k, 3))))
    scales = unit(np.arange(1.0, d + 1)[None] ** -0.3)
    return unit(unit(rng.standard_normal((k, d)))[y] + spread * scales * rng.normal(size=(n, d))), y


def rounded(rng: Rng) -> Labelled:
    y = np.arange(3000) % 3
    return (2 * rng.standard_normal((3000, 2)) + 12 * np.eye(3)[y, :2]).round(), y


def hubs(rng: Rng) -> Labelled:
    x, y = groups([400] * 5, 64, 6, rng)
    x = unit(x)
    return extended(np.r_[x, x.mean(0) + 0.01 * rng.standard_normal((40, 64), np.float32)], y)


def faint_columns(rng: Rng, deviation: float = 0.02) -> Labelled:
    x, y = datasets.make_moons(2000, noise=0.05, random_state=rng.integers(2**31))
    return np.c_[x, deviation * rng.standard_normal((2000, 8))], y


def grid(rng: Rng, n: int) -> Labelled:
    y = np.arange(n) % 25
    return rng.standard_normal((n, 2)) + 4 * np.c_[y // 5, y % 5], y


#: Each has as many clusters as it has labels.
INPUTS: dict[str, Callable[[Rng], Labelled]] = {
    "every row twice": copied_groups,
    "every row 40 times": partial(copied_groups, each=40, step=0.3),
    "small beside large": small_beside_large,
    "few rows": few_rows,
    "rounded values": rounded,
    "hubs": hubs,
    "faint columns, 0.01": partial(faint_columns, deviation=0.01),
    "faint columns, 0.02": faint_columns,
    "a grid of 20,000 rows": partial(grid, n=20_000),
    "a grid of 20,001 rows": partial(grid, n=20_001),
}
