"""The one score that decides: margin x isolation^(1/6) x entropy^(1/3).

The mean margin says that clusters lie apart. The isolation says that they hold their edges: it is
modularity with the cut edges on a log scale, so that a hundredth of them is far better than a
tenth. Both are high for the few coarsest divisions, so the entropy of the clusters' sizes pays for
telling more apart.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.graph import Graph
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
        return self.clarity(config) * self.entropy**config.entropy_power


def scores_of(labels: Tensor, k: int, graph: Graph, vectors: RowVectors, config: Config) -> Scores:
    """Score the labellings `labels` (c, n), all below `k`."""
    clusters, own = vectors.moments(labels, k), labels[:, vectors.sample(config.sample)[0]]
    parts = (
        mean_margins(vectors, clusters, own, config.sample, config.margin_weight),
        entropies(clusters.sizes, graph, vectors.d, config),
    )
    mixing = graph.mixing(labels, k).to(parts[0].device)
    return Scores(*to_host(torch.stack([parts[0], *mixing, parts[1]])).astype(np.float64))


def entropies(sizes: Tensor, graph: Graph, d: int, config: Config) -> Tensor:
    """Return the entropy (c, B) of the clusters' `sizes` (c, B, k), as a share of the most.

    The short lists of a small set hardly notice that a small cluster is cut off. In their place
    each cluster counts as larger by what the lists lack, unless they end at a jump anyway.

    In few columns `d`, as after UMAP, even the pieces of a cloud have margins and few cut edges.
    There a root of the entropy, down to the square root, pays less for more of them.
    """
    sets, n = graph.sets, graph.sets.sizes
    width = np.minimum(config.neighbors_per_root * np.sqrt(n), config.max_neighbors)
    lacking = config.entropy_floor * (config.max_neighbors - width)
    terms = np.stack([lacking, n * width, n, -n * np.log(n.clip(min=2))])
    lacking, edges, total, most = (
        terms[:, 0].tolist() if sets.count == 1 else sets.tensor(terms).to(sizes.device)[..., None]
    )
    floor: Tensor | int = 0
    if terms[0].any():
        degrees = sets.sums(graph.unweighted[1]).to(sizes.device)[:, None].float()
        floor = degrees.div_(edges).sub_(1).clamp_(0, 1).mul_(lacking)
    shares = (sizes.float() + floor).div_(total + floor)
    found = (torch.xlogy(sizes, shares).sum(2, True) / most)[..., 0]
    return found.clamp_(min=0).pow_(1 / (1 + min(config.few_columns / d, 1) ** 2))
