"""``torchdp cluster``, ``predict`` and ``demo``."""

from __future__ import annotations

import argparse
import importlib.util
import inspect
import time
from typing import Any

import numpy as np

import torchdp
from torchdp.cli import outputs
from torchdp.cli.model import load_model, save_model
from torchdp.cli.scaling import Scaler, warn_of_scale
from torchdp.cli.settings import read_settings, shows_progress
from torchdp.cli.shards import list_files, read_files
from torchdp.cli.source import Layout, Request, listed, note
from torchdp.core.inputs import to_host
from torchdp.core.options import import_extra

_MAX_PCA_CLUSTERS = 20  # more overlap in any linear projection


def cluster(args: argparse.Namespace) -> None:
    files = list_files(args.files)
    paths = {"--out": args.out, "--plot": args.plot, "--save": args.save}
    outputs.check_outputs(paths, [*files, args.config])
    method, options = read_settings(args)
    if args.plot:
        import_extra("matplotlib", "matplotlib", "--plot")
    if args.projection == "tsne":
        import_extra("sklearn", "scikit-learn", "--projection tsne")
    source = read_files(files, _request(args))
    x = source.x
    tiled = method.__name__ in ("stclu", "kmeans") and options.get("metric") != "precomputed"
    if len(files) > 1 and (args.standardize or not tiled):
        x = x[:]  # one array
    if scaler := Scaler.fit(x) if args.standardize else None:
        x = scaler.transform(x)

    start = time.perf_counter()
    result = method(x, **options)
    labels = to_host(result.labels)
    seconds = time.perf_counter() - start
    if not scaler:
        warn_of_scale(source, options.get("metric", "euclidean"))

    fields = {"strength": "strengths", "outlier_score": "outlier_scores"} if args.scores else {}
    scores = {name: to_host(getattr(result, field)) for name, field in fields.items()}
    columns = outputs.label_columns(source, labels, **scores)
    figure: Any = _draw(result, x, args.projection) if args.plot else None
    outputs.write_together(
        {
            args.out: lambda path: outputs.write_columns(path, columns, args.out),
            args.plot: lambda path: figure.savefig(path, format=args.plot.suffix[1:], dpi=150),
            args.save: lambda path: save_model(path, result, source.layout, scaler),
        }
    )
    if args.out is None:
        outputs.print_columns(columns)
    note(f"{method.__name__}: {_summary(labels)}, {seconds:.2f} s")
    note(f"sizes: {listed(to_host(result.sizes).tolist())}")


def predict(args: argparse.Namespace) -> None:
    files = list_files(args.files)
    outputs.check_outputs({"--out": args.out}, [*files, args.model])
    result, layout, scaler = load_model(args.model, args.device)
    options = {} if args.noise is None else {"noise": args.noise}
    if options and "noise" not in inspect.signature(result.predict).parameters:
        raise ValueError(f"--noise needs a model of stclu, and {args.model} is none. Drop it.")
    source = read_files(files, _request(args, layout))
    if not (source.layout.vectors or (layout and layout.features) or args.features):
        raise ValueError(
            f"{args.model} was fitted on an array, so it knows no column's name. List the "
            "columns in the array's order with --features, or pass --features '*' for all."
        )
    parts = source.x.parts if len(files) > 1 else [source.x]
    parts = map(scaler.transform, parts) if scaler else parts
    labels = np.concatenate([to_host(result.predict(part, **options)) for part in parts])
    columns = outputs.label_columns(source, labels)
    outputs.write_together({args.out: lambda path: outputs.write_columns(path, columns, args.out)})
    if args.out is None:
        outputs.print_columns(columns)
    note(f"predict: {_summary(labels)}")


def demo(args: argparse.Namespace) -> None:
    datasets = import_extra("sklearn.datasets", "scikit-learn", "The demo")
    x, digits = datasets.load_digits(return_X_y=True)
    stclu, x = torchdp.stclu, x.astype(np.float32)  # imports stay off the clock
    start = time.perf_counter()
    result = stclu(x, device=args.device, progress=shows_progress())
    seconds = time.perf_counter() - start
    print(f"scikit-learn's digits: {len(x):,} images of {x.shape[1]} pixels, in 10 classes")
    print(f"clusters found: {result.n_clusters}")
    print(f"ARI: {torchdp.scores.ari(digits, result.labels):.3f}")
    print(f"time: {seconds:.2f} s")


def _request(args: argparse.Namespace, like: Layout | None = None) -> Request:
    return Request(args.features, args.ignore, args.id, args.header, args.decimal, like)


def _summary(labels: np.ndarray) -> str:
    noise = np.count_nonzero(labels < 0)
    text = f"{len(labels):,} row(s) in {len(np.unique(labels[labels >= 0])):,} cluster(s)"
    return f"{text}, {noise:,} of them noise (-1)" if noise else text


def _draw(result: Any, x: Any, projection: str | None) -> Any:
    from matplotlib.figure import Figure  # without pyplot, which may look for a screen

    from torchdp.plot import clusters

    many = result.n_clusters > _MAX_PCA_CLUSTERS
    if many and not projection and importlib.util.find_spec("sklearn"):
        projection = "tsne"
    elif many and not projection:
        note("warning: so many clusters overlap under PCA. For t-SNE: pip install scikit-learn")
    figure = Figure(figsize=(12, 9) if many else (8, 6), layout="constrained")
    clusters(result, x, projection=projection or "pca", ax=figure.add_subplot())
    return figure
