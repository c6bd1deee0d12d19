"""The commands and their flags. Nothing heavy is imported until they are parsed."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import NoReturn

from torchdp import __version__
from torchdp.cli.source import note

METHODS = (
    *("stclu", "dpc", "ldps_means", "ldps_medoids", "gmeans", "xmeans", "dipmeans"),
    *("kmeans", "kmedoids", "dlcc", "dbca"),
)
_FILES = "files or a folder: .npy, .npz, .pt, .safetensors, .parquet, .arrow, .jsonl, .csv or .tsv"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        note(f"torchdp: error: {message}. See {self.prog} --help.")
        raise SystemExit(2)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchdp", description="Cluster rows without knowing how many clusters.")
    parser.add_argument("--version", action="version", version=f"torchdp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    on_off = argparse.BooleanOptionalAction

    def command(name: str, text: str) -> argparse.ArgumentParser:
        # With abbreviations allowed, each new flag could break a script.
        each = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        each.add_argument("--device", metavar="NAME", help="where to compute; default: cpu")
        return each

    cluster = command("cluster", "Label the rows of a file.")
    predict = command("predict", "Label new rows with a saved model.")
    command("demo", "Cluster scikit-learn's handwritten digits.")

    predict.add_argument("model", type=Path, help="a file from --save or from result.save()")
    for each in (cluster, predict):
        add = each.add_argument
        add("files", type=Path, nargs="+", metavar="file", help=_FILES)
        add("--out", type=Path, metavar="FILE", help="labels as .csv or .parquet; default: stdout")
        add("--noise", action=on_off, help="label background rows and outliers -1 (stclu)")
        add = each.add_argument_group("reading the file").add_argument
        add("--features", metavar="NAMES", help="the columns or array to use, as a,b or 'dim_*'")
        add("--ignore", metavar="NAMES", help="columns to leave out")
        add("--id", metavar="NAME", help="the column or array to write beside the labels")
        add("--header", action=on_off, help="whether a CSV names its columns")
        add("--decimal", choices=(".", ","), metavar="MARK", help="a CSV's decimal mark: . or ,")
    add = cluster.add_argument
    add("--plot", type=Path, metavar="FILE", help="draw the clusters to a .png, .svg or .pdf")
    add("--projection", choices=("pca", "tsne"), help="of the plot; default: tsne past 20 clusters")
    add("--save", type=Path, metavar="FILE", help="save the model, for predict or torchdp.load")
    add("--scores", action="store_true", help="also write strength and outlier_score (stclu)")
    add("--standardize", action="store_true", help="scale each column to mean 0 and variance 1")
    add("--method", choices=METHODS, metavar="NAME", help=f"{', '.join(METHODS)}; default: stclu")
    add("--metric", metavar="NAME", help="default: euclidean; cosine suits most embeddings")
    add("--n-clusters", type=int, metavar="K", help="default: found by the method")
    add("--config", type=Path, metavar="FILE", help="a TOML file of the method's other options")
    add("--progress", action=on_off, help="default: on at a terminal")
    return parser
