"""Which rows DLCC is fitted to, and whether their similarities are stored, by the size of x."""

from __future__ import annotations

import math

import numpy as np

from torchdp.depth.centered import CenteredPoints, draw_sample
from torchdp.depth.similarity import Source
from torchdp.methods.dlcc.fit_set import FitSet
from torchdp.methods.dlcc.labelling import Grouping
from torchdp.methods.dlcc.tuning import Constraints, pick_grouping, pick_size

DENSE_ROWS = 11_000  # their float64 matrix still fits the default memory_limit
SAMPLE_ROWS = 4_000
SEARCH_ROWS = 2_000
_ENOUGH_SUBSET = 50  # a sample is large enough if a subset keeps this many of its rows
_MIN_SUBSET = 10
_SHORT_SUBSET = 128  # up to here the max strategy keeps every row, and searches for its subset
_LIST_BYTES = 48  # that search holds for each member of each subset
_MAX_COPIES = 0.1  # up to this fraction of the rows, copies count as they do in the paper


def _rows_to_cluster(data: CenteredPoints) -> np.ndarray:
    """Return the rows to cluster: all, or one of each if copies could crowd the subsets."""
    few_copies = len(data.distinct) >= (1 - _MAX_COPIES) * data.n
    return np.arange(data.n) if few_copies else data.distinct.first


def _dense_fit_set(source: Source, max_rows: int, constraints: Constraints) -> FitSet:
    rows = _rows_to_cluster(source.data)
    rows = rows[draw_sample(len(rows), max_rows, source.rng)]
    measure, matrix = source.table(rows, convex=constraints.strategy != "max")
    return FitSet(measure, rows, matrix)


def search_settings(source: Source, constraints: Constraints) -> tuple[FitSet, Grouping]:
    """Pick the settings on a sample. Its clusters are final, unless ``exact=True``."""
    fit_set = _dense_fit_set(source, source.data.n if source.exact else SEARCH_ROWS, constraints)
    if fit_set.n <= SEARCH_ROWS:
        return fit_set, pick_size(fit_set, constraints)
    sample = fit_set.restricted(draw_sample(fit_set.n, SEARCH_ROWS, source.rng))
    picked = pick_size(sample, constraints)
    size = round(picked.candidates.size * fit_set.n / SEARCH_ROWS)
    constraints = Constraints(picked.strategy, picked.n_clusters, constraints.threshold)
    return fit_set, pick_grouping(fit_set, size, constraints, rescore=False)


def fit_at_size(
    source: Source, constraints: Constraints, subset_size: int
) -> tuple[FitSet, Grouping]:
    """Group the local centers at a given subset size, by the route that the size of x allows."""
    rows, fraction = _rows_to_cluster(source.data), subset_size / source.data.n
    n_sampled = max(SAMPLE_ROWS, math.ceil(_ENOUGH_SUBSET / fraction))
    can_sample = fraction * DENSE_ROWS >= _MIN_SUBSET
    if len(rows) <= DENSE_ROWS or source.exact or source.given is not None:
        fit_set = _dense_fit_set(source, len(rows), constraints)
    elif constraints.strategy != "min" and (subset_size <= _SHORT_SUBSET or not can_sample):
        what = f"subset_size={subset_size} on {len(rows):,} rows"
        source.work.require(_LIST_BYTES * subset_size * len(rows), what, "lower subset_size")
        constraints = Constraints("max", constraints.n_clusters, constraints.threshold)
        fit_set = FitSet(source.measure(convex=False), rows, None)
    elif can_sample:
        fit_set = _dense_fit_set(source, min(n_sampled, DENSE_ROWS), constraints)
    else:
        min_size = math.ceil(_MIN_SUBSET * source.data.n / DENSE_ROWS)
        raise ValueError(
            f"subset_size={subset_size} is too small for the min strategy on {source.data.n:,} "
            f"rows, which it samples. Pass {min_size} or more, near the size of a cluster, "
            "or use strategy='max'."
        )
    size = min(fit_set.n, max(2, round(fraction * fit_set.n)))
    rescore = route_of(fit_set) == "anchors"
    return fit_set, pick_grouping(fit_set, size, constraints, rescore=rescore)


def route_of(fit_set: FitSet) -> str:
    """Return the result's `route`."""
    if fit_set.matrix is None:
        return "neighbors"
    if fit_set.n < len(_rows_to_cluster(fit_set.measure.data)):
        return "sample"
    return "exact" if fit_set.measure.exact else "anchors"
