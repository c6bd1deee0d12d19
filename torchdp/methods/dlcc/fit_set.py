"""The costly stage of DLCC: each row's subset of most similar rows, and its deepest member."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.keys import pack
from torchdp.depth.similarity import Measure
from torchdp.depth.spatial import Spatial
from torchdp.methods.dlcc.local_centers import LocalCenters
from torchdp.neighbors.lists import Lists, ordered, without_self


class FitSet:
    """The rows that DLCC is fitted to, numbered 0..n - 1, and the similarities among them.

    Without a `matrix`, each row's most similar rows are searched for when they are needed.
    """

    def __init__(self, measure: Measure, rows: np.ndarray, matrix: Tensor | None) -> None:
        self.measure, self.work = measure, measure.work
        self.rows, self.matrix, self.n = rows, matrix, len(rows)
        self._rows = self.work.upload(rows)

    def restricted(self, indices: np.ndarray) -> FitSet:
        """Return the fit set of some of these rows."""
        assert self.matrix is not None
        index = self.work.upload(indices)
        return FitSet(self.measure, self.rows[indices], self.matrix[index[:, None], index])

    def subsets(self, size: int, *, rescore: bool = False) -> Tensor:
        """Return (n, size) int32: each row, then its most similar rows; lower rows win ties.

        With `rescore`, the rows that anchors rank within sqrt(size) of the subset's boundary are
        put in their exact order, since only there can a small error change who is a member.
        """
        work, measure = self.work, self.measure
        own = torch.arange(self.n, device=work.device)[:, None]
        if self.matrix is None:
            lists = Lists(*measure.nearest(measure.data, self._rows, self._rows, size))
            return torch.cat([own, without_self(lists, own[:, 0]).indices], 1).int()
        band = min(math.isqrt(size) + 2, size - 1, self.n - size) if rescore else 0
        out = torch.empty(self.n, size + band, dtype=torch.int32, device=work.device)
        for part in work.slices(self.n, 40 * self.n, "subsets"):
            out[part] = _top_columns(self.matrix[part].scatter(1, own[part], 2.0), size + band)
        if band and isinstance(measure, Spatial):
            for part in measure.batches(self.n, 2 * band, "rescoring"):
                boundary = out[part, size - band :].long()
                distances = measure.rescore(self._rows[part], self._rows[boundary])
                out[part, size - band :] = ordered(distances, boundary, 2 * band).indices
        return out[:, :size]

    def local_centers(self, subsets: Tensor) -> LocalCenters:
        """Find each subset's deepest member, the first among equals. Takes O(n s^2 d)."""
        work, measure = self.work, self.measure
        deepest, ranks = torch.empty(2, self.n, dtype=torch.int64, device=work.device)
        own = torch.empty(self.n, dtype=measure.data.wide, device=work.device)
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
        assert self.matrix is not None
        index = self.work.upload(rows)
        parts = self.work.slices(self.n, 32 * len(rows))
        sums = [to_host(self.matrix[part, index] + self.matrix[index, part].T) for part in parts]
        return np.concatenate(sums).astype(np.float64) / 2

    def nearest(self, rows: np.ndarray, columns: np.ndarray, k: int) -> np.ndarray:
        """Return for each of `rows` the indices (m, k) of its most similar rows in `columns`."""
        here, there = self.work.upload(rows), self.work.upload(columns)
        if self.matrix is None:
            data, here, there = self.measure.data, self._rows[here], self._rows[there]
            return to_host(self.measure.nearest(data, here, there, k).indices)
        parts = self.work.slices(len(rows), 48 * self.n)
        return to_host(
            torch.cat([_top_columns(self.matrix[here[part]][:, there], k) for part in parts])
        )


def _top_columns(values: Tensor, k: int) -> Tensor:
    """Return the columns of each row's `k` largest values, none negative; lower columns first."""
    if values.dtype != torch.float32:
        return values.sort(dim=1, descending=True, stable=True).indices[:, :k]
    priority = torch.arange(values.shape[1], 0, -1, device=values.device)
    return pack(values, priority).topk(k).indices
