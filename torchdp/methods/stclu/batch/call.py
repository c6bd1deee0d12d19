"""`torchdp.stclu_batch`: the public call, its checks, and the tiles of sets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, as_tensor, float_dtype, to_host
from torchdp.core.options import check_choice, check_integer
from torchdp.core.products import FULL_BITS
from torchdp.core.result import Record, deliver
from torchdp.core.workspace import Workspace
from torchdp.methods.stclu.batch.distances import measure
from torchdp.methods.stclu.batch.fit import fit
from torchdp.methods.stclu.call import stclu
from torchdp.methods.stclu.config import DEFAULT
from torchdp.methods.stclu.rows import ROW_BYTES, SMALL_SET
from torchdp.metrics import VECTOR_METRICS

_CPU_BYTES = 2**28  # more gains nothing there, and pads small sets to the size of large ones


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class STCluBatchResult(Record):
    """The clusters of each set of a batch.

    Attributes
    ----------
    labels : (B, n) int64
        From 0 to the set's ``n_clusters - 1``, in order of first appearance; -1 at padding.
    n_clusters : (B,) int64
        0 for a set that is all padding.
    """

    labels: Array
    n_clusters: Array

    def __repr__(self) -> str:
        return "STCluBatchResult(n_sets={}, n_rows={})".format(*self.labels.shape)


@public_call
def stclu_batch(
    batch: Any,
    *,
    mask: Any = None,
    min_clusters: int = 1,
    max_clusters: int | None = None,
    metric: str = "euclidean",
    random_state: int = 0,
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
    process_group: Any = None,
) -> STCluBatchResult:
    """Cluster many small sets at once, as `stclu` would each, and count their clusters.

    Parameters
    ----------
    batch : (B, n, d) tensor or array
        A tensor gives tensors on its device; anything else gives NumPy arrays.
    mask : (B, n) bool or integer, optional
        As an attention mask: true for real rows, and false for padding, whose values are ignored.
    min_clusters, max_clusters : int, optional
        A set whose number of clusters is outside these gets the nearer one, but no more than it has
        distinct rows.
    metric : "euclidean" or "cosine"
    random_state : int
        Seeds the approximate search, in sets so large that `stclu` uses it.
    device, memory_limit, progress
        Where to compute, in how many bytes of working memory, and whether to show progress.
    process_group : None
        Refused. Sets are independent, so each rank can make its own call.

    Notes
    -----
    Takes O(B n^2 d) time, and holds the n-by-n distances of as many sets as `memory_limit` allows.
    Sets of over 4,000 rows, or with no room for those distances, go through `stclu` one by one.

    Examples
    --------
    >>> import torch, torchdp
    >>> batch = torch.randn(2, 60, 8, generator=torch.Generator().manual_seed(0))
    >>> batch[0, :20] += 10
    >>> mask = torch.arange(60) < torch.tensor([[60], [45]])
    >>> r = torchdp.stclu_batch(batch, mask=mask)
    >>> r.n_clusters
    tensor([2, 1])
    >>> r.labels[1, 42:48]
    tensor([ 0,  0,  0, -1, -1, -1])
    """
    if process_group is not None:
        raise ValueError(
            "stclu_batch does not take process_group: its sets are independent. "
            "Leave it out, and call stclu_batch on each rank with that rank's sets."
        )
    cosine = check_choice("metric", metric, VECTOR_METRICS) == "cosine"
    check_integer("random_state", random_state, 0)
    sets = _read_sets(batch)
    count, n, _ = sets.shape
    low, high = _read_bounds(min_clusters, max_clusters, n)
    work = Workspace(sets, device=device, memory_limit=memory_limit, progress=progress)
    real = _read_mask(mask, (count, n), sets.device)
    sizes = _checked_sizes(sets, real, work)

    labels = torch.full((count, n), -1, dtype=torch.int64, device=work.device)
    fitting = np.array([_set_bytes(size, sets, work) for size in sizes]) <= work.usable
    alone = (sizes > SMALL_SET) | ~fitting.astype(bool)
    for at in work.track(np.flatnonzero(alone & (sizes > 0)).tolist(), "large sets"):
        options: dict[str, Any] = {
            "metric": metric,
            "random_state": random_state,
            "memory_limit": memory_limit,
        }
        own = stclu(sets[at][real[at]], device=work.device, **options)
        if not low <= own.n_clusters <= high:
            own = own.cut(min(max(own.n_clusters, low), high, len(own._members)))
        labels[at, real[at].to(work.device)] = own.labels.to(work.device)
    tile_work = work.beside(work.device).with_large_tiles()
    for chosen, width in work.track(_tiles(sizes * ~alone, sets, work), "sets"):
        which = torch.from_numpy(chosen).to(sets.device)[:, None]
        kept, positions = (
            real[which[:, 0]].to(torch.uint8).sort(dim=1, descending=True, stable=True)
        )
        kept, positions = kept[:, :width].bool(), positions[:, :width]
        rows = sets[which, positions.where(kept, positions[:, :1])]
        which, kept, positions = (each.to(work.device) for each in (which, kept, positions))
        tile = measure(rows, kept, cosine, work)
        del rows
        labels[which, positions] = fit(tile, low, high, DEFAULT, tile_work).masked_fill_(~kept, -1)
        del tile
    labels = _by_first_row(labels)
    found = STCluBatchResult(labels=labels, n_clusters=labels.amax(1) + 1)
    return deliver(found, Origin.of(batch))


def _is_set(rows: Any) -> bool:
    return isinstance(rows, list) or (isinstance(rows, (Tensor, np.ndarray)) and rows.ndim == 2)


def _read_sets(batch: Any) -> Tensor:
    listed = isinstance(batch, (list, tuple)) and all(map(_is_set, batch))
    if listed and len(lengths := {len(each) for each in batch}) > 1:
        raise ValueError(
            f"batch holds sets of {min(lengths)} to {max(lengths)} rows. Pad them to one length, "
            "as torch.nn.utils.rnn.pad_sequence does, and mark the real rows with mask."
        )
    sets = as_tensor(batch, "batch")
    if sets.ndim != 3 or 0 in sets.shape[1:]:
        raise ValueError(
            f"batch has shape {tuple(sets.shape)}, but must be 3-D, (n_sets, n_rows, n_columns), "
            "with at least one row and column. For one set, pass batch[None] or use stclu."
        )
    return sets


def _read_bounds(min_clusters: Any, max_clusters: Any, n: int) -> tuple[int, int]:
    low = check_integer("min_clusters", min_clusters, 1, n, f"each set has at most {n} rows")
    high = None if max_clusters is None else check_integer("max_clusters", max_clusters)
    if high is not None and low > high:
        raise ValueError(f"min_clusters={low} is above max_clusters={high}. Lower the first.")
    return low, min(high or n, n)


def _read_mask(mask: Any, shape: tuple[int, int], device: torch.device) -> Tensor:
    if mask is None:
        return torch.ones(shape, dtype=torch.bool, device=device)
    real = as_tensor(mask, "mask")
    if real.shape != shape or real.is_floating_point():
        raise ValueError(
            f"mask has shape {tuple(real.shape)} and dtype {real.dtype}. Pass booleans of shape "
            f"{shape}: true for real rows, false for padding."
        )
    return real.to(device) != 0


def _checked_sizes(sets: Tensor, real: Tensor, work: Workspace) -> np.ndarray:
    """Return each set's number of real rows, if all of those are finite."""
    bad = torch.zeros_like(real)
    if sets.is_floating_point():
        bad = real & ~(sets.amin(2).isfinite() & sets.amax(2).isfinite())
    sizes, faults = to_host(torch.stack([real.sum(1), bad.sum(1)]))
    if faults.any():
        first = int(np.flatnonzero(faults)[0])
        parts = work.slices(len(sets), 16 * sets[0].numel())
        values = sum(int((~sets[part][bad[part]].isfinite()).sum()) for part in parts)
        raise ValueError(
            f"Set {first} of batch is not finite. The batch holds {values} NaN or infinite "
            f"value(s) in {faults.sum()} row(s), the first in row {to_host(bad[first]).argmax()}. "
            "Drop those rows with mask=, or fill the values in."
        )
    return sizes


def _set_bytes(n: int, sets: Tensor, work: Workspace) -> int:
    """Bound what one set of `n` rows holds, with the tiles of the core's own steps beside it."""
    split = work.product_bits < FULL_BITS  # then a product copies its factors
    column = sets.itemsize + 2 * float_dtype(sets).itemsize + 16 + 12 * split
    return 2 * n * (sets.shape[2] * column + 24 * n + ROW_BYTES)


def _tiles(sizes: np.ndarray, sets: Tensor, work: Workspace) -> list[tuple[np.ndarray, int]]:
    """Return the sets of each tile, those of like size together, and how many rows it has."""
    left, tiles = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)], []
    room = min(work.usable, _CPU_BYTES) if work.on_cpu else work.usable
    while len(left):
        width = int(sizes[left[0]])
        count = max(1, room // _set_bytes(width, sets, work))
        tiles.append((left[:count], width))
        left = left[count:]
    return tiles


def _by_first_row(labels: Tensor) -> Tensor:
    """Number each set's clusters in order of first appearance. Padding stays -1."""
    own, real = torch.arange(labels.shape[1], device=labels.device).expand_as(labels), labels >= 0
    first = labels.new_zeros(len(labels), labels.shape[1] + 1)
    first = first.scatter_reduce_(1, labels + 1, own, "amin", include_self=False).gather(
        1, labels + 1
    )
    return ((first == own) & real).cumsum(1).sub_(1).gather(1, first).masked_fill_(~real, -1)
