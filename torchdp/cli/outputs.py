"""The files that a command writes: checked before the work, and put in place together after it."""

from __future__ import annotations

import csv
import io
import os
import re
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchdp.cli.interrupts import on_interrupt
from torchdp.cli.source import Source
from torchdp.core.options import import_extra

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


def write_together(writers: Mapping[Path, Callable[[Path], None]]) -> None:
    """Have each writer fill a draft, and replace no file until every draft is whole."""
    with on_interrupt(signal.default_int_handler), ExitStack() as stack:
        drafts = {}
        for path, write in writers.items():
            target = path.resolve()  # a link stays a link
            folder = tempfile.TemporaryDirectory(prefix=".torchdp-", dir=target.parent)
            drafts[target] = draft = Path(stack.enter_context(folder), path.name)
            write(draft)
            with draft.open("r+b") as stream:
                os.fsync(stream.fileno())
            with suppress(OSError):  # no earlier file, or a file system without modes
                shutil.copymode(target, draft)
        for target, draft in drafts.items():
            os.replace(draft, target)


def write_labels(path: Path | None, source: Source, labels: np.ndarray) -> None:
    """Write each row's id, or else its number, and its label. No `path` means standard output."""
    name = source.layout.id or "row"
    name = "id" if name == "label" else name
    ids = range(len(labels)) if source.ids is None else source.ids
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        _write_csv(sys.stdout, name, ids, labels)
        sys.stdout.flush()
    elif _is_parquet(path):
        import pyarrow.parquet

        pyarrow.parquet.write_table(pyarrow.table({name: list(ids), "label": labels}), path)
    else:
        with path.open("w", encoding="utf-8", newline="") as stream:
            _write_csv(stream, name, ids, labels)


def _write_csv(stream: IO[str], name: str, ids: Sequence[Any], labels: np.ndarray) -> None:
    cells = [_cell(name), *map(_cell, ids)]
    # Many spreadsheets split at semicolons or tabs too, and a formula could begin after one.
    splits = any(re.search("[;\t\r]", cell) for cell in cells)
    quoting = csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
    writer = csv.writer(stream, lineterminator="\n", quoting=quoting)  # type: ignore[arg-type]
    writer.writerows(zip(cells, ["label", *labels.tolist()], strict=True))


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
