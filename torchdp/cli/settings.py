"""From the flags and a TOML file to a method and its options."""

from __future__ import annotations

import argparse
import importlib.util
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import torchdp
from torchdp.cli.flags import METHODS
from torchdp.core.options import check_choice, check_device, import_extra

_FLAGS = ("method", "metric", "n_clusters", "noise", "device", "progress")
_METRIC_OBJECTS = ("Geodesic", "CWSSIM", "Periodic", "Mahalanobis")


def read_settings(args: argparse.Namespace) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return the method and its options, whose names are checked. A flag overrides the file."""
    options = _read_config(args.config) if args.config else {}
    options |= {name: getattr(args, name) for name in _FLAGS if getattr(args, name) is not None}
    name = check_choice("method", options.pop("method", "stclu"), METHODS)
    method = getattr(torchdp, name)
    _, *parameters = inspect.signature(method).parameters.values()
    known = [each.name for each in parameters]
    for option in options:
        if option not in known:
            raise ValueError(f"{name} has no option {option!r}. It takes {', '.join(known)}.")
    for each in parameters:
        if each.default is each.empty and each.name not in options:
            raise ValueError(f"{name} needs --{each.name.replace('_', '-')}.")
    if args.scores and name != "stclu":
        raise ValueError(f"--scores needs the method stclu, not {name}. Drop one of the two.")
    if args.standardize and options.get("metric") == "precomputed":
        raise ValueError("--standardize would spoil precomputed distances. Drop it.")
    check_device(options.get("device"), torch.device("cpu"))
    if "metric" in options:
        options["metric"] = _metric(options["metric"])
    options.setdefault("progress", shows_progress())
    return method, options


def shows_progress() -> bool:
    """Whether to show progress unasked: at a terminal, if tqdm is installed."""
    return sys.stderr.isatty() and importlib.util.find_spec("tqdm") is not None


def _read_config(path: Path) -> dict[str, Any]:
    toml = import_extra("tomllib" if sys.version_info >= (3, 11) else "tomli", "tomli", "--config")
    try:
        return toml.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path}: Cannot read it as TOML in UTF-8: {error}") from None


def _metric(value: Any) -> Any:
    """Turn a table such as ``{ object = "Geodesic", n_neighbors = 3 }`` into that object."""
    if not isinstance(value, dict):
        return value
    fields = {key: _metric(each) for key, each in value.items()}
    name = check_choice("metric.object", fields.pop("object", None), _METRIC_OBJECTS)
    try:
        return getattr(torchdp, name)(**fields)
    except TypeError as error:
        raise ValueError(f"The metric's settings do not fit: {error}.") from None
