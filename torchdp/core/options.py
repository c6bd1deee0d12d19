"""Checks of shared options. Each error names the option, its value and a way out."""

from __future__ import annotations

import importlib
import math
import numbers
from collections.abc import Collection
from types import ModuleType
from typing import Any

import numpy as np
import torch

MAX_PAIRS = 10**14


def _unwrap(value: Any) -> Any:
    """Turn a 0-dim tensor or array, such as ``labels.max() + 1``, into a Python number."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def check_integer(
    name: str, value: Any, low: int = 1, high: int | None = None, why: str = ""
) -> int:
    """Return `value` as an int in ``low..high``; `why` says where the upper bound comes from."""
    value = _unwrap(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise ValueError(f"{name}={value!r} is not valid. Pass an integer of {low} or more.")
    if high is not None and int(value) > high:
        reason = f": {why}" if why else ""
        way_out = f"Set {name} to {high} or less." if high >= low else "Pass more rows."
        raise ValueError(f"{name}={value} is too large{reason}. {way_out}")
    return int(value)


def check_real(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, closed: bool = False
) -> float:
    """Return `value` as a finite float between the bounds, which it may touch if `closed`."""
    value = _unwrap(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (low <= number <= high if closed else low < number < high):
            return number
    if high == math.inf:
        span = f"of {low:g} or more" if closed else f"above {low:g}"
    else:
        span = f"from {low:g} to {high:g}" if closed else f"strictly between {low:g} and {high:g}"
    raise ValueError(f"{name}={value!r} is not valid. Pass a finite number {span}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of the strings in `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is not known. Choose one of {listed}.")
    return value


def check_flag(name: str, value: Any) -> bool:
    """Return `value` as a bool; text such as ``"false"`` is refused, since it counts as true."""
    if not isinstance(value, (bool, np.bool_)):
        raise ValueError(f"{name}={value!r} is not valid. Pass True or False.")
    return bool(value)


def check_n_clusters(value: Any, n_distinct: int, name: str = "n_clusters") -> int:
    """Return a number of clusters that `n_distinct` different rows can fill."""
    rows = "row" if n_distinct == 1 else "rows"
    return check_integer(name, value, 1, n_distinct, f"x has {n_distinct} distinct {rows}")


def check_pairs(pairs: int, what: str, way_out: str) -> None:
    """Refuse a job that would measure too many distances."""
    if pairs > MAX_PAIRS:
        raise ValueError(
            f"{what} would compare {pairs:,} pairs of rows, past the limit of {MAX_PAIRS:,}. "
            f"Fit on a sample, or {way_out}."
        )


def check_device(device: Any, default: torch.device) -> torch.device:
    """Return the device to compute on: `device` if it is given and present, else `default`."""
    if device is None:
        return default
    try:
        found = torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).partition("\n")[0][:120]
        raise ValueError(
            f"device={device!r} is not available ({cause}). Pass device='cpu' or leave it out."
        ) from None
    if found.type == "meta":
        raise ValueError("device='meta' holds no values. Pass device='cpu' or leave it out.")
    return found


def make_generator(random_state: Any) -> np.random.Generator:
    """Return a local host generator, so that every device gets the same draws."""
    return np.random.default_rng(check_integer("random_state", random_state, 0))


def import_extra(module: str, package: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which package `purpose` needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the package {package}. Install it with: pip install {package}"
        ) from error
