"""The entry point: from flags to an exit status. Nothing heavy is imported until they parse."""

from __future__ import annotations

import argparse
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from torchdp import __version__
from torchdp.cli import METHODS
from torchdp.cli.outputs import on_stop
from torchdp.cli.source import note

_FILES = (
    "files or a folder: .npy, .npz, .pt, .safetensors, .parquet, .arrow, .jsonl, .csv, .vec, ..."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0, or 1 after an error; bad flags exit with 2."""
    args = _parser().parse_args(argv)
    try:
        with on_stop(signal.SIG_DFL), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
            from torchdp.cli import commands

            getattr(commands, args.command)(args)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:  # the reader has had enough, as `head` does; spare it the last flush
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        note(f"torchdp: error: {_describe(error)}")
        return 1
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, (ValueError, ImportError)):
        return str(error)
    return f"{type(error).__name__}: {error} (python -X dev -m torchdp shows the traceback)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        note(f"torchdp: error: {message}. See {self.prog} --help.")
        raise SystemExit(2)


def _separator(text: str) -> str:
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, 'tab' or 'space'")
    return separator


def _parser() -> argparse.ArgumentParser:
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
        add(
            "--separator",
            type=_separator,
            metavar="CHAR",
            help="what parts a CSV's columns, or tab",
        )
        add("--decimal", choices=(".", ","), metavar="MARK", help="a CSV's decimal mark: . or ,")
    add = cluster.add_argument
    add("--plot", type=Path, metavar="FILE", help="draw the clusters to a .png, .svg or .pdf")
    add("--projection", choices=("layout", "pca", "tsne"), help="of the plot; layout needs stclu")
    add("--report", type=Path, metavar="FILE", help="write an .html page to explore (stclu)")
    add("--text", metavar="NAME", help="the column of texts, which name the report's clusters")
    add(
        "--known", metavar="NAME", help="the column of some rows' classes, empty if unknown (stclu)"
    )
    add("--save", type=Path, metavar="FILE", help="save the model, for predict or torchdp.load")
    add("--scores", action="store_true", help="also write strength and outlier_score (stclu)")
    add("--standardize", action="store_true", help="scale each column to mean 0 and variance 1")
    add("--method", choices=METHODS, metavar="NAME", help=f"{', '.join(METHODS)}; default: stclu")
    add(
        "--metric",
        metavar="NAME",
        help="default: euclidean; for embeddings cosine, or packed_hamming",
    )
    add("--n-clusters", type=int, metavar="K", help="default: found by the method")
    add("--config", type=Path, metavar="FILE", help="a TOML file of the method's other options")
    add("--progress", action=on_off, help="default: on at a terminal")
    return parser
