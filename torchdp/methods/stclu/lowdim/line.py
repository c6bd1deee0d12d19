"""Rows along one line, where any chance gap cuts the graph: test each border by its spacings."""

from __future__ import annotations

import numpy as np
from scipy.special import fdtrc


def join_along_line(labels: np.ndarray, positions: np.ndarray, level: float) -> np.ndarray:
    """Join adjacent clusters, the least parted first, until a real dip lies between any two.

    `level` is about the chance that a border stands within one cloud.
    Returns `labels` itself if all stand, or if they interleave, so that another axis parts them.
    """
    order = np.argsort(positions, kind="stable")
    line = positions[order]
    bounds = np.concatenate([[0], np.flatnonzero(np.diff(labels[order])) + 1, [len(line)]])
    runs = len(bounds) - 1
    if runs > 2 * (labels.max() + 1):
        return labels
    while len(bounds) > 2:
        chances = _chances(line, bounds)
        if chances.max() * len(line) < level:  # any spacing could have become a border
            break
        bounds = np.delete(bounds, chances.argmax() + 1)
    if len(bounds) - 1 == runs:
        return labels
    joined = np.empty_like(labels)
    joined[order] = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    return joined


def _chances(line: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return the chance that the rows about each border lie as far apart without a dip.

    A density with one mode is nowhere between two clusters thinner than at the thinner one's
    core. Spacings at even density are exponential, so the ratio of two mean spacings has Fisher's F
    distribution. Windows of 1, 3, 7, ... spacings about the border are tried.
    """
    starts, sizes = bounds[:-1], np.diff(bounds)
    low, high = starts + sizes // 6, starts + sizes - 1 - sizes // 6
    counts = np.maximum(high - low, 1)
    spacing = (line[high] - line[low]) / counts
    thinner = np.arange(len(sizes) - 1) + (spacing[1:] > spacing[:-1])
    room = np.minimum(sizes[1:], sizes[:-1])
    span = np.minimum(2 ** np.arange(int(room.max()).bit_length())[:, None], (room + 1) // 2)
    across = (line[bounds[1:-1] + span - 1] - line[bounds[1:-1] - span]) / (2 * span - 1)
    ratios = across / np.maximum(spacing[thinner], 1e-30)
    return fdtrc(2 * (2 * span - 1), 2 * counts[thinner], ratios).min(0)
