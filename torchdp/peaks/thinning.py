"""One representative for each group of near-copies, for tests that take rows as independent.

The splitting methods and LDPS have no k-NN graph of their own, and must leave clean data alone:

1. The neighbor lists of a sample are searched for jumps in distance that chance does not explain.
   Data without any go on unchanged.
2. Otherwise all rows get neighbor lists. A row is a copy if its nearest denser row lies within the
   distance at which the lists jump.
3. The groups are clusters instead, and keep their rows, if they are few, or if they are typically
   large and no valley separates them (unless they are as tight as rounding). A large group far from
   all others is also a cluster.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from torchdp.core.inputs import to_host
from torchdp.graph.neighborhoods import local_dimension
from torchdp.neighbors.exact import nearest_others
from torchdp.neighbors.find import find_neighbors
from torchdp.peaks.copies import leaders_within
from torchdp.peaks.denser import density_ranks, nearest_denser
from torchdp.peaks.modes import prominences
from torchdp.space.base import Space
from torchdp.space.duplicates import Distinct, restricted

_PROBES = 512
_PROBE_NEIGHBORS = 112
_NEIGHBORS = 16
_JUMP = 1.3  # the least ratio of successive distances that counts as a gap
_SURPRISAL = 12.0  # a gap has a probability below exp(-this) among random rows
_MIN_COPIES = 0.02  # for each row, on average; fewer do no harm
_MAX_SPREAD = 10  # times as many rows as showed a gap; a radius that takes more is not theirs
_MIN_GROUPS = 32  # so few groups are clusters, not copies
_ROUNDING = 1e-4  # a group this tight, for its distance from others, is never a cluster
_MIN_CLUSTER = 5  # rows
_VALLEY = 7.0  # standard errors, which takes 13 groups on either side
_LINE_DIMENSION = 1.5  # data of a lower intrinsic dimension lie on a curve
_OUTLIER_MADS = 7.5  # median absolute deviations, or five standard ones


class _Gap(NamedTuple):
    """A range of distances at which many rows have no neighbor, though they have nearer ones."""

    inner: float
    outer: float
    rows: np.ndarray  # the lists that show it


def representatives(space: Space, distinct: Distinct) -> np.ndarray:
    """Return each row's representative (n,): the densest of its near-copies, or itself.

    If no row has near-copies, equal rows represent themselves too: they may be rounded values.
    Clean data cost the neighbor lists of 512 rows; near-copies, or small clusters, those of all.
    """
    leaders = kept = distinct.first
    counts = np.ones_like(kept)
    while (found := _leaders(restricted(space, kept), counts)) is not None:  # copies have copies
        leaders = kept[found[kept.searchsorted(leaders)]]
        kept, counts = np.unique(leaders, return_counts=True)
    return np.arange(space.n_rows) if len(kept) == len(distinct) else leaders[distinct.inverse]


def _leaders(space: Space, counts: np.ndarray) -> np.ndarray | None:
    """Return the leader of each distinct row, of weight `counts`; None without copies."""
    n, rng = space.n_rows, np.random.default_rng(0)
    if n <= _MIN_GROUPS:
        return None
    probes = np.sort(rng.choice(n, min(n, _PROBES), replace=False))
    probed = nearest_others(space, space.work.upload(probes), min(_PROBE_NEIGHBORS, n - 1))
    if not (gaps := _find_gaps(to_host(probed.distances))):
        return None
    del probed
    lists = find_neighbors(space, _NEIGHBORS, exact=None, rng=rng).lists
    parents = nearest_denser(space, density_ranks(-lists.distances.sum(1)), lists, exact=False)
    del lists
    for gap in gaps:
        radius = min(2 * gap.inner, math.sqrt(gap.inner * gap.outer))
        leaders = to_host(leaders_within(*parents, radius))
        kept, group_of, sizes = np.unique(leaders, return_inverse=True, return_counts=True)
        if len(kept) <= _MIN_GROUPS:
            return None
        max_copies = _MAX_SPREAD * n / len(probes)  # spare rows for each list that shows the gap
        if not 0 < n - len(kept) <= max_copies * len(gap.rows):
            continue
        between = find_neighbors(restricted(space, kept), _NEIGHBORS, exact=None, rng=rng).lists
        distances, indices = map(to_host, between)
        large = np.median(np.bincount(group_of, counts)[group_of]) >= _MIN_CLUSTER
        if large and gap.inner > _ROUNDING * gap.outer and not _have_valley(distances, indices):
            return None
        copied = ~_isolated(sizes, distances[:, _MIN_CLUSTER - 2])
        if 0 < (sizes[copied] - 1).sum() <= max_copies * copied[group_of[probes[gap.rows]]].sum():
            return np.where(copied[group_of], leaders, np.arange(n))
    return None


def _find_gaps(distances: np.ndarray) -> list[_Gap]:
    """Find where many of the lists `distances` jump, from the least distance up.

    In D dimensions, random neighbor j + 1 is t times as far as j with probability t^(-D j).
    """
    distances = distances.astype(np.float64).clip(min=np.finfo(np.float32).tiny)
    steps, ranks = np.diff(np.log(distances)), np.arange(1, distances.shape[1])
    inverse_dimension = np.median((steps * ranks)[:, : 2 * _NEIGHBORS]) / math.log(2)
    min_steps = (_SURPRISAL * inverse_dimension / ranks).clip(min=math.log(_JUMP))
    rows, columns = np.nonzero(steps > min_steps)
    before, after = distances[rows, columns], distances[rows, columns + 1]
    order = np.argsort(np.r_[before, after], kind="stable")
    ends, signs = np.r_[before, after][order], np.repeat([1, -1], len(columns))[order]
    # From each of the `ends` to the next, so many lists are within a jump, after so many copies.
    within, copies = signs.cumsum(), (signs * np.tile(columns + 1, 2)[order]).cumsum()
    starts = np.flatnonzero((copies >= _MIN_COPIES * len(distances)) & (signs > 0))
    gaps = []
    while len(starts):
        counts, radii = within[starts[0] :], ends[starts[0] :]
        stop = (2 * counts < np.maximum.accumulate(counts)).argmax()
        inner = radii[(counts >= 0.9 * counts[:stop].max()).argmax()]
        showing = rows[(before <= inner) & (inner < after)]
        gaps.append(_Gap(float(inner), float(radii[stop]), showing))
        starts = starts[starts > starts[0] + stop]
    return gaps


def _have_valley(distances: np.ndarray, indices: np.ndarray) -> bool:
    """Whether the groups with these lists fall into clear clusters, and so are none themselves."""
    bandwidth = float(np.median(distances[:, _NEIGHBORS // 2]))
    if local_dimension(torch.from_numpy(distances)) < _LINE_DIMENSION:
        bandwidth = math.inf  # no path leads around a random dip, so only gaps count
    density = 1 + np.exp(-((distances.astype(np.float64) / bandwidth) ** 2)).sum(1)
    return bool(np.sort(prominences(density, distances, indices, bandwidth))[-2] > _VALLEY)


def _isolated(sizes: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Mark the unusually large groups that lie far from all others, and so are tight clusters."""
    logs = np.log(spacing.clip(min=np.finfo(np.float32).tiny))
    logs -= np.median(logs)
    unusual = sizes >= _MIN_CLUSTER * np.quantile(sizes, 0.9)
    return unusual & (logs > _OUTLIER_MADS * np.median(np.abs(logs)))
