"""The choice of a level in up to three dimensions."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.components import count_of, renumbered
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.hierarchy import Basins, join_components, levels
from torchdp.methods.stclu.lowdim.density import Density, of_rows, outward_trees, with_paper_peaks
from torchdp.methods.stclu.lowdim.gaps import split_at_gaps
from torchdp.methods.stclu.lowdim.line import join_along_line
from torchdp.methods.stclu.lowdim.mixture import mixture_labels
from torchdp.methods.stclu.lowdim.rounding import unrounded
from torchdp.methods.stclu.lowdim.valleys import (
    Valleys,
    count_parted,
    merge_across_valleys,
    merge_within,
)
from torchdp.methods.stclu.refine import refine_by_weights
from torchdp.methods.stclu.scoring import Choice, LevelScores, geometric_grid, scores_of

_AXES = 3
_GAP_SAMPLE = 400  # and half as many of the loneliest. More finds more small groups, slowly


def select(
    basins: Basins, distances: Tensor, alpha: float | None, centers: Tensor | None, context: Context
) -> Choice:
    """Choose the clusters, and order the merges of `basins`.

    `alpha` is the level of the outward test, or None for no test. `centers` are that test's, if the
    caller has run it on the peaks of `context`.
    """
    given = Density(basins, distances, context, centers)
    coordinates = context.vectors.principal_coordinates(_AXES, float(distances[:, -1].median()))
    density, positions = _density_without_copies(given, coordinates, alpha)
    valleys = merge_across_valleys(*density[:2], positions.shape[1], density.context)
    merges = _all_merges(valleys, density)
    labels, selection = _clusters(density, merges, valleys.n_level, positions, alpha)
    if density is not given:
        labels = renumbered(labels[: context.n_rows], len(labels))
        of_basin = to_host(labels[context.peaks.densest(basins.of_row, basins.size)])
        merges = _all_merges(merge_within(of_basin, basins, distances, context), given)
    scores, k = LevelScores(merges, basins, context), count_of(labels)
    if k == 1:
        return Choice(labels, 0.0, "graph", scores)
    scores.add([k, *geometric_grid(2, 4 * k, context.config)])
    return Choice(labels, float(scores_of(labels[None], k, context)[0]), selection, scores)


def _density_without_copies(
    given: Density, coordinates: np.ndarray, alpha: float | None
) -> tuple[Density, np.ndarray]:
    """Return a density in which copies count only as far as they come from rounding.

    Also returns the coordinates of its rows, which begin with the given ones.
    """
    context = given.context
    copies = bool((context.peaks.weights != 1).any())
    if copies and (rows := unrounded(coordinates, context)) is not None:
        return of_rows(rows, alpha, context), to_host(rows).astype(np.float64)
    if context.n_rows > context.config.max_tested_rows:
        return given, coordinates
    if copies or (alpha is not None and given.centers is None):
        return with_paper_peaks(given.distances, alpha, context), coordinates
    return given, coordinates


def _all_merges(valleys: Valleys, density: Density) -> Tensor:
    context = density.context
    return join_components(context.work.upload(valleys.merges), density.basins, context.peaks)


def _clusters(
    density: Density, merges: Tensor, n_level: int, coordinates: np.ndarray, alpha: float | None
) -> tuple[Tensor, str]:
    """Part clusters at valleys and at gaps; if there are none, try a Gaussian mixture."""
    basins, distances, context, _ = density
    config, k, selection = context.config, basins.size - n_level, "outward"
    found = None if alpha is None or k == 1 else _by_outward_test(density, k, coordinates, alpha)
    if found is None:
        found = refine_by_weights(levels(merges, [k])[0][basins.of_row], k, context)
        selection = "graph"
    labels = before = to_host(found)
    if coordinates.shape[1] == 1:
        labels = join_along_line(labels, coordinates[:, 0], config.line_level)
    lonely = to_host(distances[:, -1].argsort(descending=True, stable=True)[: _GAP_SAMPLE // 2])
    even = to_host(context.vectors.sample(_GAP_SAMPLE))
    labels = split_at_gaps(labels, coordinates, even, lonely)
    if not labels.any():
        sample = to_host(context.vectors.sample(config.mixture_sample))
        labels = mixture_labels(coordinates, sample, config)
    if labels is before:
        return found, selection
    return renumbered(context.work.upload(labels), int(labels.max()) + 1), "graph"


def _by_outward_test(
    density: Density, at_least: int, coordinates: np.ndarray, alpha: float
) -> Tensor | None:
    """Return the outward test's clusters, `at_least` so many, if the rows thin out between most.

    The test pools its evidence over all peaks, so it finds overlapping blobs whose valleys are too
    shallow to pass one by one. But it also takes the ripples along a curve for peaks, and its last
    center or two can be spare.
    """
    context, (of_row, parents) = density.context, outward_trees(density, coordinates, alpha)
    count = len(parents) + 1
    if count < at_least:
        return None
    trees, needed = Basins.of(of_row, context), context.config.outward_agreement * count
    if count_parted(trees, density.distances, context) < max(2, needed):
        return None
    merges = torch.stack([torch.arange(1, count, device=parents.device), parents], 1).flip(0)
    k = LevelScores(merges, trees, context).best(max(at_least, math.ceil(needed)), count)
    return levels(merges, [k])[0][of_row]
