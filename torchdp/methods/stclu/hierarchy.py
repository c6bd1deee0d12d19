"""Basins, and the order in which they merge.

A basin is a density peak of the graph, with all the rows whose links to denser rows lead to it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.core.result import Record
from torchdp.graph.components import count_of, renumbered, roots
from torchdp.graph.knn_graph import KnnGraph
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.moments import BasinMoments
from torchdp.peaks.decision import Peaks

_JUMPS = 6  # enough for most chains of merges


@dataclass(frozen=True, eq=False, kw_only=True)
class Hierarchy(Record):
    """Every number of clusters, from one up to a cluster for each row."""

    ascent_parent: Tensor  # (m,) the denser row that each row follows; a peak follows itself
    merges: Tensor  # (B - 1, 2) in order: the first basin, with all it holds, joins the second

    @property
    def n_basins(self) -> int:
        return len(self.merges) + 1

    def basins(self) -> Tensor:
        return renumbered(roots(self.ascent_parent))

    def labels(self, k: int, gamma: Tensor) -> Tensor:
        """Return level `k`. Past the number of basins, rows of large gamma start new ones."""
        if k <= self.n_basins:
            return levels(self.merges, [k])[0][self.basins()]
        links = self.ascent_parent
        is_peak = links == torch.arange(len(links), device=links.device)
        order = gamma.masked_fill(is_peak, -torch.inf).argsort(descending=True, stable=True)
        freed = order[: k - self.n_basins]
        return renumbered(roots(links.index_copy(0, freed, freed)))


class Basins(NamedTuple):
    """Groups of rows from which clusters are built."""

    of_row: Tensor  # (m,)
    size: int  # how many there are
    moments: BasinMoments

    @classmethod
    def of(cls, of_row: Tensor, context: Context) -> Basins:
        size = count_of(of_row)
        return cls(of_row, size, context.vectors.basin_moments(of_row, size, context.config))


def ascent_parents(graph: KnnGraph, ranks: Tensor, count: int) -> Tensor:
    """Link each row to the denser of its `count` nearest with the heaviest edge, or to itself."""
    near, placement = graph.indices[:, :count].long(), graph.placement
    denser = ranks[near] < placement.own(ranks)[:, None]
    weight, position = (graph.weights[:, :count] * denser).max(1, True)
    own = placement.rows(ranks.device)
    return placement.collect(torch.where(weight[:, 0] > 0, near.gather(1, position)[:, 0], own))


def merged_roots(merges: Tensor, n_basins: int) -> Tensor:
    """Return the basin that holds each basin after `merges`."""
    links = torch.arange(n_basins, device=merges.device)
    return roots(links.index_copy_(0, merges[:, 0], merges[:, 1]), _JUMPS)


def levels(merges: Tensor, counts: Sequence[int]) -> Tensor:
    """Return each basin's cluster (len(counts), B) at the levels with so many clusters."""
    own = torch.arange(len(merges) + 1, device=merges.device)
    into = own.index_copy(0, merges[:, 0], merges[:, 1])
    left = torch.zeros_like(own).index_copy_(0, merges[:, 0], len(merges) - own[:-1])
    wanted = torch.tensor(counts).to(merges.device)
    return renumbered(roots(torch.where(left >= wanted[:, None], into, own), _JUMPS))


def join_components(merges: Tensor, basins: Basins, peaks: Peaks) -> Tensor:
    """Complete `merges`: each group left joins that of its peak's parent, the nearest first."""
    held_by = merged_roots(merges, basins.size)[basins.of_row]
    tops = peaks.densest(renumbered(held_by), basins.size - len(merges))
    distances = peaks.delta[tops].masked_fill_(peaks.parent[tops] < 0, torch.inf)
    tops = tops[distances.argsort(stable=True)[:-1]]
    return torch.cat([merges, torch.stack([held_by[tops], held_by[peaks.parent[tops]]], 1)])
