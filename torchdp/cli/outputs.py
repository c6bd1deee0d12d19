"""The files that a command writes: checked before the work, and put in place together after it."""

from __future__ import annotations

import csv
import io
import os
import re
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from torchdp.cli.source import Source
from torchdp.core.atomic import replacing

_SUFFIXES = {"--out": (".csv", ".parquet"), "--plot": (".png", ".svg", ".pdf")}
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]+)?")
_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]


@contextmanager
def on_stop(handler: Any) -> Iterator[None]:
    """Use `handler` for Ctrl-C and SIGTERM in this block, unless the caller has its own.

    Python acts on a signal only between its own instructions, so one long call into torch or SciPy
    would delay it. Until there are files to clean up, ``SIG_DFL`` ends the process outright.
    """
    with ExitStack() as stack:
        for each in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(each) in (signal.SIG_DFL, signal.default_int_handler):
                stack.callback(signal.signal, each, signal.signal(each, handler))
        yield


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


def write_outputs(
    source: Source,
    columns: dict[str, Any],
    out: Path | None,
    others: Mapping[Path | None, Callable[[Path], None]],
) -> None:
    """Write each row's id, or else its number, and `columns` to `out` or standard output.

    The writers of the `others` get temporary paths too: no file is replaced until all are whole.
    """
    name = "id" if source.layout.id in columns else source.layout.id or "row"
    columns = {name: source.ids or source.rows or range(len(source.x)), **columns}
    paths = [path for path in (out, *others) if path]
    with on_stop(lambda number, _: sys.exit(128 + number)), replacing(*paths) as drafts:
        for path, draft in zip(paths, drafts):
            if path in others:
                others[path](draft)
            elif path.suffix.lower() == ".parquet":
                _write_parquet(draft, columns)
            else:
                with draft.open("w", encoding="utf-8", newline="") as stream:
                    _write_csv(stream, columns)
    if out is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        _write_csv(sys.stdout, columns)
        sys.stdout.flush()


def _write_parquet(path: Path, columns: dict[str, Any]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    name, ids = next(iter(columns.items()))
    for kind in (None, pa.uint64()):  # Arrow takes integers for int64, which hashes overflow
        with suppress(pa.ArrowException, OverflowError, TypeError):
            return pq.write_table(pa.table(columns | {name: pa.array(ids, kind)}), path)
    pq.write_table(pa.table(columns | {name: list(map(str, ids))}), path)  # ids of mixed types


def _write_csv(stream: IO[str], columns: dict[str, Any]) -> None:
    (name, ids), *others = columns.items()
    cells, texts = [_cell(name), *map(_cell, ids)], []
    if isinstance(classes := dict(others).get("class"), list):  # the other column from the file
        spelled = {each: _cell(each) for each in set(classes)}
        texts = [*spelled.values()]
        others = [*(dict(others) | {"class": [spelled[each] for each in classes]}).items()]
    # Many spreadsheets split at semicolons or tabs too, and a formula could begin after one.
    splits = any(re.search("[;\t\r]", cell) for cell in cells + texts)
    quoting = csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
    writer = csv.writer(stream, lineterminator="\n", quoting=quoting)  # type: ignore[arg-type]
    writer.writerows(zip(cells, *([title, *values] for title, values in others), strict=True))


def _cell(value: Any) -> str:
    """Spell an id, after an apostrophe if a spreadsheet would take it for a formula."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    text = "" if value is None else str(value)
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE.fullmatch(text) else text


def _same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()
