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
    draws a weighted sample that represents all rows, and picks many centers from it on the
    host. Up to 512 rows the sample is everything, and the method is the sequential one.

    A row counts as `weights` (n,) equal rows would; they must be positive.
    """
    counts = np.zeros(space.n_rows)
    counts[distinct.first] = np.bincount(distinct.inverse, weights)
    seeds = new = _sample(counts, k if start == "random" else 1, rng)[0]
    costs, nearest_seed = np.full(space.n_rows, np.inf), np.zeros(space.n_rows, np.int64)
    trials = 2 + int(math.log(k))
    while (left := k - len(seeds)) > 0:
        distances, nearest = nearest_rows(space, new)
        nearer = distances**power < costs
        costs[nearer], nearest_seed[nearer] = distances[nearer] ** power, new[nearest[nearer]]
        np.maximum(costs, _TINY, out=costs)
        counts[new] = 0
        n_new = min(left, _GROWTH * len(seeds), max(_BLOCK_CENTERS, left // 2))
        n_blocks = -(-n_new // _BLOCK_CENTERS)
        sample, probabilities = _sample(counts * costs, n_blocks * _BLOCK, rng)
        sample_weights = counts[sample] / probabilities
        order = np.lexsort((sample, nearest_seed[sample]))  # rows near each other share a block
        picked = []
        for at in range(n_blocks):
            span = slice(len(sample) * at // n_blocks, len(sample) * (at + 1) // n_blocks)
            quota = n_new * span.stop // len(sample) - n_new * span.start // len(sample)
            rows = sample[order[span]]
            pair_costs = distance_table(space, rows, rows).T.astype(np.float64, order="C") ** power
            best = _greedy(pair_costs, costs[rows], sample_weights[order[span]], quota, trials, rng)
            picked.append(rows[best])
        new = np.concatenate(picked)
        seeds = np.concatenate([seeds, new])
    return seeds


def nearest_rows(space: Space, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's distance to the nearest of the columns `chosen`, and which it is."""
    found = nearest_columns(space.select(None, space.work.upload(chosen)), 1)
    return to_host(found.distances)[:, 0].astype(np.float64), to_host(found.indices)[:, 0]


def distance_table(space: Space, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return the distances from `rows` to `cols` on the host."""
    return host_table(space.select(space.work.upload(rows), space.work.upload(cols)))


def _sample(
    weights: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw up to `count` different rows in proportion to `weights`; also their probabilities.

    Each row gets an exponential key, and the smallest are taken. Unlike a search in cumulative
    sums, this hardly ever changes when the weights are rounded another way.
    """
    draws = rng.exponential(size=len(weights))
    rows = np.flatnonzero(weights)
    if len(rows) <= count:
        return rows, np.ones(len(rows))
    keys = draws[rows] / weights[rows]
    first = np.argpartition(keys, count)
    rows = np.sort(rows[first[:count]])
    limit = keys[first[count]]
    return rows, -np.expm1(-np.minimum(weights[rows], 40 / limit) * limit)


def _greedy(
    pair_costs: np.ndarray,
    costs: np.ndarray,
    weights: np.ndarray,
    count: int,
    trials: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Pick `count` rows one by one. ``pair_costs[i, j]`` is row j's cost with center i."""
    np.maximum(pair_costs, _TINY, out=pair_costs)
    np.fill_diagonal(pair_costs, 0)
    picked = np.empty(count, np.int64)
    for at, draws in enumerate(rng.random((count, trials))):
        cumulative = (weights * costs).cumsum()
        tried = cumulative.searchsorted(cumulative[-1] * (1 - draws))
        after = np.minimum(pair_costs[tried], costs)
        totals = after @ weights
        best = (totals <= totals.min() * (1 + 1e-6)).argmax()  # two far rows tie but for rounding
        picked[at], costs = tried[best], after[best]
    return picked
