"""The costly stage of DLCC: each row's subset of most similar rows, and its deepest member."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.depth.similarity import Measure
from torchdp.depth.spatial import Spatial
from torchdp.neighbors.lists import Lists, ordered, without_self


@dataclass(frozen=True)
class LocalCenters:
    """The T rows that are deepest in some subset, most frequent first, then by row."""

    rows: np.ndarray  # (T,)
    frequency: np.ndarray  # (T,) the subsets in which each is deepest
    depth: np.ndarray  # (T,) its depth in its own subset, LD
    rank: np.ndarray  # (T,) 1 plus the number of deeper members there
    subsets: np.ndarray  # (T, s) its own subset, most similar first
    n: int

    @property
    def size(self) -> int:
        return int(self.subsets.shape[1])

    @cached_property
    def membership(self) -> scipy.sparse.csr_array:
        """(T, n), 1 where a row is in a center's subset."""
        starts = np.arange(len(self.rows) + 1) * self.size
        ones = np.ones(self.subsets.size, dtype=np.int32)
        return scipy.sparse.csr_array(
            (ones, self.subsets.flatten(), starts), (len(self.rows), self.n)
        )

    def first_filter(self) -> np.ndarray:
        """Return the centers that recur and are nearly deepest in their own subset, if any."""
        kept = np.flatnonzero((self.rank <= 2) & (self.frequency >= 2))
        return kept if len(kept) else np.arange(len(self.rows))

    def overlaps(self, these: np.ndarray, those: np.ndarray) -> scipy.sparse.csr_array:
        """Return the rows that each pair of subsets shares: s times the paper's M."""
        return self.membership[these] @ self.membership[those].T

    def coverage(self, centers: np.ndarray) -> float:
        """Return the share of all rows that lie in these centers' subsets, P."""
        return np.count_nonzero(np.bincount(self.subsets[centers].ravel())) / self.n

    def reach(self, centers: np.ndarray, groups: np.ndarray) -> scipy.sparse.csc_array:
        """Return (G, n): in how many of each group's subsets a row lies."""
        ones, places = np.ones(len(centers), dtype=np.int32), np.arange(len(centers))
        grouping = scipy.sparse.csr_array((ones, (groups, places)))
        return (grouping @ self.membership[centers]).tocsc()

    def rows_reached(self, centers: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return (G,): how many rows lie in some subset of each group."""
        return np.bincount(self.reach(centers, groups).indices)

    def unique_neighbors(self, centers: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return for each row the only group in whose subsets it lies, or -1."""
        reach = self.reach(centers, groups)
        single = np.flatnonzero(np.diff(reach.indptr) == 1)
        owners = np.full(self.n, -1)
        owners[single] = reach.indices[reach.indptr[single]]
        return owners


class Stage:
    """The rows that DLCC is fitted to, numbered 0..n - 1, and the similarities among them.

    Without a `table`, each row's most similar rows are searched for when they are needed.
    """

    def __init__(self, measure: Measure, rows: np.ndarray, table: Tensor | None) -> None:
        self.measure, self.work = measure, measure.work
        self.rows, self.table, self.n = rows, table, len(rows)
        self._rows = self.work.upload(rows)

    def restricted(self, places: np.ndarray) -> Stage:
        """Return the stage of some of these rows."""
        assert self.table is not None
        index = self.work.upload(places)
        return Stage(self.measure, self.rows[places], self.table[index[:, None], index])

    def subsets(self, size: int, *, rescore: bool = False) -> Tensor:
        """Return (n, size) int32: each row, then its most similar rows; lower rows win ties.

        With `rescore`, the rows that anchors rank within sqrt(size) of the subset's edge are put
        in their exact order, since only there can a small error change who is a member.
        """
        work, measure = self.work, self.measure
        own = torch.arange(self.n, device=work.device)[:, None]
        if self.table is None:
            lists = Lists(*measure.nearest(measure.cloud, self._rows, self._rows, size))
            return torch.cat([own, without_self(lists, own[:, 0]).indices], 1).int()
        band = min(math.isqrt(size) + 2, size - 1, self.n - size) if rescore else 0
        out = torch.empty(self.n, size + band, dtype=torch.int32, device=work.device)
        for part in work.slices(self.n, 40 * self.n, "subsets"):
            out[part] = _largest(self.table[part].scatter(1, own[part], 2.0), size + band)
        if band and isinstance(measure, Spatial):
            for part in measure.batches(self.n, 2 * band, "rescoring"):
                edge = out[part, size - band :].long()
                lengths = measure.rescore(self._rows[part], self._rows[edge])
                out[part, size - band :] = ordered(lengths, edge, 2 * band).indices
        return out[:, :size]

    def local_centers(self, subsets: Tensor) -> LocalCenters:
        """Find each subset's deepest member, the first among equals. Takes O(n s^2 d)."""
        work, measure = self.work, self.measure
        deepest, ranks = torch.empty(2, self.n, dtype=torch.int64, device=work.device)
        own = torch.empty(self.n, dtype=measure.cloud.wide, device=work.device)
        for part in work.slices(self.n, measure.subset_bytes(subsets.shape[1]), "local centers"):
            members = subsets[part].long()
            depths = measure.member_depths(self._rows[members])
            deepest[part] = members.gather(1, depths.argmax(1, keepdim=True))[:, 0]
            own[part], ranks[part] = depths[:, 0], 1 + (depths > depths[:, :1]).sum(1)
        rows, counts = np.unique(to_host(deepest), return_counts=True)
        order = np.argsort(-counts, kind="stable")
        rows, counts = rows[order], counts[order]
        lists = to_host(subsets[work.upload(rows)])
        return LocalCenters(rows, counts, to_host(own)[rows], to_host(ranks)[rows], lists, self.n)

    def to_centers(self, rows: np.ndarray) -> np.ndarray:
        """Return the symmetrized similarity (n, T) of all rows to these."""
        assert self.table is not None
        index = self.work.upload(rows)
        parts = self.work.slices(self.n, 32 * len(rows))
        sums = [to_host(self.table[part, index] + self.table[index, part].T) for part in parts]
        return np.concatenate(sums).astype(np.float64) / 2

    def nearest(self, rows: np.ndarray, among: np.ndarray, k: int) -> np.ndarray:
        """Return for each of `rows` the places (m, k) of its most similar rows in `among`."""
        here, there = self.work.upload(rows), self.work.upload(among)
        if self.table is None:
            cloud, here, there = self.measure.cloud, self._rows[here], self._rows[there]
            return to_host(self.measure.nearest(cloud, here, there, k).places)
        parts = self.work.slices(len(rows), 48 * self.n)
        return to_host(torch.cat([_largest(self.table[here[part]][:, there], k) for part in parts]))


def _largest(values: Tensor, k: int) -> Tensor:
    """Return the columns of each row's `k` largest values, none negative; lower columns first."""
    if values.dtype != torch.float32:
        return values.sort(dim=1, descending=True, stable=True).indices[:, :k]
    # Such floats order as their bits do, which leaves room for the column in one int64 key.
    keys = values.view(torch.int32).long().mul_(values.shape[1])
    return keys.sub_(torch.arange(values.shape[1], device=values.device)).topk(k).indices
