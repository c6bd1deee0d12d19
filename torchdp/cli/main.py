"""The flags of ``torchdp``, and how a run ends. Nothing heavy is imported until they are parsed."""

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
from torchdp.cli.interrupts import on_interrupt
from torchdp.cli.source import note

METHODS = (
    *("stclu", "dpc", "ldps_means", "ldps_medoids", "gmeans", "xmeans", "dipmeans"),
    *("kmeans", "kmedoids", "dlcc", "dbca"),
)
_FILES = ".npy, .npz, .pt, .safetensors, .parquet, .csv or .tsv"


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0, or 1 after an error; bad flags exit with 2."""
    args = _parser().parse_args(argv)
    try:
        with on_interrupt(signal.SIG_DFL), warnings.catch_warnings():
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


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchdp", description="Cluster rows without knowing how many clusters.")
    parser.add_argument("--version", action="version", version=f"torchdp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        # With abbreviations allowed, each new flag could break a script.
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    cluster = command("cluster", "Label the rows of a file.")
    predict = command("predict", "Label new rows with a saved model.")
    demo = command("demo", "Cluster scikit-learn's handwritten digits.")

    predict.add_argument("model", type=Path, help="a file from --save or from result.save()")
    for each in (cluster, predict):
        _add_file_flags(each)
    add = cluster.add_argument
    add("--plot", type=Path, metavar="FILE", help="draw the clusters to a .png, .svg or .pdf")
    add("--save", type=Path, metavar="FILE", help="save the model, for predict or torchdp.load")
    add("--method", choices=METHODS, metavar="NAME", help=f"{', '.join(METHODS)}; default: stclu")
    add("--metric", metavar="NAME", help="default: euclidean; cosine suits most embeddings")
    add("--n-clusters", type=int, metavar="K", help="default: found by the method")
    add("--config", type=Path, metavar="FILE", help="a TOML file of the method's other options")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on at a terminal")
    for each in (cluster, predict, demo):
        each.add_argument("--device", metavar="NAME", help="where to compute; default: cpu")
    return parser


def _add_file_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help=_FILES)
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="the labels, as .csv or .parquet; default: stdout"
    )
    add = parser.add_argument_group("reading the file").add_argument
    add("--features", metavar="NAMES", help="the columns or the array to use, as a,b or 'dim_*'")
    add("--ignore", metavar="NAMES", help="columns to leave out")
    add("--id", metavar="NAME", help="the column or array to write beside the labels")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a CSV names its columns")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a CSV's decimal mark: . or ,")
