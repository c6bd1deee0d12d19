"""Rounded values, whose density lies in how often each distinct row appears.

Spreading a row's copies over the cell of values that round to it gives the density back to the
distances, where every later step reads it. Copies of rows that lie on no lattice count once.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.methods.stclu.context import Context

_PROBES = 256  # the rows with most copies, whose neighbors show the lattice
_SLACK = 0.05  # of a step
_MAX_ASPECT = 4  # a step this many times as long as the shortest is a gap
_PRIOR = 0.2  # the influence of independent rows, where there are few light cells


def unrounded(coordinates: np.ndarray, context: Context) -> Tensor | None:
    """Return the distinct rows and then their spread copies, or None if they are not rounded."""
    work, weights, neighbors = context.work, context.peaks.weights, context.graph.indices
    if not (weights % weights.amin()).any():  # the whole set was repeated
        weights = weights / weights.amin()
    repeated = int((weights > 1).sum())
    if not repeated:
        return None
    probes = weights.argsort(descending=True, stable=True)[: min(repeated, _PROBES)]
    steps = _steps(coordinates[to_host(neighbors[probes])] - coordinates[to_host(probes), None])
    if steps is None:
        return None
    rows = work.upload(coordinates, torch.float32)
    cells = work.upload(coordinates @ np.linalg.pinv(steps), torch.float32)
    ends = neighbors[:, : 8 * len(steps)].long()
    around = torch.cat(
        [
            weights[ends[part]] * _are_adjacent(cells[part], cells[ends[part]])
            for part in work.slices(len(rows), 64 * ends.shape[1])
        ]
    )
    if float((around[probes] > 0).sum(1).float().mean()) < len(steps):
        return None  # most cells are empty, so the distinct rows show the density themselves
    copies = _copies(weights, around, context.config.max_tested_rows)
    if not (count := int(copies.sum())):
        return None
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, (count, len(steps))) @ steps
    origins = torch.repeat_interleave(copies, output_size=count)
    return torch.cat([rows, rows[origins] + work.upload(shifts, torch.float32)])


def _steps(offsets: np.ndarray) -> np.ndarray | None:
    """Return the lattice's steps, if most `offsets` (probes, K, d) are whole multiples of some.

    Each step is the median probe's shortest offset that the earlier steps do not span.
    """
    lengths, steps = np.linalg.norm(offsets, axis=2), offsets[0, :0]
    while True:
        multiples = offsets @ np.linalg.pinv(steps)
        aside = np.linalg.norm(offsets - multiples @ steps, axis=2) > _SLACK * lengths
        others = np.where(aside, lengths, np.inf)
        probe = others.min(1).argsort(kind="stable")[(len(others) - 1) // 2]
        longest = _MAX_ASPECT * np.linalg.norm(steps[0]) if len(steps) else np.inf
        if others[probe].min() >= longest:
            break
        steps = np.vstack([steps, offsets[probe, others[probe].argmin()]])
    whole = np.abs(multiples - multiples.round())[~aside] < _SLACK
    return steps if len(steps) and whole.mean() > 2 / 3 else None


def _are_adjacent(own: Tensor, theirs: Tensor) -> Tensor:
    return (theirs - own[:, None]).abs_().sum(2).sub_(1).abs_() < _SLACK


def _copies(weights: Tensor, around: Tensor, most: int) -> Tensor:
    """Return how many further rows each stands for, given the weights of the cells `around` it.

    Independent rows give Poisson counts. Rows that were also copied vary more from cell to cell,
    and count for that much less. A lone spike counts as its heaviest neighbor does.
    """
    tallest = around.amax(1).clamp_(min=1)
    ratios = weights / tallest
    usual = ratios.sort().values[min(len(ratios) - 2, int(0.98 * len(ratios)))].clamp(min=2)
    weights = torch.where(ratios > 4 * usual, tallest, weights)
    expected = around.sum(1) / (around > 0).sum(1).amax()
    influence = weights / (1 + expected) ** 3  # among heavy cells, a peak would pass for variation
    dispersion = (influence * (weights - expected)).sum() / (influence.sum() + _PRIOR)
    unit = dispersion.maximum(weights.sum() / (most + len(weights))).clamp_(min=1)
    return (weights / unit).round_().sub_(1).clamp_(min=0).long()
