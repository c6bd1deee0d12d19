"""``torchdp cluster``, ``predict`` and ``demo``."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import torchdp
from torchdp.cli.model import load_model, save_model
from torchdp.cli.outputs import check_outputs, write_labels, write_together
from torchdp.cli.readers import read_source
from torchdp.cli.settings import read_settings, shows_progress
from torchdp.cli.source import Layout, Request, listed, note
from torchdp.core.inputs import to_host
from torchdp.core.options import import_extra


def cluster(args: argparse.Namespace) -> None:
    outputs = {"--out": args.out, "--plot": args.plot, "--save": args.save}
    check_outputs(outputs, [args.file, args.config])
    method, options = read_settings(args)
    if args.plot:
        import_extra("matplotlib", "matplotlib", "--plot")
    source = read_source(args.file, _request(args))

    start = time.perf_counter()
    result = method(source.x, **options)
    labels = to_host(result.labels)
    seconds = time.perf_counter() - start

    writers: dict[Path, Callable[[Path], None]] = {
        args.out: lambda path: write_labels(path, source, labels),
        args.plot: lambda path: _draw(path, result, source.x),
        args.save: lambda path: save_model(path, result, source.layout),
    }
    write_together({path: write for path, write in writers.items() if path})
    if args.out is None:
        write_labels(None, source, labels)
    note(f"{method.__name__}: {_summary(labels)}, {seconds:.2f} s")
    note(f"sizes: {listed(to_host(result.sizes).tolist())}")


def predict(args: argparse.Namespace) -> None:
    check_outputs({"--out": args.out}, [args.file, args.model])
    result, layout = load_model(args.model, args.device)
    source = read_source(args.file, _request(args, layout))
    if not (source.layout.vectors or (layout and layout.features) or args.features):
        raise ValueError(
            f"{args.model} was fitted on an array, so it knows no column's name. List the "
            "columns in the array's order with --features, or pass --features '*' for all."
        )
    labels = to_host(result.predict(source.x))
    if args.out is None:
        write_labels(None, source, labels)
    else:
        write_together({args.out: lambda path: write_labels(path, source, labels)})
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


def _draw(path: Path, result: Any, x: Any) -> None:
    from matplotlib.figure import Figure  # without pyplot, which may look for a screen

    from torchdp.plot import clusters

    figure = Figure(figsize=(8, 6), layout="constrained")
    clusters(result, x, ax=figure.add_subplot())
    figure.savefig(path, dpi=150)
