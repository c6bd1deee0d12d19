"""``process_group=``: how a public call checks that all ranks ask alike, and reads their rows."""

from __future__ import annotations

import functools
import hashlib
import inspect
import numbers
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

import torchdp.distributed.graph
import torchdp.distributed.lloyd
import torchdp.distributed.search  # noqa: F401  (these register their twins)
from torchdp.core.inputs import as_rows, as_tensor, to_host
from torchdp.core.options import check_device
from torchdp.core.workspace import Workspace
from torchdp.distributed.group import Group
from torchdp.distributed.shards import Shards
from torchdp.metrics import VECTOR_METRICS, make_space, read_items
from torchdp.space.base import Space

_P = ParamSpec("_P")
_R = TypeVar("_R")

_EACH_RANKS_OWN = ("x", "device", "progress", "process_group")
_GIVEN_BY_ALL_OR_NONE = ("query", "neighbors", "sample_weight")


def collective(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """If `function` gets a ``process_group``, compare the ranks' options and pass it a `Group`."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def joined(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if kwargs.get("process_group") is None:
            return function(*args, **kwargs)
        x = args[0] if args else kwargs.get("x")
        kwargs["device"] = own_device(kwargs["process_group"], kwargs.get("device"))
        with join(kwargs["process_group"], x, kwargs["device"]) as group:
            call = signature.bind(*args, **kwargs)
            call.apply_defaults()
            options = {k: v for k, v in call.arguments.items() if k not in _EACH_RANKS_OWN}
            if not isinstance(metric := options["metric"], str) or metric not in VECTOR_METRICS:
                raise ValueError(
                    f"metric={metric!r} does not work with process_group. Pass 'euclidean' or "
                    "'cosine', or run in one process."
                )
            agree(group, function.__name__, **options)
            kwargs["process_group"] = group
            return function(*args, **kwargs)

    return joined


def own_device(process_group: Any, device: Any) -> Any:
    """Read a `device` without a number, such as ``"cuda"``, as the one bound to the group."""
    bound = getattr(process_group, "bound_device_id", None)
    return bound if bound is not None and str(device) == bound.type else device


def join(process_group: Any, x: Any, device: Any) -> Group:
    """Return the group for a call on `x`. A bad `device` is refused later, on all ranks."""
    where = x.device if isinstance(x, Tensor) else torch.device("cpu")
    with suppress(ValueError):
        where = check_device(device, where)
    return Group(process_group, where)


def agree(group: Group, call: str, **options: Any) -> None:
    """Raise on all ranks unless all make the same `call` with the same `options`."""
    group.agree({"The call": call} | {name: _text(name, each) for name, each in options.items()})


def read_own(
    x: Any, metric: Any, group: Group | None, name: str = "x", *, allow_empty: bool = False
) -> tuple[Tensor, int]:
    """Return this rank's checked rows, and the number of rows on all ranks."""
    if group is None:
        rows = read_items(x, metric, name, allow_empty=allow_empty)
        return rows, len(rows)
    rows = as_rows(x, name, allow_empty=True)
    counts, dtypes = group.counts(len(rows)), group.share(str(rows.dtype).removeprefix("torch."))
    if not counts.any() and not allow_empty:
        raise ValueError(f"{name} has no rows on any rank. Pass at least one.")
    if not len(rows):  # no rows fit any dtype
        rows = rows.new_empty(rows.shape, dtype=getattr(torch, dtypes[counts.argmax()]))
    facts = {"number of columns": rows.shape[1], "dtype": rows.dtype, "device": rows.device.type}
    group.agree({f"The {fact} of {name}": str(value) for fact, value in facts.items()})
    return rows, int(counts.sum())


def whole_space(
    rows: Tensor, metric: Any, work: Workspace, group: Group | None, *, even: bool = False
) -> Space:
    """Return the space of all ranks' `rows`, which come from `read_own`. See `Shards.evened`."""
    if group is None:
        return make_space(rows, metric, work)
    group.agree({"device": work.device.type})
    space = Shards(rows, work, group, cosine=metric == "cosine")
    return space.evened() if even else space


def own_span(rows: Tensor, group: Group) -> slice:
    """Return the global numbers of this rank's `rows`."""
    start = int(group.counts(len(rows))[: group.rank].sum())
    return slice(start, start + len(rows))


def confirm(labels: Tensor | np.ndarray, group: Group) -> None:
    """Raise unless all ranks, each deciding on its own host, have found the same `labels`."""
    if len(set(group.share(_digest(to_host(labels))))) > 1:
        raise RuntimeError(
            "The ranks have found different clusters. Run the same releases on the same kind of "
            "hardware, with the same number of threads."
        )


def _text(name: str, value: Any) -> str:
    if name in _GIVEN_BY_ALL_OR_NONE:
        return "None" if value is None else "given"
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if value is None or isinstance(value, (str, numbers.Number)):
        return repr(value)
    values = to_host(as_tensor(value, name)).astype(np.float64)
    return f"an array of shape {values.shape} with the digest {_digest(values)}"


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()[:12]
