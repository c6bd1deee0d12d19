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
from torchdp.space.base import Index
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
    work, (c, k, d) = space.work.with_large_tiles(), means.shape
    labels = torch.empty(c, space.n_rows, dtype=torch.int64, device=work.device)
    split = work.product_bits < FULL_BITS  # then a product copies its factors
    doubled = means.view(-1, d) * -2
    for rows in work.slices(space.n_rows, 8 * c * k + space.centered_bytes + 12 * d * split):
        scores = work.matmul(space.centered(rows), doubled.T).view(-1, c, k).add_(offsets)
        labels[:, rows] = (
            torch.from_numpy(scores.numpy().argmin(2)) if work.on_cpu else scores.argmin(2)
        ).T
        del scores
    return labels


@singledispatch
def own_workspace(work: Workspace) -> Workspace:
    """Return the workspace for products that this process takes alone, as `map_rows` needs."""
    return work


@singledispatch
def map_rows(space: Vectors, rows: Tensor, function: RowFunction, row_bytes: int) -> Tensor:
    """Apply `function`, which allocates `row_bytes` a row, to the `rows` a tile at a time."""
    tiles = space.work.with_large_tiles().slices(max(len(rows), 1), row_bytes + space.item_bytes)
    parts = [function(space.centered(rows[part]), part) for part in tiles]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _sums_on_cpu(space: Vectors, labels: Tensor, k: int) -> Tensor:
    """The CPU's shortcut: sort a tile's rows by cluster, and add each run in one pass."""
    work, c, points = space.work.with_large_tiles(), len(labels), space.row_points
    sums = torch.zeros(c * k, space.d + 2, dtype=torch.float32)
    keys = (labels + torch.arange(c)[:, None] * k).numpy().astype(np.min_scalar_type(c * k))
    for rows in work.slices(space.n_rows, space.centered_bytes + 512):
        lifted, part = points.lifted(space.stored_rows(rows)), keys[:, rows].ravel()
        order = np.argsort(part, kind="stable")
        part = part[order]
        starts = np.flatnonzero(np.concatenate([[True], part[1:] != part[:-1]]))
        members, firsts = torch.from_numpy(order % len(lifted)), torch.from_numpy(starts)
        runs = torch.nn.functional.embedding_bag(members, lifted, firsts, mode="sum")
        sums.index_add_(0, torch.from_numpy(part[starts].astype(np.int64)), runs)
    return sums[:, : space.d].reshape(c, k, -1).contiguous()
