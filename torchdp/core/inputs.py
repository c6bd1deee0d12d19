"""Input validation: the caller's data become a checked tensor, and outputs take their form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchdp.core.parts import Concat, not_supported

#: A tensor if the caller gave a tensor, else a NumPy array.
Array: TypeAlias = Any

MAX_ROWS = 2**31 - 1  # the searches pack row numbers into 32 bits
MAX_COLUMNS = 2**24

_SHAPES = {1: "(n,)", 2: "(n_rows, n_columns)", 3: "(n, height, width)"}
_SCAN_BYTES = 2**22


@dataclass(frozen=True)
class Origin:
    """Where an input came from, and so the form that its outputs take."""

    device: torch.device | None  # None stands for NumPy

    @classmethod
    def of(cls, x: Any) -> Origin:
        of_tensors = isinstance(x, Tensor) or (isinstance(x, Concat) and not x.from_numpy)
        return cls(x.device if of_tensors else None)

    def restore(self, values: Tensor | np.ndarray) -> Array:
        """Return `values` as the caller's kind of array, on the caller's device."""
        if self.device is None:
            return to_host(values)
        return (values if isinstance(values, Tensor) else _share(values)).to(self.device)


def to_host(values: Tensor | np.ndarray) -> np.ndarray:
    """Return a NumPy array, without a copy if `values` is on the host already."""
    if not isinstance(values, Tensor):
        return values
    values = values.detach().cpu()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def float_dtype(x: Tensor) -> torch.dtype:
    """The dtype of real-valued outputs: float64 for float64 input, else float32."""
    return torch.float64 if x.dtype == torch.float64 else torch.float32


def saturated(values: Tensor | np.ndarray, dtype: torch.dtype) -> Tensor:
    """Cast values that are not negative to `dtype`; those beyond its range stop at its largest."""
    values = values if isinstance(values, Tensor) else torch.from_numpy(values)
    return values.to(dtype).clamp(max=torch.finfo(dtype).max)


def as_rows(x: Any, name: str = "x", *, ndim: int = 2, allow_empty: bool = False) -> Tensor:
    """Check `x` and return it as a detached tensor in its own dtype, on its own device.

    The tensor shares the caller's memory wherever it can, so never write to it.
    """
    if ndim == 2 and isinstance(x, (list, tuple)) and x and getattr(x[0], "ndim", 0) == 2:
        raise ValueError(
            f"{name} is a {type(x).__name__} of {len(x)} 2-D arrays, but must be one array of "
            f"rows. If they are shards of one data set, pass torchdp.concat({name}). To cluster "
            "each on its own, pad them to one length and use torchdp.stclu_batch. If each is a "
            "single item, such as an image, flatten each and stack them."
        )
    return check_rows(as_tensor(x, name), name, ndim=ndim, allow_empty=allow_empty)


def check_rows(rows: Tensor, name: str, *, ndim: int = 2, allow_empty: bool = False) -> Tensor:
    """Return `rows`, a tensor or a `Concat`, if their shape and values are fit for use."""
    check_shape(rows.shape, name)
    if rows.ndim != ndim:
        hint = _reshaping_hint(rows.shape, ndim, name)
        raise ValueError(
            f"{name} has shape {tuple(rows.shape)}, but must be {ndim}-D, {_SHAPES[ndim]}. {hint}"
        )
    if not len(rows) and not allow_empty:
        raise ValueError(f"{name} has no rows (shape {tuple(rows.shape)}). Pass at least one.")
    if 0 in rows.shape[1:]:
        raise ValueError(f"{name} has no columns (shape {tuple(rows.shape)}). Pass at least one.")
    check_finite(rows, name)
    return rows


def as_tensor(x: Any, name: str = "x") -> Tensor:
    """Return `x` as a detached, dense, real tensor of any shape. Its values are not read."""
    if isinstance(x, Concat):
        raise not_supported(name)
    if scipy.sparse.issparse(x) or (isinstance(x, Tensor) and x.layout != torch.strided):
        way = "to_dense()" if isinstance(x, Tensor) else "toarray()"
        raise ValueError(f"{name} is sparse, which is not supported here. Pass {name}.{way}.")
    if isinstance(x, np.ndarray) or (isinstance(x, Tensor) and not x.is_nested):
        check_shape(x.shape, name)  # before any copy
    if isinstance(x, (list, tuple)) and x and all(isinstance(row, Tensor) for row in x):
        if len({row.shape for row in x}) > 1:
            raise _ragged(name)
        x = torch.stack([row.detach() for row in x])
    if not isinstance(x, Tensor):
        return _share(_as_numeric(x, name))
    if x.is_nested:
        raise _ragged(name)
    if x.is_complex():
        raise _complex(name, x.dtype)
    if x.is_meta:
        raise ValueError(f"{name} is on the meta device and holds no values. Pass a real tensor.")
    if x.is_quantized:
        return x.dequantize()
    if x.dtype in (torch.uint16, torch.uint32, torch.uint64):  # torch has few kernels for these
        return x.to(torch.float64 if x.device.type == "cpu" else torch.float32)
    return x.detach().float() if x.is_floating_point() and x.itemsize == 1 else x.detach()


def as_row_numbers(values: Any, name: str, n: int) -> np.ndarray:
    """Return `values` as int64 on the host, if they name one or more of the `n` rows of x."""
    numbers = to_host(as_tensor(values, name))
    if numbers.ndim != 1 or not len(numbers) or numbers.dtype.kind not in "iu":
        raise ValueError(
            f"{name} has shape {numbers.shape} and dtype {numbers.dtype}, but must hold indices. "
            "Pass a list of one or more row numbers."
        )
    if numbers.min() < 0 or numbers.max() >= n:
        raise ValueError(
            f"{name} runs from {numbers.min()} to {numbers.max()}, but x has {n} rows. "
            f"Pass row numbers from 0 to {n - 1}."
        )
    return numbers.astype(np.int64)


def check_finite(rows: Tensor, name: str) -> None:
    """Refuse NaN and infinity. Clean input costs a reduction or two, and no memory."""
    if not rows.dtype.is_floating_point or 0 in rows.shape:
        return
    packed = isinstance(rows, Tensor) and rows.is_contiguous()  # aminmax would copy other layouts
    ends = rows.aminmax() if packed else (rows.amin(), rows.amax())
    if all(map(math.isfinite, torch.stack(ends).tolist())):
        return
    step = max(1, _SCAN_BYTES // rows[0].numel())
    tiles = (rows[start : start + step] for start in range(0, len(rows), step))
    bad = to_host(torch.cat([(~tile.isfinite()).reshape(len(tile), -1).sum(1) for tile in tiles]))
    raise ValueError(
        f"{name} holds {bad.sum()} NaN or infinite value(s) in {np.count_nonzero(bad)} row(s), "
        f"the first in row {np.flatnonzero(bad)[0]}. Drop those rows or fill the values in."
    )


def check_shape(shape: Sequence[int], name: str) -> None:
    """Refuse an array with too many rows, or too many values along any other axis."""
    if shape and shape[0] > MAX_ROWS:
        raise ValueError(
            f"{name} has {shape[0]:,} rows, past the limit of {MAX_ROWS:,}. "
            "Fit on a sample, and label the rest in batches with predict."
        )
    if (columns := max(shape[1:], default=0)) > MAX_COLUMNS:
        raise ValueError(
            f"{name} has {columns:,} columns, past the limit of {MAX_COLUMNS:,}. "
            "Transpose it if its columns are the items, or project them to fewer."
        )


def _reshaping_hint(shape: tuple[int, ...], ndim: int, name: str) -> str:
    flatten = f"Flatten items such as images with {name}.reshape(len({name}), -1)."
    if shape == (0,):
        return "It has no rows; pass at least one."
    if ndim != 2 or not shape:
        return "Reshape it."
    if len(shape) == 1:
        return f"Use {name}.reshape(-1, 1) for one column, or {name}.reshape(1, -1) for one row."
    if len(shape) > 3:
        return flatten
    return (
        "For a batch of sets, each with its own clusters, use torchdp.stclu_batch. For shards of "
        f"one data set, pass torchdp.concat({name}). {flatten}"
    )


def _ragged(name: str) -> ValueError:
    return ValueError(
        f"{name} is ragged: its rows differ in length. Pad or cut them to one length."
    )


def _complex(name: str, dtype: Any) -> ValueError:
    return ValueError(
        f"{name} is complex ({dtype}). Pass its real and imaginary parts as separate columns."
    )


def _as_numeric(x: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(x):
        raise ValueError(f"{name} has masked values. Drop those rows or use {name}.filled(...).")
    try:
        array = np.asarray(x)
    except ValueError:
        raise _ragged(name) from None
    if array.dtype == object:
        array = _from_objects(x, array, name)
    if array.dtype.kind == "c":
        raise _complex(name, array.dtype)
    if array.dtype.kind not in "biuf":
        kind = "text" if array.dtype.kind in "SUT" else "values that are not numbers"
        raise ValueError(f"{name} holds {kind} ({array.dtype}). Embed or encode them as numbers.")
    if array.itemsize > 8 or (array.dtype.kind == "u" and array.itemsize > 1):
        return array.astype(np.int64 if array.itemsize < 8 else np.float64)
    return array


def _from_objects(x: Any, array: np.ndarray, name: str) -> np.ndarray:
    """Read a data frame of mixed or nullable columns, or a column that holds one vector a row."""
    if array.ndim == 1 and len(array) and np.ndim(array[0]):
        if scipy.sparse.issparse(array[0]):
            raise ValueError(f"{name} holds sparse rows. Stack them, and pass their toarray().")
        return _as_numeric(list(array), name)
    text = next((value for value in array.flat if isinstance(value, (str, bytes))), None)
    if text is not None:
        raise ValueError(f"{name} holds text, such as {text!r}. Drop or encode those columns.")
    try:
        if hasattr(x, "isna"):
            array = np.where(np.asarray(x.isna()), np.nan, array)
        return array.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} ({type(x).__name__}) holds values that are not numbers. "
            "Pass a tensor, an array, a data frame or a list of rows."
        ) from None


class _Writable:
    """A read-only array's memory without the flag, at which torch would warn. We only read it."""

    def __init__(self, array: np.ndarray) -> None:
        self.base = array
        interface = array.__array_interface__
        self.__array_interface__ = interface | {"data": (interface["data"][0], False)}


def _share(array: np.ndarray) -> Tensor:
    """Wrap `array` in a tensor, copying only the layouts that torch cannot express."""
    odd_strides = any(step < 0 or step % array.itemsize for step in array.strides)
    if odd_strides or not array.dtype.isnative or not array.flags.aligned:
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    elif not array.flags.writeable:
        array = np.asarray(_Writable(array))
    return torch.from_numpy(array)
