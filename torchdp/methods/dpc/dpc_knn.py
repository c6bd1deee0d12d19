"""Density peaks on many small sets at once, as token-merging models use them (DPC-KNN)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdp.core import products
from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, as_tensor, float_dtype
from torchdp.core.options import check_integer
from torchdp.core.result import Record, deliver
from torchdp.core.workspace import Workspace

_SCHEMA = (
    "(Tensor batch, SymInt n_clusters, SymInt n_neighbors, Tensor? mask, Device? device, "
    "Scalar? memory_limit) -> (Tensor, Tensor)"
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DPCKNNResult(Record):
    """The clusters of each set of a batch.

    Attributes
    ----------
    labels : (B, n) int64
        -1 for padding.
    center_indices : (B, n_clusters) int64
        By falling gamma. A set with fewer real rows than clusters ends in -1.
    """

    labels: Array
    center_indices: Array

    def __repr__(self) -> str:
        (sets, n), k = self.labels.shape, self.center_indices.shape[1]
        return f"DPCKNNResult(n_sets={sets}, n_rows={n}, n_clusters={k})"


def dpc_knn(
    batch: Any,
    n_clusters: int,
    *,
    n_neighbors: int = 5,
    mask: Any = None,
    device: Any = None,
    memory_limit: int | None = None,
) -> DPCKNNResult:
    """Take the rows of largest gamma in each set as centers; each row joins its nearest center.

    Density is ``exp(-m / v)``, where m is a row's mean squared Euclidean distance to its nearest
    other rows, and v the sum of the set's column variances. Dividing by v is our addition: it makes
    the answer independent of scale. Among equals the lower index counts as denser. There are
    `n_clusters` centers even among equal rows, and each center has its own label.

    The host never waits for the device, so values are not checked: a set that holds NaN gets
    meaningless labels, and the other sets are not affected. Takes O(B n^2 d) time, and holds the
    n-by-n distances of as many sets as `memory_limit` allows.

    Parameters
    ----------
    batch : (B, n, d)
    n_clusters : int
    n_neighbors : int
        A set with fewer other rows uses them all.
    mask : (B, n) bool or integer, optional
        As an attention mask: true for real rows, and false for padding, whose values are ignored.

    Notes
    -----
    On tensors it compiles with ``torch.compile(fullgraph=True)``, as one custom operator.

    Examples
    --------
    >>> import torch, torchdp
    >>> tokens = torch.tensor([[[0.0], [0.1], [0.3], [5.0], [5.2], [5.6]]])
    >>> torchdp.dpc_knn(tokens, 2, n_neighbors=2).labels
    tensor([[0, 0, 0, 1, 1, 1]])
    """
    if torch.compiler.is_compiling() and _fits_schema(batch, mask, n_clusters, n_neighbors):
        labels, centers = torch.ops.torchdp.dpc_knn(
            batch.detach(),
            n_clusters,
            n_neighbors,
            mask,
            None if device is None else torch.device(device),
            memory_limit,
        )
        return DPCKNNResult(labels=labels, center_indices=centers)
    return _dpc_knn(batch, n_clusters, n_neighbors, mask, device, memory_limit)


def _fits_schema(batch: Any, mask: Any, *counts: Any) -> bool:
    """Whether the operator takes these arguments. If not, the plain call reads or refuses them."""
    return (
        isinstance(batch, Tensor)
        and batch.ndim == 3
        and (mask is None or isinstance(mask, Tensor))
        and all(isinstance(count, (int, torch.SymInt)) and count > 0 for count in counts)
    )


@torch.library.custom_op("torchdp::dpc_knn", mutates_args=(), schema=_SCHEMA)
def _operator(
    batch: Tensor,
    n_clusters: int,
    n_neighbors: int,
    mask: Tensor | None,
    device: torch.device | None,
    memory_limit: int | None,
) -> tuple[Tensor, Tensor]:
    result = _dpc_knn(batch, n_clusters, n_neighbors, mask, device, memory_limit)
    return result.labels, result.center_indices


@_operator.register_fake
def _output_shapes(batch: Tensor, n_clusters: int, *options: Any) -> tuple[Tensor, Tensor]:
    labels = batch.new_empty(batch.shape[:2], dtype=torch.int64)
    return labels, labels.new_empty((batch.shape[0], n_clusters))


@public_call
def _dpc_knn(
    batch: Any, n_clusters: int, n_neighbors: int, mask: Any, device: Any, memory_limit: int | None
) -> DPCKNNResult:
    sets = as_tensor(batch, "batch")
    if sets.ndim != 3 or 0 in sets.shape[1:]:
        raise ValueError(
            f"batch has shape {tuple(sets.shape)}, but must be 3-D, (n_sets, n_rows, n_columns), "
            "with at least one row and column. For one set, pass batch[None]."
        )
    count, n, d = sets.shape
    k = check_integer("n_clusters", n_clusters, 1, n, f"each set has {n} rows")
    n_neighbors = min(check_integer("n_neighbors", n_neighbors), n)
    work = Workspace(sets, device=device, memory_limit=memory_limit, basic_ops_only=True)
    padding = None if mask is None else _read_padding(mask, (count, n)).to(work.device)
    # A probe would wait for the device.
    bits = work.product_bits if work.on_cpu else products.allowed_bits(work.device)
    size = float_dtype(sets).itemsize
    copies = 2 if bits == products.FULL_BITS else 5
    set_bytes = n * (n * (2 * size + 1) + (copies * d + k) * size + 32 * n_neighbors + 96)
    work.require(set_bytes, f"One set of {n:,} rows", "cluster it with torchdp.dpc")

    labels = torch.empty(count, n, dtype=torch.int64, device=work.device)
    centers = torch.empty(count, k, dtype=torch.int64, device=work.device)
    for part in work.slices(count, set_bytes):
        absent = None if padding is None else padding[part]
        squares = _squared_distances(sets[part].to(work.device), absent, bits)
        labels[part], centers[part] = _cluster(squares, absent, k, n_neighbors)
        del squares
    return deliver(DPCKNNResult(labels=labels, center_indices=centers), Origin.of(batch))


def _read_padding(mask: Any, shape: tuple[int, int]) -> Tensor:
    real = as_tensor(mask, "mask")
    if real.shape != shape or real.is_floating_point():
        raise ValueError(
            f"mask has shape {tuple(real.shape)} and dtype {real.dtype}. Pass booleans of shape "
            f"{shape}: true for real rows, false for padding."
        )
    return real == 0


def _squared_distances(sets: Tensor, padding: Tensor | None, bits: int) -> Tensor:
    """Return (B, n, n), in units of each set's variance; infinite to padding and to oneself."""
    n, dtype = sets.shape[1], float_dtype(sets)
    tiny = torch.finfo(dtype).tiny
    sets = sets.to(dtype)
    points = sets - _middle(sets, padding)
    if padding is not None:
        points.masked_fill_(padding[:, :, None], 0)
    extent = torch.maximum(points.amax((1, 2), keepdim=True), -points.amin((1, 2), keepdim=True))
    points *= extent.clamp_(min=tiny).reciprocal_()
    squares = products.matmul(points, points.mT, bits)
    norms = squares.diagonal(dim1=1, dim2=2).clone()
    real = n if padding is None else (~padding).sum(1, keepdim=True).clamp_(min=1)
    variance = norms.sum(1, keepdim=True) / real - (points.sum(1) / real).square_().sum(
        1, keepdim=True
    )
    scale = variance.clamp_(min=tiny**0.5).reciprocal_()
    # Shrinking the norms by the product's error puts equal rows at exactly 0.
    norms *= scale * (1 - products.product_error(sets.shape[2], bits) * (dtype == torch.float32))
    if padding is not None:
        norms.masked_fill_(padding, torch.inf)
    torch.addcmul(norms[:, None], squares, scale[:, None], value=-2, out=squares)
    squares.add_(norms[:, :, None]).clamp_(min=0).diagonal(dim1=1, dim2=2).fill_(torch.inf)
    return squares


def _middle(sets: Tensor, padding: Tensor | None) -> Tensor:
    """The median (B, 1, d) of each set's first three real rows, which no one far row can drag."""
    if padding is None:
        return sets[:, :3].sort(1).values[:, None, (min(sets.shape[1], 3) - 1) // 2]
    hidden, first = (each[:, :3, None] for each in padding.to(torch.uint8).sort(dim=1, stable=True))
    first = torch.where(hidden.bool(), first[:, :1], first)
    return _middle(sets.gather(1, first.expand(-1, -1, sets.shape[2])), None)


def _cluster(
    squares: Tensor, padding: Tensor | None, k: int, n_neighbors: int
) -> tuple[Tensor, Tensor]:
    """Return labels and centers."""
    count, n, _ = squares.shape
    nearest = squares.topk(n_neighbors, dim=2, largest=False).values
    known = nearest.isfinite()
    sparsity = nearest.masked_fill_(~known, 0).sum(2) / known.sum(2).clamp_(min=1)  # -log density
    if padding is not None:
        sparsity.masked_fill_(padding, torch.inf)
    ranks = sparsity.argsort(dim=1, stable=True).argsort(dim=1).int()
    # The densest row keeps an infinite delta, and so comes first.
    delta = torch.where(ranks[:, None] < ranks[:, :, None], squares, torch.inf).amin(2)
    log_gamma = delta.clamp_(min=torch.finfo(delta.dtype).tiny).log_() / 2 - sparsity
    if padding is not None:
        log_gamma.masked_fill_(padding, -torch.inf)
    centers = log_gamma.argsort(dim=1, descending=True, stable=True)[:, :k]
    labels = squares.gather(1, centers[:, :, None].expand(-1, -1, n)).min(1).indices
    labels.scatter_(1, centers, torch.arange(k, device=labels.device).expand(count, -1))
    if padding is None:
        return labels, centers
    return labels.masked_fill_(padding, -1), centers.masked_fill(padding.gather(1, centers), -1)
