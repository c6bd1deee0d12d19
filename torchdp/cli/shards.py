"""Several files, or a folder of them, as one input."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdp.cli.readers import READERS, read_source
from torchdp.cli.source import Request, Source, listed, note, suffix_of
from torchdp.core.concat import concat

_MAX_MAPPED = 200  # each memory map holds a file open, and macOS allows 256
_NOT_DATA = (".", "_", "cache-")  # hidden files, and those that Spark and Hugging Face add


def list_files(paths: Sequence[Path]) -> list[Path]:
    """Return `paths` with each folder replaced by its data files, part-2 before part-10."""
    files = []
    for path in paths:
        found = [path]
        if path.is_dir():
            found = [each for each in path.iterdir() if not each.name.startswith(_NOT_DATA)]
            found = sorted((each for each in found if suffix_of(each) in READERS), key=_padded)
        if not found:
            raise ValueError(f"The folder {path} holds no file of a known kind. Name the files.")
        files += found
    if other := [each for each in files if suffix_of(each) != suffix_of(files[0])]:
        raise ValueError(f"{files[0]} and {other[0]} differ in kind. Name files of one kind.")
    return files


def read_files(files: Sequence[Path], request: Request) -> Source:
    """Read the files in order, with the first one's features and id. Several give a `Concat`."""
    request = replace(request, mmap=1 < len(files) <= _MAX_MAPPED)
    first = read_source(files[0], request)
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

    request = replace(request, features=None, ignore=None, id=layout.id)
    request = replace(request, like=layout, origin=f"{files[0]} has")
    parts = [first, *(read_source(path, request) for path in files[1:])]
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
    return replace(first, x=concat(part.x for part in parts), ids=ids, rows=rows)


def _padded(path: Path) -> str:
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), path.name)
