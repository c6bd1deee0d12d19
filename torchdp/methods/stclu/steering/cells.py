"""Where two labellings overlap, and labels spread from some rows to all."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.sums import sum_by_key
from torchdp.methods.stclu.hierarchy import Basins, levels
from torchdp.methods.stclu.state import Fitted

_HOPS = 2
_STEP = 3  # from one level to the next, as labels spread


class Cells(NamedTuple):
    """The pairs of a cluster and a label that share rows, on the host, by rising cluster."""

    clusters: np.ndarray
    labels: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, clusters: Tensor, labels: Tensor, n_labels: int) -> Cells:
        """Count the items of both, which broadcast."""
        keys = torch.add(labels, clusters, alpha=n_labels).flatten()
        keys, counts = to_host(torch.stack(sum_by_key(keys, torch.ones_like(keys))))
        return cls(*np.divmod(keys, n_labels), counts)

    def largest(self, owners: np.ndarray, count: int) -> np.ndarray:
        """Return the largest cell of each of `count` owners, or -1. `owners` has each cell's."""
        order, found = np.lexsort((-self.counts, owners)), np.full(count, -1)
        present, first = np.unique(owners[order], return_index=True)
        found[present] = order[first]
        return found

    def main_labels(self, k: int) -> np.ndarray:
        """Return the most common label in each of `k` clusters, or -1."""
        return np.r_[self.labels, -1][self.largest(self.clusters, k)]

    def main_clusters(self, n_labels: int) -> np.ndarray:
        """Return the cluster that has most of each label, or -1."""
        return np.r_[self.clusters, -1][self.largest(self.labels, n_labels)]

    def partners(self, k: int, n_labels: int) -> np.ndarray:
        """Return each cluster's main label if it is that label's main cluster, or else -1."""
        main = self.main_labels(k)
        return np.where(self.main_clusters(n_labels)[main] == np.arange(k), main, -1)


def majority(
    groups: Tensor, values: Tensor, n_groups: int, n_values: int, votes: Tensor | int = 1
) -> Tensor:
    """Return the commonest of the `values` (c, p) in each of the `groups` (p,), as (c, n_groups).

    A value of -1 has no vote, and is the answer where there is none. The lowest wins among equals.
    """
    places = torch.arange(len(values), device=groups.device)[:, None] * n_groups + groups
    keys = torch.add(values.clamp(min=0), places, alpha=n_values).flatten()
    keys, counts = sum_by_key(keys, ((values >= 0) * votes).flatten())
    best = keys.new_zeros(len(values) * n_groups)
    best.scatter_reduce_(0, keys // n_values, (counts + 1) * n_values - 1 - keys % n_values, "amax")
    return (n_values - 1 - best % n_values).masked_fill_(best < n_values, -1).view(-1, n_groups)


def spread(rows: Tensor, values: Tensor, n_values: int, basins: Basins, fitted: Fitted) -> Tensor:
    """Give every row one of the `values` (c, p) of the `rows` (p,), where those are not -1.

    They pass to the rows a few edges away, and to the rest through the tree, from the finest level
    that has any. That needs no means, so it suits clusters of any shape.
    """
    assert fitted.state.model is not None
    (_, ends, weights), merges = fitted.graph.edges(), fitted.state.model.hierarchy.merges
    found = values.new_full((len(values), len(ends)), -1).index_copy_(1, rows, values)
    for _ in range(_HOPS):
        before = found.clone()
        for part in fitted.work.slices(len(ends), 24 * len(values) * ends.shape[1]):
            theirs = before[:, ends[part].long()].masked_fill_(weights[part] == 0, -1)
            nearest = theirs.gather(2, (theirs >= 0).max(2, True).indices)[..., 0]
            found[:, part] = nearest.where(before[:, part] < 0, before[:, part])

    count, theirs = basins.sets.n, basins.of_row[rows]
    steps = np.arange(np.ceil(np.log(count) / np.log(_STEP)) + 2)
    counts = np.unique((count // _STEP**steps).clip(min=1).astype(np.int64))
    of_basin = values.new_full((len(values), count), -1)
    for level, k in zip(levels(merges, basins.sets, counts[:, None]), counts.tolist()):
        finer = majority(level[theirs], values, k, n_values)[:, level]
        of_basin = finer.where(finer >= 0, of_basin)
    return found.where(found >= 0, of_basin[:, basins.of_row])
