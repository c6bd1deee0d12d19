"""The choice of a level in up to three dimensions."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.components import count_of, renumbered
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.hierarchy import Basins, join_components, levels
from torchdp.methods.stclu.lowdim.line import join_along_line
from torchdp.methods.stclu.lowdim.mixture import mixture_labels
from torchdp.methods.stclu.lowdim.valleys import merge_across_valleys
from torchdp.methods.stclu.refine import refine_by_weights
from torchdp.methods.stclu.scoring import Choice, LevelScores, geometric_grid, scores_of
from torchdp.peaks.forest import follow_parents
from torchdp.space.base import Space
from torchdp.space.landmarks import spectrum

_AXES = 3


def spans_few_axes(space: Space, config: Config) -> bool:
    """Whether the rows span at most three dimensions, however many columns they have."""
    variances = spectrum(space)
    return bool(variances[:_AXES].sum() >= config.lowdim_variance * variances.sum())


def select(
    basins: Basins, distances: Tensor, alpha: float | None, centers: Tensor | None, context: Context
) -> Choice:
    """Part clusters at the valleys; if there are none, try a Gaussian mixture."""
    choice, config = _by_valleys(basins, distances, centers, context), context.config
    coordinates = context.vectors.principal_coordinates(_AXES)
    labels = before = to_host(choice.labels)
    if coordinates.shape[1] == 1:
        labels = join_along_line(labels, coordinates[:, 0], config.line_level)
    if not labels.any():
        sample = to_host(context.vectors.sample(config.mixture_sample))
        labels = mixture_labels(coordinates, sample, config)
    if labels is before:
        return choice
    changed = renumbered(context.work.upload(labels))
    score = float(scores_of(changed[None], count_of(changed), context)[0])
    return Choice(changed, score, "graph", choice.scores)


def _by_valleys(
    basins: Basins, distances: Tensor, centers: Tensor | None, context: Context
) -> Choice:
    """Stop merging at the valleys, unless they bear out the outward test's `centers`.

    The test pools its evidence over all peaks, so it finds overlapping blobs whose valleys are too
    shallow to pass one by one. But it also takes the ripples along a curve for peaks, and its last
    center or two can be spare.
    """
    config, peaks = context.config, context.peaks
    valleys = merge_across_valleys(basins, distances, context)
    merges = join_components(context.work.upload(valleys.merges), basins, peaks)
    scores, k = LevelScores(merges, basins, context), basins.size - valleys.n_level
    if k > 1:
        scores.add([k, *geometric_grid(2, 4 * k, config)])
    if centers is None or not max(2, config.outward_agreement * len(centers)) <= k <= len(centers):
        labels = refine_by_weights(levels(merges, [k])[0][basins.of_row], k, context)
        return Choice(labels, scores.found.get(k, 0.0), "graph", scores)
    trees = Basins.of(follow_parents(peaks.parent, centers), context)
    weakest_first = torch.arange(len(centers) - 1, 0, -1, device=centers.device)
    merges = torch.stack([weakest_first, trees.of_row[peaks.parent[centers[weakest_first]]]], 1)
    fewer = LevelScores(merges, trees, context)
    k = fewer.best(k, len(centers))
    fewer.add([k])
    return Choice(levels(merges, [k])[0][trees.of_row], fewer.found[k], "outward", scores)
