"""Whether rows have nearer neighbors than a Gaussian's with the same covariance would.

This is Hopkins' test, by angle about each island's mean. Its probes are differences of two rows:
they have the rows' covariance, but none of their clusters.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.graph.sums import Pooling
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.vectors import RowVectors, products
from torchdp.space.base import take

_FAR = 2.0**100  # beyond all lengths


def structure(island: Tensor | None, vectors: RowVectors, config: Config) -> np.ndarray:
    """Return each set's statistic (B,) on a sample, where over 1 is significant.

    `island` (n,) is None if no set has two.
    """
    work, (rows, real) = vectors.work, vectors.sample(config.structure_sample)
    points = vectors.at(rows)
    real = work.upload(real)
    if island is None:
        points = points - products((real / real.sum(1, True))[:, None], points.mT, work)
    else:
        points = _about_islands(points, work.upload(island[rows]), real)
    to_rows, to_probes = _nearest_cosines(points, real, work)
    rising = to_probes.masked_fill(~real, 2).sort(1).values
    nearer = torch.searchsorted(rising, to_rows.masked_fill(~real, -3)).sum(1)
    counts = vectors.sets.sizes.clip(max=config.structure_sample)
    excess = to_host(nearer) / counts**2 - 0.5
    return excess / np.maximum(config.least_structure, config.structure_errors / counts**0.5)


def _about_islands(points: Tensor, shores: Tensor, real: Tensor) -> Tensor:
    """Return the `points` (B, s, d) less the mean of the `real` ones on the same island."""
    shores, flat = shores.flatten(), points.flatten(0, 1)
    groups = torch.searchsorted(shores.sort().values, shores)
    means = Pooling.of(groups, real.flatten(), len(groups)).means(flat)
    return (flat - take(means, groups)).view_as(points)


def _nearest_cosines(points: Tensor, real: Tensor, work: Workspace) -> Tensor:
    """Return (2, B, s): the cosine of each row, and of its probe, with the nearest other row.

    A probe's products are differences of the rows' own, so one table serves both.
    """
    (n_sets, size), count = real.shape, real.sum(1, True)
    places = torch.arange(n_sets * size, device=work.device).view(n_sets, size)
    own, shift = places[:1], count // 5 + 1  # rows next in density are often neighbors
    other = ((own + shift) % count + places[:, :1]).flatten()
    # Each row is left out for itself, and for the two probes that it is part of.
    left_out = torch.stack([own.expand_as(real), (own - shift) % count], 1)
    probes = take(points.flatten(0, 1), other).view_as(points).sub_(points)
    lengths = torch.stack([torch.linalg.vector_norm(each, dim=2) for each in (points, probes)])
    scales, beyond = lengths.reciprocal_().nan_to_num_(posinf=0), (~real[:, None]) * -_FAR
    del probes

    def nearest(part: slice) -> Tensor:
        table = products(points, points[:, part], work).mul_(scales[0, :, None, part])
        theirs = take(table.flatten(0, 1), other).view_as(table)
        table.add_(beyond[:, :, part])
        torch.sub(table, theirs, out=theirs).scatter_(1, left_out[:, :, part], -_FAR)
        return torch.stack(
            [table.scatter_(1, left_out[:, :1, part], -_FAR).amax(2), theirs.amax(2)]
        )

    found = reduce(torch.maximum, map(nearest, work.slices(size, 12 * n_sets * size)))
    return found.mul_(scales).clamp_(-2, 1)
