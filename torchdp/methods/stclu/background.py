"""Tests for background, on samples of a fixed size, on the host.

Background is a mode of its own at the top of the rows' k-NN distances. So is a sparse cluster, but
that has structure or a peak, or lies beside the other rows where background lies around them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from torchdp.methods.stclu.config import Config


def valleys(
    values: np.ndarray, chance: float, few_dimensions: bool, config: Config
) -> Iterator[float]:
    """Yield the thresholds between the modes of the rising `values`, from the top down.

    A valley is a window, no narrower than the values vary by `chance`, with clearly fewer rows
    than the window on either side. In few dimensions the clusters' tails fill it, so there the
    window below counts twice.
    """
    # Rounded data has a mode at each distance, so a window must span several.
    distinct, counts = np.unique(values.round(4), return_counts=True)
    if len(common := distinct[counts > max(len(values) / 50, 4)]) > 1:
        chance = max(chance, 2 * float(np.median(np.diff(common))))
    widths = chance * 2 ** np.arange(0, 12, 0.5)
    least = len(values) // 4  # rows that are no background
    while len(values) > least + 1:
        cuts = (values[least:-1, None] + values[least + 1 :, None]) / 2
        ends = np.stack([values.searchsorted(cuts + at * widths) for at in (-1.5, -0.5, 0.5, 1.5)])
        below, within, above = np.diff(ends, axis=0)
        sides = np.minimum(below * (1 + few_dimensions * (ends[0] >= least / 2)), above)
        errors = np.sqrt(2 * sides + 0.75) - np.sqrt(2 * within + 0.75)  # Anscombe's, for counts
        found = (within <= config.mode_depth * sides) & (
            errors >= config.mode_errors * (1 + 1.5 * above / len(values))
        )
        found &= 3 * above >= len(values) - ends[2]  # no ripple in a wider mode or tail
        if not found.any():
            return
        found &= cuts + widths / 2 > (cuts - widths / 2)[found].max()
        depths = np.where(found, (within + 1) / (sides + 1), np.inf)
        at, width = np.unravel_index(depths.argmin(), depths.shape)
        values, mode = np.split(values, [least + at + 1])
        depth = within[at, width] / above[at, width]
        conceded = min(0.1, config.conceded_share * depth * len(mode) / len(values))
        yield float(np.r_[cuts[at], mode][int(conceded * len(mode))])


def is_background(
    distances: np.ndarray, n: int, few_dimensions: bool, max_hopkins: float, config: Config
) -> bool:
    """Whether the first `n` rows of a table are one cloud without structure, around the others."""
    squares = ((distances + distances.T) / 2) ** 2
    variance = squares[:n, :n].mean() / 2
    if not 0 < variance < np.inf:
        return False
    radii = squares[:, :n].mean(1) / variance - 1  # squared, from the mean of the n rows
    gram = (radii[:, None] + radii - squares / variance) / 2
    radius, offset = np.median(radii[n:]), gram[n:, n:].mean()
    # The corners of a box have a radius of 3. In few dimensions the others leave holes in it.
    if not radius < 3 or _hopkins(gram if few_dimensions else gram[:n, :n], n) > max_hopkins:
        return False
    shape = radii[:n].var() / np.mean(gram[:n, :n][~np.eye(n, dtype=bool)] ** 2)
    if shape > config.peaked_shape:  # a cluster, unless the others share its center
        return bool(offset < config.mean_offset + 3 / n)
    if few_dimensions:  # a shell about the others is their tail, or a cluster
        return bool(shape > config.hollow_shape or radius > 0.5)
    # A wide cluster of unit rows is flat too, but the others lie off to one side of it.
    return bool(radius < 1.3 or offset < 3 * config.mean_offset)


def _hopkins(gram: np.ndarray, n: int) -> float:
    """Return the chance that a probe is further from its nearest row than one of the first `n` is.

    The probes are differences of those rows over the root of 2: they have the rows' covariance, but
    none of their clusters. The chance is 0.5 in one cloud, and 1 among clear clusters.
    """
    own, squares = np.arange(n), gram.diagonal()
    other = np.roll(own, 1)
    from_rows = squares[own, None] + squares - 2 * gram[own]
    lengths = (squares[own] + squares[other]) / 2 - gram[own, other]
    from_probes = lengths[:, None] + squares - 2**0.5 * (gram[own] - gram[other])
    for table in from_rows, from_probes:
        table[own, own] = table[own, other] = np.inf
    return float(np.mean(from_probes.min(1)[:, None] > from_rows.min(1)))
