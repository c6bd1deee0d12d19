"""From a path to rows, by the file's suffix. No reader runs code from the file."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdp.cli.source import (
    TEXT_SUFFIXES,
    Layout,
    Request,
    Source,
    decoding,
    is_id_name,
    listed,
    note,
    suffix_of,
)
from torchdp.core.options import import_extra

_NO_OBJECTS = "It is damaged, or holds Python objects, which are never loaded. Save plain arrays."


def read_source(path: Path, request: Request) -> Source:
    """Read the rows and ids of a file. Every error names it."""
    reader = READERS.get(suffix_of(path))
    try:
        if not path.is_file():
            raise ValueError("No such file.")
        if reader is None:
            raise ValueError(f"This kind of file is not known. Use one of {', '.join(READERS)}.")
        if not path.stat().st_size:
            raise ValueError("The file is empty.")
        return reader(path, request)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _numpy(path: Path, request: Request) -> Source:
    with path.open("rb") as stream, decoding("a NumPy file", _NO_OBJECTS):
        mapped = request.mmap and suffix_of(path) == ".npy"
        stored = np.load(path if mapped else stream, "r" if mapped else None, allow_pickle=False)
        if not isinstance(stored, np.ndarray):
            stored = {name: _member(stored, name) for name in stored.files}
    return _from_arrays(stored, request)


def _member(archive: Any, name: str) -> np.ndarray | None:
    try:
        return archive[name]
    except ValueError as error:  # texts are often saved as objects beside their embeddings
        if "allow_pickle" not in str(error):
            raise
        note(f"left out: {name} (Python objects; save text with dtype=str)")
        return None


def _torch(path: Path, request: Request) -> Source:
    with decoding("a file of tensors", _NO_OBJECTS):
        stored = torch.load(path, map_location="cpu", weights_only=True)
    return _from_arrays(stored, request)


def _safetensors(path: Path, request: Request) -> Source:
    module = import_extra("safetensors.torch", "safetensors", "Reading .safetensors")
    with decoding("safetensors"):
        stored = module.load_file(path)
    return _from_arrays(stored, request)


def _table(path: Path, request: Request) -> Source:
    import_extra("pyarrow", "pyarrow", "Reading a table")
    from torchdp.cli.columns import from_table
    from torchdp.cli.tables import read_table

    return from_table(read_table(path, request), request)


def _from_arrays(stored: Any, request: Request) -> Source:
    if not isinstance(stored, Mapping):
        return _from_bare_array(stored, request)
    arrays = {str(name): value for name, value in stored.items() if value is not None}
    names, chosen, id_name = request.pick(list(arrays))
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
    if id_name is None:
        return Source(x, Layout(tuple(chosen)))
    ids = arrays[id_name]
    if not _has_one_a_row(ids, x):
        raise ValueError(f"{id_name} does not hold one id for each row of {chosen[0]}.")
    ids = ids.tolist() if hasattr(ids, "tolist") else list(ids)
    return Source(x, Layout(tuple(chosen), id=id_name), ids)


def _from_bare_array(x: Any, request: Request) -> Source:
    if request.features or request.ignore or request.id:
        raise ValueError("It holds one array with no names. Drop --features, --ignore and --id.")
    if request.like and not request.like.vectors:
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


READERS: dict[str, Callable[[Path, Request], Source]] = {
    **dict.fromkeys((".npy", ".npz"), _numpy),
    **dict.fromkeys((".pt", ".pth"), _torch),
    ".safetensors": _safetensors,
    **dict.fromkeys((".parquet", ".arrow", ".feather", *TEXT_SUFFIXES), _table),
}
