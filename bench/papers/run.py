"""One row of an experiment: its data, the call of its method, and its figures."""

from __future__ import annotations

import hashlib
import importlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import torchdp
from bench import harness
from bench.papers.config import Run
from torchdp import scores
from torchdp.core.inputs import to_host

_matrices: dict[tuple[str, str], np.ndarray] = {}
_MATRICES_KEPT = 4


def figures(run: Run, data: Path | None, device: str, most_seeds: int | None) -> dict[str, str]:
    """Return the run's measures as text, averaged over its seeds."""
    if not run.method:
        return {}
    seeds = range(min(run.seeds, most_seeds or run.seeds))
    trials = [_trial(run, data, device, seed) for seed in seeds]
    return {name: _summary([each[name] for each in trials], run.average) for name in trials[0]}


def resolve(name: str) -> Callable[..., Any]:
    """Return the hook, or else the part of torchdp, that `name` stands for."""
    module, _, function = name.rpartition(".")
    namespace = importlib.import_module(f"bench.papers.{module}") if module else torchdp
    return getattr(namespace, function)


def load_rows(run: Run, data: Path | None, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the run's rows, prepared, and their true labels."""
    if isinstance(run.data, dict):
        arguments = dict(run.data)
        x, y = resolve(arguments.pop("generator"))(**arguments, seed=seed)
    else:
        names = [run.data] if isinstance(run.data, str) else run.data
        x, y = map(np.concatenate, zip(*(harness.load(data, name) for name in names)))
    if run.classes is not None:
        kept = np.unique(y[y >= 0])[: run.classes] if isinstance(run.classes, int) else run.classes
        x, y = x[np.isin(y, kept)], y[np.isin(y, kept)]
    x, y = x[: run.rows], y[: run.rows]
    x = _scaled(x if run.images else x.reshape(len(x), -1), run.scale)
    return resolve(run.prepare)(x, y) if run.prepare else (x, y)


def distance_matrix(x: np.ndarray, metric: Any, device: str = "cpu") -> np.ndarray:
    """Return all distances between the items of `x`. The last few matrices are remembered."""
    key = hashlib.sha256(x.tobytes()).hexdigest(), repr((x.shape, metric))
    if key not in _matrices:
        found = torchdp.knn(x, len(x) - 1, metric=metric, device=device)
        matrix = np.zeros((len(x), len(x)), found.distances.dtype)
        np.put_along_axis(matrix, found.indices, found.distances, 1)
        if len(_matrices) == _MATRICES_KEPT:
            del _matrices[next(iter(_matrices))]
        _matrices[key] = matrix
    return _matrices[key]


def _scaled(x: np.ndarray, how: str) -> np.ndarray:
    if how == "none":
        return x
    x = x if x.dtype.kind == "f" else x.astype(np.float64)
    if how == "unit":
        shift, spread = 0.0, np.linalg.norm(x, axis=1, keepdims=True)
    else:
        shift, spread = (x.min(0), np.ptp(x, axis=0)) if how == "minmax" else (x.mean(0), x.std(0))
    return (x - shift) / np.where(spread > 0, spread, 1)


def _built(value: Any, y: np.ndarray) -> Any:
    """Replace ``"$k"`` and ``{object = ...}`` in a setting."""
    if isinstance(value, dict):
        parts = {key: _built(each, y) for key, each in value.items()}
        return resolve(parts.pop("object"))(**parts) if "object" in parts else parts
    return len(np.unique(y[y >= 0])) if value == "$k" else value


def _trial(run: Run, data: Path | None, device: str, seed: int) -> dict[str, Any]:
    x, y = load_rows(run, data, seed)
    method = resolve(str(run.method))
    offered = {"y": y, "random_state": seed, "device": device}
    taken = inspect.signature(method).parameters
    settings = {key: value for key, value in offered.items() if key in taken}
    settings |= _built(run.settings, y)
    items = x if run.distances is None else distance_matrix(x, _built(run.distances, y), device)
    result, seconds = harness.timed(lambda: method(items, **settings))
    hooks = {name.rpartition(".")[2]: resolve(name) for name in run.measures if "." in name}
    measured = {"seconds": seconds} | {name: hook(x, y, result) for name, hook in hooks.items()}
    measured |= result if isinstance(result, dict) else {}
    return {
        name: measured[name] if name in measured else _measure(name, x, y, result, run.noise)
        for name in run.columns
    }


def _measure(name: str, x: np.ndarray, y: np.ndarray, result: Any, noise: str) -> Any:
    """Return one figure, or None if this method has no such thing."""
    if name not in ("k", "noise", *scores.__all__):
        return getattr(result, name, None)
    labels = result.get("labels") if isinstance(result, dict) else getattr(result, "labels", result)
    if labels is None:
        return None
    labels = to_host(labels)
    if name == "k":
        return len(np.unique(labels[labels >= 0]))
    if name == "noise":
        return float(np.mean(labels < 0))
    score = getattr(scores, name)
    if "x" in inspect.signature(score).parameters:
        return score(x.reshape(len(x), -1), labels)
    if noise == "singletons":
        labels = np.where(labels < 0, -1 - np.arange(len(labels)), labels)
    counted = (y >= 0) & (labels >= 0) if noise == "drop" else y >= 0
    return score(y[counted], labels[counted]) if counted.any() else None


def _summary(values: list[Any], average: str) -> str:
    if any(value is None or isinstance(value, (str, bool)) for value in values):
        return ", ".join(dict.fromkeys("-" if value is None else str(value) for value in values))
    numbers = np.array(values, dtype=float)
    middle = np.median(numbers) if average == "median" else numbers.mean()
    if all(isinstance(value, (int, np.integer)) for value in values):
        form = ".0f" if np.ptp(numbers) == 0 else ".1f"
    else:
        form = ".3f" if 0.1 <= abs(middle) < 1e3 or not middle else ".3g"
    spread = f" ± {numbers.std():{form}}" if average == "mean" and np.ptp(numbers) > 0 else ""
    return f"{middle:{form}}{spread}"
