"""``torchdp cluster``, ``predict`` and ``demo``."""

from __future__ import annotations

import argparse
import importlib.util
import inspect
import json
import sys
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchdp
from torchdp.cli import METHODS
from torchdp.cli.known import class_column, read_classes
from torchdp.cli.outputs import check_outputs, write_outputs
from torchdp.cli.readers import list_files, read_files
from torchdp.cli.report import check_report, read_report
from torchdp.cli.scaling import warn_of_scale
from torchdp.cli.source import Layout, Request, listed, note
from torchdp.core.archive import damaged
from torchdp.core.inputs import Origin, to_host
from torchdp.core.options import check_choice, check_device, import_extra
from torchdp.loading import COLUMNS_MEMBER, load_with_columns, with_fit
from torchdp.metrics import BIT_METRICS, base_metric, read_items
from torchdp.space.standardized import Standardized

_FLAGS = ("method", "metric", "n_clusters", "noise", "device", "progress")
_METRIC_OBJECTS = ("Geodesic", "CWSSIM", "Periodic", "Mahalanobis")
_MAX_PCA_CLUSTERS = 20  # more overlap in any linear projection


def cluster(args: argparse.Namespace) -> None:
    files = _check_files(args, args.config)
    method, options = _read_settings(args)
    check_report(args.report, args.text, method.__name__)
    if args.plot:
        import_extra("matplotlib", "matplotlib", "--plot")
    if args.projection == "tsne":
        import_extra("sklearn", "scikit-learn", "--projection tsne")
    metric, scaling = options.get("metric", "euclidean"), None
    is_matrix = base_metric(metric) == "precomputed"  # whose first column may count by chance
    request = _request(args, Layout(), is_matrix)
    request = request._replace(text=args.text, known=args.known, report=bool(args.report))
    source = read_files(files, request)
    layout = source.layout
    if source.known is not None:
        options["known"], classes = read_classes(source.known, args.known)
        layout = layout._replace(classes=classes)
    text = request.text_among(list(source.others)) or args.text
    page: Any = read_report(source.others, text, len(source.x)) if args.report else None
    x = source.x
    tiled = method.__name__ in ("stclu", "kmeans") and not is_matrix
    if args.standardize:
        rows = read_items(x, "euclidean")
        scaling = Standardized.of(rows, metric)
        x = Origin.of(x).restore(scaling.scaled(rows, "x"))
    elif len(files) > 1 and not tiled:
        x = x[:]  # one array

    start = time.perf_counter()
    result = method(x, **options)
    labels = to_host(result.labels)
    seconds = time.perf_counter() - start
    if scaling:
        result = with_fit(result, metric=scaling)
    else:
        warn_of_scale(source, metric)

    columns = {"label": labels, **class_column(labels, layout.classes)}
    if args.scores:
        columns["strength"] = to_host(result.strengths)
        columns["outlier_score"] = to_host(result.outlier_scores)
    figure: Any = _draw(result, x, args.projection) if args.plot else None
    writers = {
        args.plot: lambda path: figure.savefig(path, format=args.plot.suffix[1:], dpi=150),
        args.report: lambda path: page.write(path, result),
        args.save: lambda path: _save_model(path, result, layout),
    }
    write_outputs(source, columns, args.out, writers)
    note(f"{method.__name__}: {_summary(labels)}, {seconds:.2f} s")
    note(f"sizes: {listed(to_host(result.sizes).tolist())}")


def predict(args: argparse.Namespace) -> None:
    files = _check_files(args, args.model)
    result, layout = _load_model(args.model, args.device)
    options = {} if args.noise is None else {"noise": args.noise}
    if options and "noise" not in inspect.signature(result.predict).parameters:
        raise ValueError(f"--noise needs a model of stclu, and {args.model} is none. Drop it.")
    source = read_files(files, _request(args, layout, follows=True))
    if not (source.layout.vectors or layout.features or args.features):
        raise ValueError(
            f"{args.model} was fitted on an array, so it knows no column's name. List the "
            "columns in the array's order with --features, or pass --features '*' for all."
        )
    parts = source.x.parts if len(files) > 1 else [source.x]
    labels = np.concatenate([to_host(result.predict(part, **options)) for part in parts])
    write_outputs(source, {"label": labels, **class_column(labels, layout.classes)}, args.out, {})
    note(f"predict: {_summary(labels)}")


def demo(args: argparse.Namespace) -> None:
    datasets = import_extra("sklearn.datasets", "scikit-learn", "The demo")
    x, digits = datasets.load_digits(return_X_y=True)
    stclu, x = torchdp.stclu, x.astype(np.float32)  # imports stay off the clock
    start = time.perf_counter()
    result = stclu(x, device=args.device, progress=_shows_progress())
    seconds = time.perf_counter() - start
    print(f"scikit-learn's digits: {len(x):,} images of {x.shape[1]} pixels, in 10 classes")
    print(f"clusters found: {result.n_clusters}")
    print(f"ARI: {torchdp.scores.ari(digits, result.labels):.3f}")
    print(f"time: {seconds:.2f} s")


def _request(args: argparse.Namespace, like: Layout, follows: bool) -> Request:
    flags = args.features, args.ignore, args.id, args.header, args.decimal, args.separator
    return Request(*flags, like=like, follows=follows)


def _summary(labels: np.ndarray) -> str:
    noise = np.count_nonzero(labels < 0)
    text = f"{len(labels):,} row(s) in {len(np.unique(labels[labels >= 0])):,} cluster(s)"
    return f"{text}, {noise:,} of them noise (-1)" if noise else text


def _draw(result: Any, x: Any, projection: str | None) -> Any:
    from matplotlib.figure import Figure  # without pyplot, which may look for a screen

    from torchdp.plot import clusters

    many = result.n_clusters > _MAX_PCA_CLUSTERS
    if not projection and hasattr(result, "layout"):
        projection = "layout"
    elif many and not projection and importlib.util.find_spec("sklearn"):
        projection = "tsne"
    elif many and not projection:
        note("warning: so many clusters overlap under PCA. For t-SNE: pip install scikit-learn")
    figure = Figure(figsize=(12, 9) if many else (8, 6), layout="constrained")
    clusters(result, x, projection=projection or "pca", ax=figure.add_subplot())
    return figure


def _check_files(args: argparse.Namespace, other_input: Path | None) -> list[Path]:
    """Return the data files, once it is known that the outputs can be written."""
    files = list_files(args.files)
    outputs = {f"--{name}": vars(args).get(name) for name in ("out", "plot", "report", "save")}
    check_outputs(outputs, [*files, other_input])
    if args.out and args.out.suffix.lower() == ".parquet":
        import_extra("pyarrow.parquet", "pyarrow", "Writing Parquet")
    return files


def _save_model(path: Path, result: Any, layout: Layout) -> None:
    """Save the result, with the fitted file's layout as one more member of its zip."""
    result.save(path)
    fields = layout._asdict()
    if layout.counted_width is None:
        del fields["counted_width"]
    if not layout.classes:
        del fields["classes"]
    with zipfile.ZipFile(path, "a") as members:
        members.writestr(zipfile.ZipInfo(COLUMNS_MEMBER), json.dumps(fields))


def _load_model(path: Path, device: str | None) -> tuple[Any, Layout]:
    """Return the result and its layout. ``result.save`` implies a bare array's."""
    result, fields = load_with_columns(path, device)
    try:
        return result, Layout(**fields)
    except TypeError as error:
        raise damaged(path, f"{COLUMNS_MEMBER}: {error}") from None


def _read_settings(args: argparse.Namespace) -> tuple[Callable[..., Any], dict[str, Any]]:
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
    for flag, given in (("--scores", args.scores), ("--known", args.known is not None)):
        if given and name != "stclu":
            raise ValueError(f"{flag} needs the method stclu, not {name}. Drop one of the two.")
    if args.projection == "layout" and name != "stclu":
        raise ValueError(f"--projection layout needs the method stclu, not {name}. Pass pca.")
    check_device(options.get("device"), torch.device("cpu"))
    if "metric" in options:
        options["metric"] = _metric(options["metric"])
    base = base_metric(options.get("metric"))
    if args.standardize and base in ("precomputed", *BIT_METRICS):
        raise ValueError(f"--standardize would spoil {base} distances. Drop it.")
    options.setdefault("progress", _shows_progress())
    return method, options


def _shows_progress() -> bool:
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
