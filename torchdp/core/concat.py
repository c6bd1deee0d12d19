"""`torchdp.concat`: several arrays as one input."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from torchdp.core.inputs import Origin, as_tensor, check_shape
from torchdp.core.parts import Concat


def concat(parts: Iterable[Any]) -> Concat:
    """Present several arrays of one width as one ``x``, without joining them in memory.

    `stclu`, `knn`, `kmeans` and `deduplicate` read it a tile at a time, and give the answer of the
    joined array. Row indices count through the parts in order. No values are read here.

    Parameters
    ----------
    parts : iterable of (n_i, d)
        Arrays, memory maps, tensors or other results of `concat`. Parts without rows are ignored.
        If their dtypes differ, rows are read in one that holds them all. The first part decides
        where a call computes by default, and whether it returns NumPy arrays or tensors.

    Returns
    -------
    Concat
        It refers to the parts, so leave them unchanged while it or a result is in use.

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torchdp.concat([torch.tensor([[0.0], [5.0]]), torch.tensor([[1.0]])])
    >>> torchdp.knn(x, 1).indices.flatten().tolist()
    [2, 2, 0]
    """
    if not isinstance(parts, Iterable) or isinstance(parts, (str, bytes, Mapping)):
        raise ValueError(f"parts is a {type(parts).__name__}. Pass a list of arrays or tensors.")
    wrapped = [_as_concat(part, f"parts[{at}]") for at, part in enumerate(parts)]
    if not wrapped:
        raise ValueError("parts is empty. Pass at least one array or tensor.")
    for at, each in enumerate(wrapped):
        if each.shape[1:] != wrapped[0].shape[1:]:
            raise ValueError(
                f"parts[{at}] has shape {tuple(each.shape)}, but parts[0] has "
                f"{tuple(wrapped[0].shape)}. Pass parts of one width."
            )
    filled = [each for each in wrapped if len(each)] or wrapped[:1]
    dtype = functools.reduce(_common_dtype, (each.dtype for each in filled))
    tensors = [part for each in filled for part in each.parts]
    rows = Concat(tensors, dtype, filled[0].device, filled[0].from_numpy)
    check_shape(rows.shape, "The concat")
    return rows


def _as_concat(part: Any, name: str) -> Concat:
    if isinstance(part, Concat):
        return part
    if isinstance(part, (str, os.PathLike)):
        raise ValueError(f"{name}={part!r} is a path. Open it: np.load(path, mmap_mode='r').")
    rows = as_tensor(part, name)
    if rows.ndim < 2:
        raise ValueError(
            f"{name} has shape {tuple(rows.shape)}, but must be 2-D, (n_rows, n_columns). "
            "Pass a list of such arrays, as in concat([a, b])."
        )
    from_numpy = Origin.of(part).device is None
    return Concat([rows], rows.dtype, rows.device, from_numpy)


def _common_dtype(a: torch.dtype, b: torch.dtype) -> torch.dtype:
    """Promote as NumPy does. Torch's rule would round integers to any float beside them."""
    if a.is_floating_point != b.is_floating_point:
        whole, real = (b, a) if a.is_floating_point else (a, b)
        if whole.itemsize > 1:
            a, b = real, torch.float32 if whole.itemsize == 2 else torch.float64
    return torch.promote_types(a, b)
