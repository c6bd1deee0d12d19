"""The files that a command writes: checked before the work, and put in place together after it."""

from __future__ import annotations

import csv
import io
import os
import re
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchdp.cli.signals import on_stop
from torchdp.cli.source import Source
from torchdp.core.atomic import replacing
from torchdp.core.options import import_extra

Columns = dict[str, Any]

_SUFFIXES = {"--out": (".csv", ".parquet"), "--plot": (".png", ".svg", ".pdf")}
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]+)?")


def check_outputs(outputs: Mapping[str, Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse a path, given under its flag, that cannot be written or is already in use."""
    taken = {path: "is an input" for path in inputs if path}
    for flag, path in outputs.items():
        if path is None:
            continue
        for other, use in taken.items():
            if _same_file(path, other):
                raise ValueError(f"{flag} {path} {use} of this run. Choose another name.")
        taken[path] = f"is the {flag} file"
        if path.exists() and not path.is_file():
            raise ValueError(f"{flag} {path} is a folder or a device. Name a file.")
        if flag in _SUFFIXES and path.suffix.lower() not in _SUFFIXES[flag]:
            raise ValueError(f"{flag} {path} must end in {' or '.join(_SUFFIXES[flag])}.")
        if path.exists() and not os.access(path, os.W_OK):
            raise ValueError(f"{flag} {path} is read-only. Choose another name.")
        try:
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
        except OSError as error:
            raise ValueError(
                f"{flag} {path} cannot be written in {path.resolve().parent}: {error.strerror}."
            ) from None
        if flag == "--out" and _is_parquet(path):
            import_extra("pyarrow.parquet", "pyarrow", "Writing Parquet")


def write_together(writers: Mapping[Path | None, Callable[[Path], None]]) -> None:
    """Have the writer of each path fill a temporary file; replace no file until all are whole."""
    paths = [path for path in writers if path]
    with on_stop(lambda number, _: sys.exit(128 + number)), replacing(*paths) as drafts:
        for path, draft in zip(paths, drafts):
            writers[path](draft)


def label_columns(source: Source, labels: np.ndarray, **scores: np.ndarray) -> Columns:
    """Return the output: each row's id, or else its number, then its label and `scores`."""
    columns = {"label": labels, **scores}
    name = "id" if source.layout.id in columns else source.layout.id or "row"
    return {name: source.ids or source.rows or range(len(labels)), **columns}


def write_columns(path: Path, columns: Columns, out: Path) -> None:
    """Write to `path` in the format that the suffix of `out` names."""
    if not _is_parquet(out):
        with path.open("w", encoding="utf-8", newline="") as stream:
            return _write_csv(stream, columns)
    import pyarrow as pa
    import pyarrow.parquet as pq

    name, ids = next(iter(columns.items()))
    for kind in (None, pa.uint64()):  # Arrow takes integers for int64, which hashes overflow
        with suppress(pa.ArrowException, OverflowError, TypeError):
            return pq.write_table(pa.table(columns | {name: pa.array(ids, kind)}), path)
    pq.write_table(pa.table(columns | {name: list(map(str, ids))}), path)  # ids of mixed types


def print_columns(columns: Columns) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    _write_csv(sys.stdout, columns)
    sys.stdout.flush()


def _write_csv(stream: IO[str], columns: Columns) -> None:
    (name, ids), *others = columns.items()
    cells = [_cell(name), *map(_cell, ids)]
    # Many spreadsheets split at semicolons or tabs too, and a formula could begin after one.
    splits = any(re.search("[;\t\r]", cell) for cell in cells)
    quoting = csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
    writer = csv.writer(stream, lineterminator="\n", quoting=quoting)  # type: ignore[arg-type]
    writer.writerows(zip(cells, *([title, *values] for title, values in others), strict=True))


def _cell(value: Any) -> str:
    """Spell an id, after an apostrophe if a spreadsheet would take it for a formula."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    text = "" if value is None else str(value)
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE.fullmatch(text) else text


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"


def _same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()
