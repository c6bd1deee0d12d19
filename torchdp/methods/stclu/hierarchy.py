"""Basins, and the order in which they merge.

A basin is a density peak of the graph, with all the rows whose links to denser rows lead to it.
Basins are numbered through all sets. A set's merges stand together, in order: in each, the first
basin, with all that it holds, joins the second.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.result import Record
from torchdp.graph.components import renumbered, roots
from torchdp.graph.sets import Sets
from torchdp.peaks.decision import Peaks

_JUMPS = 6  # enough for most chains of merges


class Basins(NamedTuple):
    """Groups of rows from which clusters are built."""

    of_row: Tensor  # (n,)
    sets: Sets  # of the basins

    @classmethod
    def of(cls, parents: Tensor, sets: Sets) -> Basins:
        """Return the trees of `parents`, which link the rows of `sets`."""
        is_peak = parents == torch.arange(len(parents), device=parents.device)
        return cls(is_peak.cumsum(0).sub_(1)[roots(parents, _JUMPS)], sets.among(is_peak))

    @classmethod
    def of_labels(cls, labels: Tensor, k: int) -> Basins:
        """Take the `k` clusters of one set for basins."""
        return cls(labels, Sets.one(k, labels.device))


@dataclass(frozen=True, eq=False, kw_only=True)
class Hierarchy(Record):
    """Every number of clusters, from one up to a cluster for each row."""

    ascent_parent: Tensor  # (m,) the denser row that each row follows; a peak follows itself
    merges: Tensor  # (basins less sets, 2)

    @property
    def n_basins(self) -> int:
        """Of one set."""
        return len(self.merges) + 1

    def basins(self) -> Tensor:
        return renumbered(roots(self.ascent_parent))

    def labels(self, counts: np.ndarray, gamma: Tensor, sets: Sets) -> Tensor:
        """Return each set's level of `counts` (B,). Past the basins, large gammas start more."""
        links, basins = self.ascent_parent, Basins.of(self.ascent_parent, sets)
        labels = levels(self.merges, basins.sets, counts[None])[0][basins.of_row]
        if not (more := counts > basins.sets.sizes).any():
            return labels
        own = torch.arange(len(links), device=links.device)
        order = sets.order(gamma.masked_fill(links == own, torch.inf), descending=True)
        freed = torch.empty_like(own).scatter_(0, order, own - sets.first) < sets.each(counts)
        finer = sets.renumbered(roots(own.where(freed, links)) - sets.first, sets.width)[0]
        return finer.where(sets.each(more), labels)


def merged_roots(merges: Tensor, n_basins: int) -> Tensor:
    """Return the basin that holds each basin after `merges`."""
    links = torch.arange(n_basins, device=merges.device)
    return roots(links.index_copy_(0, merges[:, 0], merges[:, 1]), _JUMPS)


def levels(
    merges: Tensor, basins: Sets, counts: np.ndarray, trees: np.ndarray | None = None
) -> Tensor:
    """Return each basin's cluster (L, basins) at the levels of `counts` (L, B) clusters.

    With `trees` (L, B), each level is from that one of several orders of `merges` (T, M, 2).
    """
    n, n_merges = basins.n, basins.n - basins.count
    own = torch.arange(n, device=merges.device)
    gone, kept = merges.view(-1 if merges.numel() else 1, n_merges, 2).unbind(2)
    # A level takes its set's merges up to some place. The basin that stays has the last place.
    ends = basins.starts - np.arange(basins.count) + basins.sizes - counts.clip(min=1)
    into = own.expand(len(gone), n).scatter(1, gone, kept)
    places = torch.full_like(into, n).scatter_(1, gone, own[:n_merges].expand_as(gone))
    if trees is not None and len(gone) > 1:
        which, limits = basins.each(np.stack(np.broadcast_arrays(trees, ends)))
        into, places = (each.gather(0, which.expand(-1, n)) for each in (into, places))
    else:
        limits = basins.each(ends)
    held_by = roots(torch.where(places < limits, into, own), _JUMPS)
    return basins.renumbered(
        held_by if basins.count == 1 else held_by - basins.first, basins.width
    )[0]


def join_components(merges: Tensor, basins: Basins, peaks: Peaks) -> Tensor:
    """Complete `merges`: each group left joins that of its peak's parent, the nearest first."""
    sets = basins.sets
    held_by = merged_roots(merges, sets.n)[basins.of_row]
    tops = peaks.densest(renumbered(held_by), sets.n - len(merges))
    distances = peaks.delta[tops].masked_fill_(peaks.parent[tops] < 0, torch.inf)
    tops = tops[distances.argsort(stable=True)[: -sets.count]]
    merges = torch.cat([merges, torch.stack([held_by[tops], held_by[peaks.parent[tops]]], 1)])
    return merges if sets.count == 1 else merges[sets.of_item[merges[:, 0]].argsort(stable=True)]
