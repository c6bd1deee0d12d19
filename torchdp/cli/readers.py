"""From files and folders to rows, by the files' suffix."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchdp.cli.arrays import read_arrays
from torchdp.cli.guards import decoding, require_version
from torchdp.cli.source import Request, Source, listed, note
from torchdp.core.concat import concat
from torchdp.core.options import import_extra

if TYPE_CHECKING:
    from torchdp.cli.table import Table

_ARRAYS = (".npy", ".npz", ".pt", ".pth", ".safetensors")
_TEXTS = (".csv", ".tsv", ".txt", ".vec", ".jsonl", ".ndjson")
_SUFFIXES = (*_ARRAYS, ".parquet", ".arrow", ".feather", *_TEXTS)
_MAX_MAPPED = 200  # each memory map holds a file open, and macOS allows 256
_NOT_DATA = (".", "_", "cache-")  # hidden files, and those that Spark and Hugging Face add
_PARQUET_ROWS = 4096  # a batch of lists can hold no more than 2**31 values


def list_files(paths: Sequence[Path]) -> list[Path]:
    """Return `paths` with each folder replaced by its data files, part-2 before part-10."""
    files = []
    for path in paths:
        found = [path]
        if path.is_dir():
            found = [each for each in path.iterdir() if not each.name.startswith(_NOT_DATA)]
            found = sorted((each for each in found if _suffix(each) in _SUFFIXES), key=_padded)
        if not found:
            raise ValueError(f"The folder {path} holds no file of a known kind. Name the files.")
        files += found
    if other := [each for each in files if _suffix(each) != _suffix(files[0])]:
        raise ValueError(f"{files[0]} and {other[0]} differ in kind. Name files of one kind.")
    return files


def read_files(files: Sequence[Path], request: Request) -> Source:
    """Read the files in order, with the first one's features and id. Several give a `Concat`."""
    mmap = len(files) <= _MAX_MAPPED
    first = read_source(files[0], request, mmap)
    layout = first.layout
    for title, names in (
        ("files", files if len(files) > 1 else ()),
        ("features", layout.features),
        ("id", [layout.id] if layout.id else ()),
        ("left out", first.left_out),
    ):
        if names:
            note(f"{title}: {listed(names)}")
    if len(files) == 1:
        return first

    request = request._replace(features=None, ignore=None, id=layout.id)
    request = request._replace(like=layout, follows=True, origin=f"{files[0]} has")
    parts = [first, *(read_source(path, request, mmap) for path in files[1:])]
    rows: list[int] = []
    for path, part in zip(files, parts):
        if (shape := np.shape(part.x))[1:] != np.shape(first.x)[1:]:
            raise ValueError(
                f"{path} has shape {tuple(shape)}, but {files[0]} has "
                f"{tuple(np.shape(first.x))}. Name files of one width."
            )
        start = rows[-1] + 1 if rows else 0
        rows += [start + row for row in part.rows or range(len(part.x))]
    ids = [each for part in parts for each in part.ids or ()] if layout.id else None
    if ids and len(set(map(str, ids))) < len(ids):
        note(f"warning: the id {layout.id!r} repeats. Name another with --id, or --ignore it.")
    others = {
        name: [cell for part in parts for cell in part.others.get(name, [None] * len(part.x))]
        for name in first.others
    }
    known = first.known and [cell for part in parts for cell in part.known or ()]
    return Source(concat(part.x for part in parts), layout, ids, rows, others=others, known=known)


def read_source(path: Path, request: Request, mmap: bool = False) -> Source:
    """Read the rows and ids of a file. Every error names it."""
    try:
        if not path.is_file():
            raise ValueError("No such file.")
        if _suffix(path) not in _SUFFIXES:
            raise ValueError(f"This kind of file is not known. Use one of {', '.join(_SUFFIXES)}.")
        if not path.stat().st_size:
            raise ValueError("The file is empty.")
        if _suffix(path) in _ARRAYS:
            return read_arrays(path, request, mmap)
        import_extra("pyarrow", "pyarrow", "Reading a table")
        from torchdp.cli.columns import from_table

        table = _text_table(path, request) if _suffix(path) in _TEXTS else _binary_table(path)
        return from_table(table, request)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _text_table(path: Path, request: Request) -> Table:
    from torchdp.cli.delimited import read_delimited
    from torchdp.cli.json_lines import read_json_lines
    from torchdp.cli.words import read_words

    suffix, data = _suffix(path), _read_text(path)
    if suffix in (".jsonl", ".ndjson"):
        return read_json_lines(data)
    may_be_words = suffix == ".vec" or (
        suffix == ".txt" and not (request.header or request.separator)
    )
    words = read_words(data, declared=suffix == ".vec") if may_be_words else None
    return words or read_delimited(data.splitlines(True), request)


def _binary_table(path: Path) -> Table:
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    from torchdp.cli.table import Table

    require_version(pa, (14, 0, 1), "save the table as CSV")
    if _suffix(path) == ".parquet":
        with path.open("rb") as stream, decoding("Parquet"):
            file = ParquetFile(stream)
            stored = pa.Table.from_batches(file.iter_batches(_PARQUET_ROWS), file.schema_arrow)
    else:
        with path.open("rb") as stream, decoding("Arrow"):
            # Feather is Arrow's file format, and Hugging Face writes its stream format.
            ipc = pa.ipc.open_file if stream.peek(6).startswith(b"ARROW1") else pa.ipc.open_stream
            stored = ipc(stream).read_all()
    return Table.of_arrow(stored)


def _read_text(path: Path) -> bytes:
    """Return a text file's content in UTF-8."""
    from pyarrow import input_stream

    decoder = import_extra("charset_normalizer", "charset-normalizer", "Reading a text file")
    with path.open("rb") as stream, decoding("gzip"):
        data = input_stream(stream, "gzip" if path.suffix.lower() == ".gz" else None).read()
    # The first encoding that fits wins: if asked which text looks best, it garbles some UTF-8.
    text = decoder.from_bytes(
        data,
        cp_isolation=["utf_8", "utf_16", "cp1252"],
        steps=1,
        chunk_size=1,
        threshold=float("inf"),
        preemptive_behaviour=False,
    ).best()
    if text is None:
        raise ValueError("Its encoding is not known. Save it as UTF-8.")
    if text.encoding == "cp1252":  # what Excel calls "CSV" on Western Windows
        note("warning: the file is not UTF-8, so its text was read as Windows-1252")
    return str(text).replace("\0", "").encode()


def _suffix(path: Path) -> str:
    """Return the suffix in lower case; of a gzipped text file, the one before ``.gz``."""
    inner = Path(path.name.lower().removesuffix(".gz")).suffix
    return inner if inner in _TEXTS else path.suffix.lower()


def _padded(path: Path) -> str:
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), path.name)
