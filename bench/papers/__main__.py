"""Rerun the papers' experiments, and print each paper's figure beside ours.

    python -m bench.papers --data DIR [stclu ldps/a_sets path/to/file.toml ...]

A name is a folder or file under configs/, or any path. With no name, all of configs/ runs.
bench/papers/config.py describes the files.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any

from bench import harness
from bench.papers.config import Experiment, Run, find_configs
from bench.papers.run import figures


def main(argv: Sequence[str] | None = None) -> None:
    options = harness.parser(__doc__)
    options.formatter_class = argparse.RawDescriptionHelpFormatter
    options.add_argument("configs", nargs="*", help="names, folders or paths of experiments")
    options.add_argument("--only", default="", help="run only the rows whose name contains this")
    options.add_argument("--seeds", type=int, help="use at most this many seeds a row")
    args = options.parse_args(argv)
    experiments = [Experiment.read(path) for path in find_configs(args.configs)]
    print(harness.hardware(args.device), end="\n\n")
    for experiment in experiments:
        if any(args.only in run.name for run in experiment.runs):
            _report(experiment, args)


def _report(experiment: Experiment, args: argparse.Namespace) -> None:
    runs = [run for run in experiment.runs if args.only in run.name]
    columns = list(dict.fromkeys(name for run in runs for name in run.columns))
    quoted = {name for run in runs for name in run.paper}
    header = [name + (" (paper)" if name in quoted else "") for name in columns]

    def row(run: Run) -> list[str]:
        ours = figures(run, args.data, args.device, args.seeds)
        return [run.name, *(_cell(ours.get(name), run.paper.get(name)) for name in columns)]

    print(f"### {experiment.title}\n")
    harness.print_table(["run", *header], map(row, runs))
    if experiment.note:
        print(experiment.note.strip(), end="\n\n")


def _cell(ours: str | None, paper: Any) -> str:
    return (ours or "-") + ("" if paper is None else f" ({paper})")


if __name__ == "__main__":
    main()
