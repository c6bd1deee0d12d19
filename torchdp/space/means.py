"""Rounds of k-means for several labellings at once, in float32. `lloyd` is the exact one."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import singledispatch

import numpy as np
import torch
from torch import Tensor

from torchdp.core.products import FULL_BITS
from torchdp.core.workspace import Workspace
from torchdp.space.base import Index, joined, take
from torchdp.space.vectors import Vectors

#: From some centered rows (t, d), and their places among those asked for, to a line for each.
RowFunction = Callable[[Tensor, Index], Tensor]


@singledispatch
def cluster_sums(space: Vectors, labels: Tensor, k: int) -> Tensor:
    """Return the sums (c, k, d) of the centered rows in each cluster of `labels` (c, n)."""
    work, c, d = space.work, len(labels), space.d
    if work.on_cpu:
        return _sums_on_cpu(space, labels, k)
    # Float atomics would add in another order each run, so a device adds in fixed point.
    scale = 2.0 ** (61 - math.frexp(space.n_rows * (space.frame.radius or 1))[1])
    sums = labels.new_zeros(c, k, d)
    for rows in work.slices(space.n_rows, space.centered_bytes + 12 * d):
        points = (space.centered(rows) * scale).long().expand(c, -1, -1)
        sums.scatter_add_(1, labels[:, rows, None].expand_as(points), points)
        del points
    return sums.float().div_(scale)


@singledispatch
def nearest_means(space: Vectors, means: Tensor, offsets: Tensor) -> Tensor:
    """Return, for each set of `means` (c, k, d), the one (c, n) of least ``offset - 2 x.mean``."""
    work, (c, k, d), parts = space.work, means.shape, []
    if work.on_cpu:
        return _nearest_on_cpu(space, means, offsets)
    if not space.n_rows:
        return torch.empty(c, 0, dtype=torch.int64, device=work.device)
    for rows in work.slices(space.n_rows, _product_bytes(space, c * k)):
        scores = work.matmul(space.centered(rows), means.view(-1, d).T).view(-1, c, k)
        parts.append(torch.add(offsets, scores, alpha=-2, out=scores).transpose(0, 1).argmin(2))
        del scores
    return joined(parts, 1)


@singledispatch
def own_workspace(work: Workspace) -> Workspace:
    """Return the workspace for products that this process takes alone, as `map_rows` needs."""
    return work


@singledispatch
def map_rows(space: Vectors, rows: Tensor, function: RowFunction, row_bytes: int) -> Tensor:
    """Apply `function`, which allocates `row_bytes` a row, to the `rows` a tile at a time."""
    tiles = space.work.with_large_tiles().slices(max(len(rows), 1), row_bytes + space.item_bytes)
    return joined([function(space.centered(rows[part]), part) for part in tiles])


def _product_bytes(space: Vectors, n_means: int) -> int:
    """What comparing a row with so many means allocates."""
    split = space.work.product_bits < FULL_BITS  # then a product copies its factors
    return 8 * n_means + space.centered_bytes + 12 * space.d * split


def _sums_on_cpu(space: Vectors, labels: Tensor, k: int) -> Tensor:
    """The CPU's shortcut: sort a tile's rows by cluster, and add each run in one pass."""
    work, c = space.work.with_large_tiles(), len(labels)
    cached = not space.row_points.centered_bytes
    sums = torch.zeros(c * k, space.d, dtype=torch.float32)
    keys = (labels + torch.arange(c)[:, None] * k).numpy().astype(np.min_scalar_type(c * k))
    for rows in work.slices(space.n_rows, (0 if cached else space.centered_bytes) + 512):
        part, stored = keys[:, rows].ravel(), space.stored_rows(rows)
        order = np.argsort(part, kind="stable")
        part, members = part[order], torch.from_numpy(order % (rows.stop - rows.start))
        starts = np.flatnonzero(np.concatenate([[True], part[1:] != part[:-1]]))
        if cached:  # then no row is copied
            table = space.row_points.lifted(slice(0, space.row_points.n))
            members = take(space.numbers(stored), members)
        else:
            table = space.centered(rows)
        runs = torch.nn.functional.embedding_bag(
            members, table, torch.from_numpy(starts), mode="sum"
        )
        sums.index_add_(0, torch.from_numpy(part[starts].astype(np.int64)), runs[:, : space.d])
    return sums.view(c, k, -1)


def _nearest_on_cpu(space: Vectors, means: Tensor, offsets: Tensor) -> Tensor:
    """The CPU's shortcut: leave out the means that pad the labellings with fewer clusters."""
    work, (c, k, _) = space.work.with_large_tiles(), means.shape
    widths = k - (offsets < torch.inf).numpy()[:, ::-1].argmax(1)
    used, ends = torch.from_numpy(np.arange(k) < widths[:, None]), widths.cumsum()
    doubled, offsets = means[used] * -2, offsets[used]
    labels = np.empty((c, space.n_rows), np.int64)
    for rows in work.slices(space.n_rows, _product_bytes(space, len(doubled))):
        scores = work.matmul(space.centered(rows), doubled.T).add_(offsets)
        for own, some in zip(labels, np.split(scores.numpy(), ends[:-1], 1)):
            some.argmin(1, out=own[rows])
        del scores
    return torch.from_numpy(labels)
