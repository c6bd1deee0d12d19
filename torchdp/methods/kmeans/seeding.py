"""Starting centers among the rows of any space: at random, or by k-means++ in batched rounds."""

from __future__ import annotations

import math

import numpy as np

from torchdp.core.inputs import to_host
from torchdp.neighbors.exact import nearest_columns
from torchdp.space.base import Space, host_table
from torchdp.space.duplicates import Distinct

STARTS = ("k-means++", "random")

_GROWTH = 3  # a round adds at most this many centers for each that there is
_BLOCK = 512  # candidates that are compared with each other
_BLOCK_CENTERS = 64  # the most centers chosen from one block
_TINY = 1e-200  # the cost of a row that differs from a center by no measurable distance


def draw_seeds(
    space: Space,
    k: int,
    distinct: Distinct,
    start: str,
    rng: np.random.Generator,
    power: int = 2,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Return `k` different rows (k,) of a fitted space, chosen by one of `STARTS`.

    k-means++ (Arthur and Vassilvitskii 2007) is the greedy kind: of a few rows drawn in proportion
    to their cost, the distance to the nearest center raised to `power`, the one that saves most
    becomes the next center. Here the rows are passed over O(log k) times, not k times. Each round
    draws a weighted sample that stands in for all rows, and picks many centers from it on the
    host. Up to 512 rows the sample is everything, and the method is the sequential one.

    A row counts as `weights` (n,) equal rows would; they must be positive.
    """
    counts = np.zeros(space.n_rows)
    counts[distinct.first] = np.bincount(distinct.inverse, weights)
    seeds = new = _sample(counts, k if start == "random" else 1, rng)[0]
    costs, owners = np.full(space.n_rows, np.inf), np.zeros(space.n_rows, np.int64)
    trials = 2 + int(math.log(k))
    while (left := k - len(seeds)) > 0:
        lengths, places = nearest_rows(space, new)
        nearer = lengths**power < costs
        costs[nearer], owners[nearer] = lengths[nearer] ** power, new[places[nearer]]
        np.maximum(costs, _TINY, out=costs)
        counts[new] = 0
        wanted = min(left, _GROWTH * len(seeds), max(_BLOCK_CENTERS, left // 2))
        n_blocks = -(-wanted // _BLOCK_CENTERS)
        pool, chances = _sample(counts * costs, n_blocks * _BLOCK, rng)
        pool_weights = counts[pool] / chances
        order = np.lexsort((pool, owners[pool]))  # rows near each other share a block
        picked = []
        for at in range(n_blocks):
            span = slice(len(pool) * at // n_blocks, len(pool) * (at + 1) // n_blocks)
            quota = wanted * span.stop // len(pool) - wanted * span.start // len(pool)
            rows = pool[order[span]]
            table = distance_table(space, rows, rows).T.astype(np.float64, order="C") ** power
            picked.append(
                rows[_greedy(table, costs[rows], pool_weights[order[span]], quota, trials, rng)]
            )
        new = np.concatenate(picked)
        seeds = np.concatenate([seeds, new])
    return seeds


def nearest_rows(space: Space, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's distance to the nearest of the columns `chosen`, and its place in them."""
    found = nearest_columns(space.select(None, space.work.upload(chosen)), 1)
    return to_host(found.distances)[:, 0].astype(np.float64), to_host(found.indices)[:, 0]


def distance_table(space: Space, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return the distances from `rows` to `cols` on the host."""
    return host_table(space.select(space.work.upload(rows), space.work.upload(cols)))


def _sample(
    weights: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw up to `count` different rows in proportion to `weights`; also each one's chance.

    Every row waits an exponential time, and the first to arrive are taken. Unlike a search in
    running sums, this hardly ever changes when the weights are rounded another way.
    """
    waits = rng.exponential(size=len(weights))
    rows = np.flatnonzero(weights)
    if len(rows) <= count:
        return rows, np.ones(len(rows))
    times = waits[rows] / weights[rows]
    first = np.argpartition(times, count)
    rows = np.sort(rows[first[:count]])
    return rows, -np.expm1(
        -np.minimum(weights[rows], 40 / times[first[count]]) * times[first[count]]
    )


def _greedy(
    table: np.ndarray,
    costs: np.ndarray,
    weights: np.ndarray,
    count: int,
    trials: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Pick `count` rows one by one. ``table[i, j]`` is the cost of row j with row i as center."""
    np.maximum(table, _TINY, out=table)
    np.fill_diagonal(table, 0)
    picked = np.empty(count, np.int64)
    for at, draws in enumerate(rng.random((count, trials))):
        running = (weights * costs).cumsum()
        tried = running.searchsorted(running[-1] * (1 - draws))
        after = np.minimum(table[tried], costs)
        totals = after @ weights
        best = (totals <= totals.min() * (1 + 1e-6)).argmax()  # two lone rows tie but for rounding
        picked[at], costs = tried[best], after[best]
    return picked
