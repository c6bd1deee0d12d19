"""``neighbors=`` across ranks: each rank passes, and goes on to hold, the lists of some rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.distributed.group import Group
from torchdp.distributed.ivf import complete
from torchdp.distributed.sharding import Sharding
from torchdp.distributed.shards import Shards
from torchdp.distributed.split import Split
from torchdp.neighbors.given import index_table
from torchdp.neighbors.lists import Lists, ordered
from torchdp.space.duplicates import RowGroups

_FORMS = "Pass a result of torchdp.knn, or an array of global row numbers with a list for each row."


def read_own_neighbors(
    neighbors: Any, n_own: int, space: Shards, groups: RowGroups
) -> tuple[Lists, Sharding]:
    """`read_neighbors` for the `n_own` rows that this rank passed. `space` has distinct rows."""
    group, work, inverse = space.group, space.work.own, groups.inverse.cpu()
    starts = np.concatenate([[0], group.counts(n_own).cumsum()])
    table = _checked(neighbors, starts, group)
    sharding, passed = Sharding.of(space.row_split()), Sharding.of(Split(group, starts, None))
    (table,) = passed.fetch(sharding.own(groups.first).cpu(), table)
    rows = sharding.rows(table.device)
    table = inverse[table].where(table >= 0, rows[:, None]).sort(1).values
    unfit = table == rows[:, None]
    unfit[:, 1:] |= table[:, 1:] == table[:, :-1]
    lengths = to_host(sharding.collect((~unfit).sum(1)))
    low, median = np.quantile(lengths, [0.1, 0.5], method="lower")
    k = min(int(max(low, median // 2, 1)), space.n_rows - 1)
    storage = work.storage_device(len(rows) * k * (8 + space.dtype.itemsize))
    lists = Lists.empty(len(rows), k, space.dtype, storage)
    step = max(1, space.work.tile_bytes // (96 * max(1, table.shape[1])))
    for first in range(0, sharding.counts.max() if k else 0, step):
        part = slice(first, first + step)
        columns = work.upload(table[part])
        distances = space.own_pairs(work.upload(rows[part]), columns)
        distances.masked_fill_(work.upload(unfit[part]), torch.inf)
        lists.put(part, ordered(distances, columns, k))
    if k:
        complete(space, lists, sharding)
    return lists, sharding


def _checked(neighbors: Any, starts: np.ndarray, group: Group) -> Tensor:
    if scipy.sparse.issparse(neighbors):
        raise ValueError(
            f"neighbors is a sparse graph, which process_group does not take. {_FORMS}"
        )
    table, n = index_table(neighbors), int(starts[-1])
    own = np.arange(*starts[group.rank : group.rank + 2])
    if len(table) != len(own):
        raise ValueError(
            f"neighbors has {len(table)} rows, but x has {len(own)}. Pass one list for each of "
            "this rank's rows."
        )
    if len(wrong := np.argwhere((table < -1) | (table >= n))):
        raise ValueError(
            f"neighbors holds the index {table[tuple(wrong[0])]} in row {wrong[0, 0]}, which is "
            f"out of range. Pass row numbers of all ranks, 0 to {n - 1}, or -1 for none."
        )
    group.agree({"The number of columns of neighbors": str(table.shape[1])})
    if not group.counts(int(((table >= 0) & (table != own[:, None])).any())).any() and n > 1:
        raise ValueError(f"neighbors names no neighbor of any row but itself. {_FORMS}")
    return torch.from_numpy(table.astype(np.int32))
