"""Distances that no matrix product gives, summed from coordinate differences."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdp.core.options import check_real
from torchdp.core.result import Record
from torchdp.core.workspace import Workspace
from torchdp.space.base import Index, Space, check_width, take
from torchdp.space.duplicates import hash_rows
from torchdp.space.points import Points


@dataclass(frozen=True)
class Periodic(Record):
    """Euclidean distance in which coordinates wrap around, as angles do.

    Parameters
    ----------
    periods : float, or a sequence with one for each column
        None or infinity marks a column that does not wrap. Values may lie outside one period.

    Examples
    --------
    >>> import torch, torchdp
    >>> angles = torch.tensor([[359.0], [1.0], [90.0]])
    >>> torchdp.knn(angles, 1, metric=torchdp.Periodic(360)).distances.flatten().tolist()
    [2.0, 2.0, 89.0]
    """

    periods: Any

    def __post_init__(self) -> None:
        periods = self.periods.tolist() if hasattr(self.periods, "tolist") else self.periods
        if isinstance(periods, (list, tuple)):
            periods = tuple(
                None if each is None or each == math.inf else check_real("periods", each)
                for each in periods
            )
        else:
            periods = check_real("periods", periods)
        object.__setattr__(self, "periods", periods)


class _Differences(Space):
    def __init__(self, rows: Tensor, work: Workspace) -> None:
        points = Points(rows, work)
        super().__init__(work, points.n, points.n, points.frame.dtype)
        self.symmetric = True
        self._row_points = self._col_points = points
        self.unit, self.item_bytes = points.frame.unit, points.row_bytes
        self.pair_bytes = self.dtype.itemsize

    def with_queries(self, new_rows: Tensor, name: str = "new_x") -> _Differences:
        check_width(new_rows, (self.n_cols, self._col_points.d), name)
        view = self._with_rows(len(new_rows))
        view._row_points = Points(new_rows, self.work, frame=self._col_points.frame)
        return view

    def row_keys(self) -> Tensor:
        return take(hash_rows(self._row_points.raw, self.work), self.stored_rows(slice(None)))

    def distances(self, rows: Index, cols: Index) -> Tensor:
        here = self._row_points.exact(self.stored_rows(rows))
        return self._between(here, self._col_points.exact(self.stored_cols(cols)))

    @abstractmethod
    def _between(self, here: Tensor, there: Tensor) -> Tensor: ...


class ManhattanSpace(_Differences):
    """The sum of absolute differences."""

    def _between(self, here: Tensor, there: Tensor) -> Tensor:
        return torch.cdist(here, there, p=1)


class PeriodicSpace(_Differences):
    """Each difference is taken the shorter way around the circle."""

    def __init__(self, rows: Tensor, work: Workspace, metric: Periodic) -> None:
        d = rows.shape[1]
        periods = metric.periods if isinstance(metric.periods, tuple) else (metric.periods,) * d
        if len(periods) != d:
            raise ValueError(
                f"periods has {len(periods)} entries, but x has {d} columns. Pass one for each, "
                "with None where a column does not wrap."
            )
        super().__init__(rows, work)
        lengths = np.array([each or 0.0 for each in periods])[:, None, None] / self.unit
        lengths[lengths > torch.finfo(self.dtype).max] = 0  # too long for any difference to wrap
        turns = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        self._lengths, self._turns = (work.upload(each, self.dtype) for each in (lengths, turns))
        self.pair_bytes = (2 * d + 1) * self.dtype.itemsize

    def _between(self, here: Tensor, there: Tensor) -> Tensor:
        # (d, rows, cols)
        differences = here.T.contiguous()[:, :, None] - there.T.contiguous()[:, None, :]
        differences.addcmul_((differences * self._turns).round_(), self._lengths, value=-1)
        return differences.square_().sum(0).sqrt_()
