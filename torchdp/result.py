"""What all results share: frozen records, the fitted rows, and moving between devices."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdp.inputs import Array, Origin, as_tensor, to_host
from torchdp.options import check_device

_RecordT = TypeVar("_RecordT", bound="Record")
_ResultT = TypeVar("_ResultT", bound="Result")

_FINGERPRINT_ROWS = 256
_FINGERPRINT_COLUMNS = 16


class Record:
    """Base of the frozen dataclasses that results are made of.

    A field holds None, a bool, int, float or str, an array, another record, or a tuple of those,
    which is what can be saved. Public array fields take the caller's form. A field whose name
    starts with an underscore is private: its arrays are NumPy's and stay on the host.
    """


def map_fields(record: _RecordT, change: Callable[[str, Any], Any]) -> _RecordT:
    """Return a copy of `record` in which each field is ``change(name, value)``."""
    fields = dataclasses.fields(record)  # type: ignore[arg-type]
    values = {field.name: change(field.name, getattr(record, field.name)) for field in fields}
    return dataclasses.replace(record, **values)  # type: ignore[type-var]


def deliver(record: _RecordT, origin: Origin) -> _RecordT:
    """Give every public array in `record`, nested ones too, the form that `origin` asks for."""

    def convert(value: Any) -> Any:
        if isinstance(value, (Tensor, np.ndarray)):
            return origin.restore(value)
        if isinstance(value, tuple):
            return tuple(map(convert, value))
        return deliver(value, origin) if isinstance(value, Record) else value

    return map_fields(record, lambda name, value: value if name[0] == "_" else convert(value))


def fingerprint(rows: Tensor) -> str:
    """Digest an evenly spaced sample of `rows`: the same on every device, and cheap."""
    sample = rows[:: -(-len(rows) // _FINGERPRINT_ROWS) or 1]
    for axis in range(1, rows.ndim):
        step = -(-rows.shape[axis] // _FINGERPRINT_COLUMNS)
        sample = sample[(slice(None),) * axis + (slice(None, None, step),)]
    return hashlib.sha256(to_host(sample).astype("<f8").tobytes()).hexdigest()[:32]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Record):
    """What a result remembers of its call, so that `predict` and `cut` measure as it did."""

    rows: Tensor | None  # the caller's own buffer, not a copy; None if dropped or not needed
    digest: str
    shape: tuple[int, ...]
    metric: Any
    device: str | None  # where the call computed, if not on the rows' own device
    memory_limit: int | None

    @classmethod
    def of(
        cls,
        rows: Tensor,
        *,
        metric: Any,
        device: torch.device,
        memory_limit: int | None,
        keep_rows: bool = True,
    ) -> Fit:
        return cls(
            rows=rows if keep_rows else None,
            digest=fingerprint(rows) if keep_rows else "",
            shape=tuple(rows.shape),
            metric=metric,
            device=None if device == rows.device else str(device),
            memory_limit=None if memory_limit is None else int(memory_limit),
        )

    def checked_rows(self, purpose: str) -> Tensor:
        """Return the fitted rows, unless they were dropped or have changed since the fit."""
        if self.rows is None:
            raise ValueError(
                f"{purpose} needs the fitted rows, which without_data() or save(data=False) "
                "dropped from this result. Use a result that kept them, or fit again."
            )
        if tuple(self.rows.shape) != self.shape or fingerprint(self.rows) != self.digest:
            raise ValueError(
                f"{purpose} needs the fitted rows, but x was overwritten in place after the fit. "
                "Fit again, or fit on a copy such as x.clone()."
            )
        return self.rows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Record):
    """A clustering.

    Attributes
    ----------
    labels : (n,) int64
        Each row's cluster, ``0..n_clusters - 1``, or -1 for noise.
    n_clusters : int
    sizes : (n_clusters,) int64
        The rows in each cluster; none is empty.
    """

    labels: Array
    n_clusters: int
    sizes: Array
    _fit: Fit

    #: Further fields that ``repr`` shows.
    _shown: ClassVar[tuple[str, ...]] = ()

    def __repr__(self) -> str:
        shown = "".join(f", {name}={getattr(self, name)!r}" for name in self._shown)
        name = type(self).__name__
        return f"{name}(n_rows={len(self.labels)}, n_clusters={self.n_clusters}{shown})"

    def predict(self, new_x: Any) -> Array:
        """Return labels for new rows, in the form that `new_x` has."""
        raise NotImplementedError

    def without_data(self: _ResultT) -> _ResultT:
        """Return this result without its reference to the fitted rows."""
        return dataclasses.replace(self, _fit=dataclasses.replace(self._fit, rows=None))

    def to(self: _ResultT, device: str | torch.device) -> _ResultT:
        """Return this result with tensors on `device`, where later calls then compute."""
        target = check_device(device, torch.device("cpu"))
        rows = None if self._fit.rows is None else as_tensor(self._fit.rows).to(target)
        fit = dataclasses.replace(self._fit, rows=rows, device=None)
        return dataclasses.replace(deliver(self, Origin(target)), _fit=fit)
