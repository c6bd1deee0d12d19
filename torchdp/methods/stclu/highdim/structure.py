"""Whether rows have nearer neighbors than a Gaussian's with the same covariance would.

This is Hopkins' test, by angle about each island's mean. Its probes are differences of two rows:
they have the rows' covariance, but none of their clusters.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.vectors import RowVectors, products


def has_structure(island: Tensor | None, vectors: RowVectors, config: Config) -> np.ndarray:
    """Test each set (B,), on a sample. `island` (n,) is None if no set has two."""
    work, (rows, real) = vectors.work, vectors.sample(config.structure_sample)
    points = vectors.map(rows, lambda points, _: points.transpose(0, 1), 0).transpose(0, 1)
    real, own = work.upload(real), torch.arange(rows.shape[1], device=work.device)
    shores = work.upload(torch.zeros_like(rows) if island is None else island[rows])
    tiles = list(work.slices(len(own), 16 * rows.numel()))

    def island_means(part: slice) -> Tensor:
        together = ((shores[:, part, None] == shores[:, None]) & real[:, None]).float()
        return products(together.div_(together.sum(2, True)), points.mT, work)

    if island is None:
        points = points - (points * real[:, :, None]).sum(1, True) / real.sum(1)[:, None, None]
    else:
        points = points - torch.cat([island_means(part) for part in tiles], 1)
    count = real.sum(1, True)
    other = ((own + count // 5 + 1) % count)[:, :, None]  # rows next in density are often neighbors
    both = torch.stack([points, points - points.gather(1, other.expand_as(points))], 1)
    both = torch.nn.functional.normalize(both, dim=3, eps=1e-30)
    left_out = torch.cat([own[None, :, None].expand_as(other), other], 2)[:, None].expand(
        -1, 2, -1, -1
    )
    beyond = (~real).float().mul_(-4)[:, None, None]

    def nearest(part: slice) -> Tensor:
        cosines = products(both[:, :, part].flatten(1, 2), both[:, 0], work).unflatten(1, (2, -1))
        return cosines.add_(beyond).scatter_(3, left_out[:, :, part], -2).amax(3)

    to_rows, to_probes = torch.cat([nearest(part) for part in tiles], 2).unbind(1)
    rising = to_probes.masked_fill(~real, 2).sort(1).values
    nearer = torch.searchsorted(rising, to_rows.masked_fill(~real, -3)).sum(1)
    counts = vectors.sets.sizes.clip(max=config.structure_sample)
    excess = to_host(nearer) / counts**2 - 0.5
    return excess > np.maximum(config.least_structure, config.structure_errors / counts**0.5)
