"""How many centers `dpc` takes when it is not told. The paper leaves this to the user's eye.

STClu's outward test proposes a count, and the valleys between the density peaks check it.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from torchdp.core.inputs import to_host
from torchdp.graph.neighborhoods import local_dimension
from torchdp.graph.sums import medians_by_label
from torchdp.methods.dpc.density import DecisionGraph
from torchdp.neighbors.exact import exact_neighbors
from torchdp.neighbors.lists import Lists
from torchdp.peaks.decision import find_peaks
from torchdp.peaks.links import follow_parents
from torchdp.peaks.modes import prominences
from torchdp.peaks.outward import outward_test
from torchdp.space.base import Space
from torchdp.space.duplicates import Distinct, RowGroups

_VALLEY_NEIGHBORS, _MAX_NEIGHBORS = 16, 64
_STANDARD_ERRORS = 4.0  # the prominence that makes a peak significant
_LINE_DIMENSION = 1.5  # data of a lower intrinsic dimension lie on a curve
#: In uniform data, centers are at most this many times denser than their borders: among random
#: rows, and on a lattice.
_RANDOM_CONTRAST, _LATTICE_CONTRAST = 3.0, 1.25


def count_centers(
    graph: DecisionGraph, space: Space, distinct: Distinct, tested: int, alpha: float
) -> int:
    """Count the centers, of which the outward test found `tested`.

    The test needs a gap in gamma, and the fewer the centers, the wider: in the plane it misses even
    two or three far groups. It also takes every local maximum of a flat density for a center, if
    the rows are evenly spaced or the cutoff spans many. So:

    1. Its count is kept if the borders are sparser than chance makes them (`_contrast`).
    2. Otherwise the peaks that valleys separate are the minimum count; with no valley it is 1.
    3. A cutoff as wide as a cluster fills valleys in, so a larger count with contrast wins.
    """
    m = len(distinct)
    if m == 1:
        return 1
    k = min(math.ceil(math.sqrt(len(graph.inverse))), _MAX_NEIGHBORS, m - 1)
    lists = exact_neighbors(space, min(max(k, _VALLEY_NEIGHBORS), m - 1))
    distances, indices = (to_host(each[:, :_VALLEY_NEIGHBORS]) for each in lists)
    nearest = distances, indices, distinct.counts
    if tested > 1 and _contrast(graph, tested, *nearest) > _RANDOM_CONTRAST:
        return tested
    on_line = (
        m > 2 * _VALLEY_NEIGHBORS and local_dimension(torch.from_numpy(distances)) < _LINE_DIMENSION
    )
    min_count = _count_separated(graph, on_line, *nearest)
    if min_count in (1, m):
        return min_count
    count = (
        tested
        if tested > 1
        else _count_at_least(min_count, graph, space, distinct, lists, k, alpha)
    )
    min_contrast = _RANDOM_CONTRAST if on_line else _LATTICE_CONTRAST
    return count if _contrast(graph, count, *nearest) > min_contrast else min_count


def _contrast(
    graph: DecisionGraph, count: int, distances: np.ndarray, indices: np.ndarray, counts: np.ndarray
) -> float:
    """Return how many times denser than its border the median one of `count` centers is.

    Density is read from the spacing of the rows, since a wide cutoff fills valleys in. A border is
    the edges that leave a cluster. Clusters without any are left out; if all are, it is infinite.
    """
    centers, half = graph.strongest(count), max(1, indices.shape[1] // 2)
    labels = follow_parents(torch.from_numpy(graph.parent), torch.from_numpy(centers)).numpy()
    crossing = labels[indices] != labels[:, None]
    nearest = distances[:, :half].astype(np.float64)
    spacing = nearest.mean(1)
    # The neighbors of a center in a tiny group lie across empty space.
    same_cluster = ~crossing[centers, :half]
    spacing[centers] = (nearest[centers] * same_cluster).sum(1) / same_cluster.sum(1).clip(min=1)
    spacing = spacing.clip(min=np.finfo(np.float32).tiny)
    weights = (counts + counts[indices[:, :half]].sum(1)) / (half + 1)
    rows, columns = np.nonzero(crossing)
    if not len(rows):
        return math.inf
    ends, own = indices[rows, columns], centers[labels[rows]]
    border_spacing = np.maximum(
        np.maximum(spacing[rows], spacing[ends]), distances[rows, columns] / 2
    )
    logs = local_dimension(torch.from_numpy(distances[:, :half])) * np.log(
        border_spacing / spacing[own]
    )
    logs += np.log(weights[own] / np.minimum(weights[rows], weights[ends]))
    sizes = np.unique(labels[rows], return_counts=True)[1]
    medians = medians_by_label(labels[rows], logs, sizes)
    with np.errstate(over="ignore"):
        return float(np.exp(np.median(medians)))


def _count_separated(
    graph: DecisionGraph,
    on_line: bool,
    distances: np.ndarray,
    indices: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Count the peaks that valleys separate. Each needs at least 5 rows."""
    density = graph.density + 1
    peak_scores = prominences(density, distances, indices, graph.cutoff, counts)
    if not on_line:
        return int(np.count_nonzero(peak_scores > _STANDARD_ERRORS))
    # On a line no path leads around a random dip, so the density's own error at that one point
    # counts for half of all rows.
    peak_scores /= math.sqrt(1 + counts.sum() / (2 * np.average(density, weights=counts)))
    gap_scores = prominences(np.ones(len(counts)), distances, indices, math.inf, counts)
    return max(int(np.count_nonzero(each > _STANDARD_ERRORS)) for each in (peak_scores, gap_scores))


def _count_at_least(
    min_count: int,
    graph: DecisionGraph,
    space: Space,
    distinct: Distinct,
    lists: Lists,
    k: int,
    alpha: float,
) -> int:
    """Count `min_count` centers or more, since a cutoff as wide as a cluster fills valleys in.

    STClu's test on its own density of `k` neighbors decides, or else the widest gap in gamma.
    """
    counts = distinct.counts.astype(np.float32)
    groups = RowGroups(*map(torch.from_numpy, (distinct.first, distinct.inverse, counts)))
    peaks = find_peaks(space, lists, groups, k, True, space.work.beside(torch.device("cpu")))
    tested = outward_test(peaks.gamma.numpy(), alpha).n_centers
    if tested >= min_count:
        return tested
    logs = np.log(np.sort(graph.gamma)[::-1].clip(min=np.finfo(np.float64).tiny))
    return min_count + int(
        np.diff(logs[min_count - 1 : max(min_count, len(distinct) // 10) + 1]).argmin()
    )
