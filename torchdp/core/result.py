"""What all results share: frozen records, the fitted rows, saving, and moving between devices."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdp.core import archive, saved_names
from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, to_host
from torchdp.core.options import check_device, check_flag
from torchdp.core.parts import Concat
from torchdp.core.writes import Watch

_RecordT = TypeVar("_RecordT", bound="Record")
_ResultT = TypeVar("_ResultT", bound="Result")

_FINGERPRINT_ROWS = 256
_FINGERPRINT_COLUMNS = 16
_CALLERS_MODEL = "estimator"  # the field that holds a classifier of the caller's, saved as None


class Record:
    """Base of the frozen dataclasses that results are made of.

    A field holds None, a bool, int, float or str, an array, another record, or a tuple of those,
    which is what can be saved. Public array fields take the caller's form. A field whose name
    starts with an underscore is private: its arrays stay as and where they are.
    """

    @staticmethod
    def _to_saved(fields: dict[str, Any]) -> dict[str, Any]:
        """Turn the `fields` by name into what a file holds. A dict in that is a section."""
        return fields

    @staticmethod
    def _from_saved(saved: dict[str, Any]) -> dict[str, Any]:
        return saved

    def __getstate__(self) -> dict[str, Any]:
        return {name: _without_views(value) for name, value in vars(self).items()}


def _without_views(value: Any) -> Any:
    """Copy each tensor that views part of a larger one, all of which pickle would store."""
    if isinstance(value, Tensor):
        return value.clone() if value.untyped_storage().nbytes() > value.nbytes else value
    if isinstance(value, Concat):
        return value.map_parts(_without_views)
    if isinstance(value, tuple):  # named tuples keep their class
        return getattr(value, "_make", tuple)(map(_without_views, value))
    return value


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


def moved(value: Any, device: torch.device) -> Any:
    """Return a tensor, or a record with all its tensors, on `device`, which may lack float64."""
    if isinstance(value, Record):
        return map_fields(value, lambda _, each: moved(each, device))
    if not isinstance(value, Tensor) or value.device == device:
        return value
    narrow = value.dtype == torch.float64 and device.type != "cpu"
    return (value.float() if narrow else value).to(device)


@dataclass(frozen=True, kw_only=True)
class UnsavedFunction(Record):
    """Stands in a saved result for the caller's metric, and refuses whatever needs a distance."""

    name: str

    def __call__(self, *batches: Tensor) -> Tensor:
        raise ValueError(
            f"This call needs the function that was passed as the metric ({self.name}), and "
            "save() never stores a function. Fit again, or keep the result with pickle instead."
        )


def _as_tree(value: Any) -> Any:
    """Return what is saved of `value`: everything but the caller's own code."""
    if isinstance(value, tuple):
        return tuple(map(_as_tree, value))
    if isinstance(value, dict):
        return archive.Node(
            saved_names.SECTION, {name: _as_tree(each) for name, each in value.items()}
        )
    if callable(value) and not isinstance(value, Record):
        value = UnsavedFunction(name=str(getattr(value, "__name__", type(value).__name__)))
    if not isinstance(value, Record):
        return value
    names = [field.name for field in dataclasses.fields(value)]  # type: ignore[arg-type]
    saved = type(value)._to_saved(
        {n: None if n == _CALLERS_MODEL else getattr(value, n) for n in names}
    )
    return saved_names.node_of(type(value), {name: _as_tree(each) for name, each in saved.items()})


def fingerprint(rows: Tensor) -> str:
    """Digest an evenly spaced sample of `rows`: the same on every device, and cheap."""
    sample = rows[:: -(-len(rows) // _FINGERPRINT_ROWS) or 1]
    for axis in range(1, rows.ndim):
        step = -(-rows.shape[axis] // _FINGERPRINT_COLUMNS)
        sample = sample[(slice(None),) * axis + (slice(None, None, step),)]
    return hashlib.sha256(to_host(sample.clone()).astype("<f8").tobytes()).hexdigest()[:32]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Record):
    """What a result remembers of its call, so that `predict` and `cut` measure as it did."""

    rows: Tensor | None  # the caller's own buffer or `Concat`; None if dropped or not needed
    digest: str
    shape: tuple[int, ...]
    metric: Any
    device: str | None  # where the call computed, if not on the rows' own device
    memory_limit: int | None
    watch: Watch | None = None  # of this process's `rows`, and so never stored

    def __post_init__(self) -> None:
        if self.watch is None or self.watch.rows is not self.rows:
            watch = None if self.rows is None else Watch(self.rows, self.memory_limit)
            object.__setattr__(self, "watch", watch)

    @staticmethod
    def _to_saved(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in fields.items() if name != "watch"}

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "digest": self.digest_for_copy(), "watch": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def digest_for_copy(self) -> str:
        """Return the `digest`, or after a write one that no copy of the rows will match."""
        return "" if self.watch is not None and self.watch.saw_write() else self.digest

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
        if tuple(self.rows.shape) != self.shape or fingerprint(self.rows) != self.digest_for_copy():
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

    @public_call
    def save(self, path: archive.File, data: bool = True) -> None:
        """Write this result to one file, which `torchdp.load` opens on any device.

        A file already at `path` is replaced only once the new one is whole. A function or
        classifier of the caller's is never saved.

        Parameters
        ----------
        path : str, pathlib.Path or binary file object
            No suffix is added. A file object is written from where it stands, and is left open.
        data : bool
            Whether to include the fitted rows, if this result keeps them for `predict` or `cut`.
        """
        if not check_flag("data", data):
            self = self.without_data()
        elif self._fit.rows is not None:
            self._fit.checked_rows("save(data=True)")
        archive.write(path, _as_tree(self))

    @public_call
    def to(self: _ResultT, device: str | torch.device) -> _ResultT:
        """Return this result with tensors on `device`, where later calls then compute."""
        target = check_device(device, torch.device("cpu"))
        rows = None if self._fit.rows is None else self._fit.rows.to(target)
        digest = self._fit.digest_for_copy()
        fit = dataclasses.replace(self._fit, rows=rows, digest=digest, device=None)
        return dataclasses.replace(deliver(self, Origin(target)), _fit=fit)
