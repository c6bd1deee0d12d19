"""Warnings for the methods whose choice of k needs few dimensions or well-separated clusters."""

from __future__ import annotations

import numpy as np
import torch

from torchdp.core.calls import warn
from torchdp.core.inputs import to_host
from torchdp.space.base import Space, host_table
from torchdp.space.duplicates import restricted
from torchdp.space.vectors import Vectors

_SAMPLE_ROWS = 128
_SHARE = 0.95  # of the sample, the central rows; and of their variance, what the axes must hold
_MAX_AXES = 16  # up to here the rules find Gaussians that lie six deviations apart
_NEIGHBORS = 16
#: The share of rows near another cluster that long Gaussians side by side stay below; and what is
#: enough if clusters have fewer rows than there are axes, so that 2-means finds a gap in any.
_MAX_MIXED, _MAX_MIXED_IF_SMALL = 0.7, 0.35


def warn_if_merged(method: str, space: Space, labels: np.ndarray) -> None:
    """Warn if rows of many dimensions came out as one cluster, or as clusters that overlap.

    They overlap if most rows are nearer to another cluster than to half of their own.
    """
    if (axes := _count_axes(space)) <= _MAX_AXES:
        return
    k = int(labels.max()) + 1
    if k == 1 or _mixed_share(space, labels, space.n_rows) > 0.5:
        found = "one cluster" if k == 1 else f"{k} clusters that overlap"
        warn(
            f"{method} found {found}, but x spreads over at least {axes} dimensions. There its "
            "rule sees only groups that lie far apart, and may have merged others. Use stclu, "
            "which is made for such data."
        )


def warn_if_cut_up(method: str, space: Space, labels: np.ndarray) -> None:
    """Warn if rows of many dimensions came out as clusters that run into each other.

    They do if many rows have another cluster among their nearest neighbors. Unlike the test of
    `warn_if_merged`, this lets long clusters lie side by side.
    """
    k = int(labels.max()) + 1
    if k == 1 or (axes := _count_axes(space)) <= _MAX_AXES:
        return
    allowed = _MAX_MIXED_IF_SMALL if len(labels) < k * axes else _MAX_MIXED
    if _mixed_share(space, labels, _NEIGHBORS) > allowed:
        warn(
            f"{method} found {k} clusters that run into each other, and x spreads over at least "
            f"{axes} dimensions. There its test also splits single groups, so they may be "
            "fragments. Use stclu, which is made for such data."
        )


def _sample(n: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(n, min(n, _SAMPLE_ROWS), replace=False))


def _count_axes(space: Space) -> int:
    """Count the principal axes that hold most of a sample's variance, by classical MDS."""
    if space.n_rows <= 2 * _MAX_AXES or (isinstance(space, Vectors) and space.d <= _MAX_AXES):
        return 0
    table = host_table(restricted(space, _sample(space.n_rows)))
    table = table.astype(np.float64) + table.T
    central = np.argsort(np.median(table, 1), kind="stable")[: round(_SHARE * len(table))]
    table = table[central][:, central]
    squares = (table / (table.max() or 1)) ** 2
    squares -= squares.mean(0)
    products = squares.mean(1, keepdims=True) - squares
    held = torch.linalg.eigvalsh(torch.from_numpy(products)).numpy()[::-1].clip(min=0).cumsum()
    return int(held.searchsorted(_SHARE * held[-1])) + 1


def _mixed_share(space: Space, labels: np.ndarray, max_rank: int) -> float:
    """The share of rows that meet another cluster before half of their own, or `max_rank` rows."""
    work, sample = space.work, _sample(space.n_rows)
    view = space.select(work.upload(sample))
    own, theirs = work.upload(labels[sample]), work.upload(labels)
    nearest = torch.full((len(sample), 1), torch.inf, dtype=space.dtype, device=work.device)
    for rows, cols in view.tiles(1):
        tile = view.distances(rows, cols).masked_fill_(own[rows, None] == theirs[cols], torch.inf)
        nearest[rows] = torch.minimum(nearest[rows], tile.amin(1, keepdim=True))
        del tile
    nearer = torch.zeros_like(own)
    for rows, cols in view.tiles(9):
        nearer[rows] += (view.distances(rows, cols) < nearest[rows]).sum(1)
    mixed = to_host(nearer) <= np.minimum(np.bincount(labels)[labels[sample]] / 2, max_rank)
    return float(mixed.mean())
