"""From files and folders to rows, by the files' suffix. No reader runs code from a file."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdp.cli.source import Layout, Request, Source, is_id_name, listed, note
from torchdp.core.concat import concat
from torchdp.core.options import import_extra

_ARRAYS = (".npy", ".npz", ".pt", ".pth", ".safetensors")
_TEXTS = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson")
_SUFFIXES = (*_ARRAYS, ".parquet", ".arrow", ".feather", *_TEXTS)
_MAX_MAPPED = 200  # each memory map holds a file open, and macOS allows 256
_NOT_DATA = (".", "_", "cache-")  # hidden files, and those that Spark and Hugging Face add
_NO_OBJECTS = "It is damaged, or holds Python objects, which are never loaded. Save plain arrays."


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
    mmap = 1 < len(files) <= _MAX_MAPPED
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
    request = request._replace(like=layout, origin=f"{files[0]} has")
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
    return Source(concat(part.x for part in parts), layout, ids, rows)


def read_source(path: Path, request: Request, mmap: bool = False) -> Source:
    """Read the rows and ids of a file. Every error names it."""
    try:
        if not path.is_file():
            raise ValueError("No such file.")
        if _suffix(path) not in _SUFFIXES:
            raise ValueError(f"This kind of file is not known. Use one of {', '.join(_SUFFIXES)}.")
        if not path.stat().st_size:
            raise ValueError("The file is empty.")
        if _suffix(path) not in _ARRAYS:
            return _read_table(path, request)
        stored = _load_arrays(path, mmap)
        return (_from_arrays if isinstance(stored, Mapping) else _from_bare_array)(stored, request)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _load_arrays(path: Path, mmap: bool) -> Any:
    """Return the file's one array, or its arrays by name."""
    suffix = _suffix(path)
    if suffix == ".safetensors":
        module = import_extra("safetensors.torch", "safetensors", "Reading .safetensors")
        with _decoding("safetensors"):
            return module.load_file(path)
    if suffix in (".pt", ".pth"):
        with _decoding("a file of tensors", _NO_OBJECTS):
            return torch.load(path, map_location="cpu", weights_only=True)
    with path.open("rb") as stream, _decoding("a NumPy file", _NO_OBJECTS):
        mapped = mmap and suffix == ".npy"
        stored = np.load(path if mapped else stream, "r" if mapped else None, allow_pickle=False)
        if isinstance(stored, np.ndarray):
            return stored
        arrays = {}
        for name in stored.files:
            try:
                arrays[name] = stored[name]
            except ValueError as error:  # texts are often saved as objects beside their embeddings
                if "allow_pickle" not in str(error):
                    raise
                note(f"left out: {name} (Python objects; save text with dtype=str)")
        return arrays


def _from_arrays(stored: Any, request: Request) -> Source:
    arrays = {str(name): value for name, value in stored.items() if value is not None}
    names, chosen, id_name = request.pick(list(arrays), None)
    chosen = chosen or [
        name for name in names if getattr(arrays[name], "ndim", 0) > 1 and name != request.id
    ]
    if len(chosen) != 1:
        raise ValueError(
            f"Expected one 2-D array, but found {len(chosen)} among: {listed(names)}. "
            "Name the one to cluster with --features."
        )
    x = arrays[chosen[0]]
    id_name = id_name or next(
        (name for name in names if is_id_name(name) and _has_one_a_row(arrays[name], x)), None
    )
    ids: Any = arrays[id_name] if id_name else None
    if id_name and not _has_one_a_row(ids, x):
        raise ValueError(f"{id_name} does not hold one id for each row of {chosen[0]}.")
    ids = ids.tolist() if hasattr(ids, "tolist") else ids
    return Source(x, Layout(tuple(chosen), id=id_name), ids)


def _from_bare_array(x: Any, request: Request) -> Source:
    if request.features or request.ignore or request.id:
        raise ValueError("It holds one array with no names. Drop --features, --ignore and --id.")
    if not request.like.vectors:
        raise ValueError(
            f"The model was fitted on the columns {listed(request.like.features)}, but an array's "
            "columns have no names. Pass a table."
        )
    if getattr(x, "ndim", 0) == 2 and len(x) > 4 and x.shape[1] > 1:
        first = x[:, 0].tolist()
        if any(first == list(range(start, start + len(x))) for start in (0, 1)):
            note("warning: the first column counts the rows, and is clustered with the others")
    return Source(x, Layout())


def _has_one_a_row(ids: Any, x: Any) -> bool:
    flat = isinstance(ids, (list, tuple)) or getattr(ids, "ndim", 0) == 1
    return flat and hasattr(x, "__len__") and len(ids) == len(x)


def _read_table(path: Path, request: Request) -> Source:
    pa = import_extra("pyarrow", "pyarrow", "Reading a table")
    from pyarrow.parquet import ParquetFile

    from torchdp.cli.columns import from_table
    from torchdp.cli.delimited import read_delimited
    from torchdp.cli.table import Table, read_json_lines

    suffix = _suffix(path)
    if suffix in (".csv", ".tsv", ".txt"):
        return from_table(read_delimited(_read_text(path).splitlines(True), request), request)
    if suffix in _TEXTS:
        text = _read_text(path)
        with _decoding("JSON Lines", "Write one object a line, one type for each key, and no NaN."):
            stored = read_json_lines(text, request.id)
    elif suffix == ".parquet":
        with path.open("rb") as stream, _decoding("Parquet"):
            stored = ParquetFile(stream).read()
    else:
        with path.open("rb") as stream, _decoding("Arrow"):
            # Feather is Arrow's file format, and Hugging Face writes its stream format.
            ipc = pa.ipc.open_file if stream.peek(6).startswith(b"ARROW1") else pa.ipc.open_stream
            stored = ipc(stream).read_all()
    return from_table(Table.of_arrow(stored), request)


def _read_text(path: Path) -> bytes:
    """Return a text file's content in UTF-8."""
    from pyarrow import input_stream

    decoder = import_extra("charset_normalizer", "charset-normalizer", "Reading a text file")
    with path.open("rb") as stream, _decoding("gzip"):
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


@contextmanager
def _decoding(kind: str, advice: str = "") -> Iterator[None]:
    """Each library fails on a damaged file in many ways of its own; report them in one."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0].partition(". ")[0][:120] or type(error).__name__
        advice = advice or "It is damaged, or of another kind."
        raise ValueError(f"Cannot read it as {kind} ({cause}). {advice}") from None


def _suffix(path: Path) -> str:
    """Return the suffix in lower case; of a gzipped text file, the one before ``.gz``."""
    inner = Path(path.name.lower().removesuffix(".gz")).suffix
    return inner if inner in _TEXTS else path.suffix.lower()


def _padded(path: Path) -> str:
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), path.name)
