"""The default method, for one set or a batch: from rows with their lists to each set's clusters.

    rows -> graph -> basins -> merges -> candidates -> the best by the score

Which rows count is itself a proposal: tight groups are copies if their leaders form clusters, and
classes if those form one cloud. So is how much a few huge columns count. Each reading that has a
case is fitted, and the clearest stands.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchdp.core.inputs import to_host
from torchdp.methods.stclu.axes import ROUNDING, damped, damping, without_faint_axes
from torchdp.methods.stclu.clustering import Clustering
from torchdp.methods.stclu.copies import looseness, tight_groups, without_near_copies
from torchdp.methods.stclu.highdim import select as highdim
from torchdp.methods.stclu.lowdim import select as lowdim
from torchdp.methods.stclu.rows import Rows
from torchdp.methods.stclu.scoring import scores_of


class Reading(NamedTuple):
    """The clusters of some rows, and the sets (B,) for which they beat all earlier readings."""

    rows: Rows
    found: Clustering
    wins: np.ndarray


def cluster(rows: Rows, alpha: float | None) -> list[Reading]:
    """Cluster each set of `rows`. Its answer is the last reading that wins for it.

    `alpha` is the level of the outward test, or None for no test.
    """
    config, fewer = rows.config, without_near_copies(rows)
    readings = list(_fits(fewer, alpha))
    clarity, counts = np.zeros((2, rows.sets.count))
    for each in readings:
        clarity[each.rows.ids], counts[each.rows.ids] = each.found.clarity, each.found.counts

    # Leaders that form one cloud, or many clusters of a few, may stand for rows that count.
    small = (counts >= config.least_groups) & (fewer.sets.sizes < 2 * config.least_class * counts)
    if (again := ((clarity == 0) | small) & (fewer.sets.sizes < rows.sets.sizes)).any():
        again &= looseness(rows, fewer) > config.close_copies
    if again.any():
        needed = clarity.clip(min=config.class_clarity)
        readings += [
            each._replace(wins=each.found.clarity > needed[each.rows.ids])
            for each in _fits(rows.among(None, again), alpha)
        ]

    for reading in list(readings):
        groups = tight_groups(reading.rows, reading.found)
        if groups is None or not (wanted := groups.found & reading.wins).any():
            continue
        for rival in _fits(reading.rows.among(groups.leaders, wanted), alpha):
            at = reading.rows.ids.searchsorted(rival.rows.ids)
            # A class has more rows than siblings, as a rule, and a group of copies has fewer.
            size = groups.size[at]
            odds = (size * rival.found.counts / rival.rows.sets.sizes).clip(max=1)
            odds = odds**config.group_power * (size / config.least_class).clip(max=1)
            needed = reading.found.clarity[at] * odds
            readings.append(rival._replace(wins=_clarity_among(reading.rows, rival)[at] >= needed))

    last = np.zeros(rows.sets.count, np.int64)
    for turn, each in enumerate(readings):
        last[each.rows.ids[each.wins]] = turn
    damped_ones = [_damped(each, last[each.rows.ids] == turn) for turn, each in enumerate(readings)]
    return readings + [each for each in damped_ones if each]


def _damped(reading: Reading, wanted: np.ndarray) -> Reading | None:
    """Fit those of the `wanted` (B,) sets again that have huge columns, with these damped."""
    (rows, found, _), config = reading, reading.rows.config
    wanted = wanted & (rows.residuals < config.huge_residual)
    if found.low_dimensional or not wanted.any():
        return None
    factors = damping(found.labels, int(found.counts.max()), rows.vectors, config)
    if not (wanted := wanted & (factors < 1).any(1)).any():
        return None
    some = rows.among(None, wanted)
    some = some.at(damped(some.vectors, factors[wanted]))
    rival = highdim.select(some)._replace(by_edges=wanted[wanted])  # the rows' own means mislead
    return Reading(some, rival, rival.score > config.edge_order_lead * found.score[wanted])


def _clarity_among(rows: Rows, rival: Reading) -> np.ndarray:
    """Return the clarity (B,) of the `rows` with the labels of their leaders in `rival`."""
    labels, k = (
        rival.found.labels[rival.rows.peaks.inverse[rows.peaks.first]],
        int(rival.found.counts.max()),
    )
    return scores_of(labels[None], k, rows.graph, rows.vectors, rows.config).clarity(rows.config)[0]


def _fits(rows: Rows, alpha: float | None) -> Iterator[Reading]:
    """Cluster the sets of `rows`, those that take the same branch together."""
    config, left = rows.config, np.ones(rows.sets.count, bool)

    def reading(some: Rows, flat: bool) -> Reading:
        found = lowdim.select(some, alpha) if flat else highdim.select(some)
        return Reading(some, _or_values(some, found), np.ones(some.sets.count, bool))

    if (maybe := (rows.residuals > ROUNDING) & (rows.residuals <= config.faint_share)).any():
        some = rows.among(None, maybe)
        points, faint = without_faint_axes(some.graph, some.vectors, config)
        if faint.any():
            yield reading(some.among(None, faint).at(points[faint[some.sets.on_host]]), True)
            left[maybe] = ~faint
    flat = left & rows.few_axes
    if flat.any():
        flat &= rows.nearest.dimension <= config.lowdim_dimension
    for wanted, is_flat in (flat, True), (left & ~flat, False):
        if wanted.any():
            yield reading(rows.among(None, wanted), is_flat)


def _or_values(rows: Rows, found: Clustering) -> Clustering:
    """Where no candidate scored, a few rows that are all repeated are a cluster each."""
    sets = rows.sets
    if (values := (found.score == 0) & (sets.sizes <= rows.config.few_values)).any():
        values &= to_host(sets.sums(rows.peaks.weights <= 1)) == 0
    if not values.any():
        return found
    own = torch.arange(sets.n, device=sets.device) - sets.first
    labels, counts = (
        own.where(sets.each(values), found.labels),
        np.where(values, sets.sizes, found.counts),
    )
    return found._replace(labels=labels, counts=counts)
