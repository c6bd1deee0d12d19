"""The one score that decides: margin x isolation^(1/6) x entropy^(1/3).

The mean margin says that clusters lie apart. The isolation says that they hold their edges: it is
modularity with the ratio of cut edges to chance on a log scale, so that a tenth counts for much less
than a hundredth. Both are high for the few coarsest divisions, so the entropy of the clusters' sizes
pays for telling more apart.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.graph import Graph
from torchdp.graph.sets import Sets
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.margins import mean_margins
from torchdp.methods.stclu.vectors import RowVectors


class Scores(NamedTuple):
    """The parts of the score of some labellings, each (c, B) and from 0 to 1."""

    margin: np.ndarray
    cut: np.ndarray  # the share of the edges that join two clusters
    by_chance: np.ndarray  # that share, if edges led anywhere
    entropy: np.ndarray

    def clarity(self, config: Config) -> np.ndarray:
        """The score without its preference for many clusters, to compare fits of other rows."""
        ratio = self.cut / self.by_chance.clip(min=1e-9) + config.least_cut
        isolation = (self.by_chance * np.log(ratio) / np.log(config.least_cut)).clip(min=0)
        return self.margin * isolation**config.isolation_power

    def total(self, config: Config) -> np.ndarray:
        return self.clarity(config) * self.entropy.clip(min=0) ** config.entropy_power


def scores_of(labels: Tensor, k: int, graph: Graph, vectors: RowVectors, config: Config) -> Scores:
    """Score the labellings `labels` (c, n), all below `k`."""
    clusters, own = vectors.moments(labels, k), labels[:, vectors.sample(config.sample)[0]]
    parts = (
        mean_margins(vectors, clusters, own, config.sample),
        entropies(clusters.sizes, graph.sets, config),
    )
    mixing = graph.mixing(labels, k).to(parts[0].device)
    return Scores(*to_host(torch.stack([parts[0], *mixing, parts[1]])).astype(np.float64))


def entropies(sizes: Tensor, sets: Sets, config: Config) -> Tensor:
    """Return the entropy (c, B) of the clusters' `sizes` (c, B, k) in `sets`, as a share of the most.

    The short lists of a small set hardly notice that a small cluster is cut off. In their place,
    each cluster counts as larger by what the lists lack.
    """
    width = np.minimum(config.neighbors_per_root * np.sqrt(sets.sizes), config.max_neighbors)
    floor = config.entropy_floor * (config.max_neighbors - width)
    scale = 1 / (sets.sizes * np.log(sets.sizes.clip(min=2)))
    floor, total, scale = sets.tensor(np.stack([floor, sets.sizes + floor, -scale])).to(
        sizes.device
    )[..., None]
    return torch.xlogy(sizes, (sizes + floor).div_(total)).mul_(scale).sum(2)
