"""Files of arrays: which one holds the rows, and which the ids. No reader runs code from a file."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdp.cli.guards import decoding, require_version
from torchdp.cli.source import Layout, Request, Source, counts_rows, is_id_name, listed, note
from torchdp.core.options import import_extra

_NO_OBJECTS = "It is damaged, or holds Python objects, which are never loaded. Save plain arrays."


def read_arrays(path: Path, request: Request, mmap: bool) -> Source:
    """Read a NumPy, torch or safetensors file. With `mmap`, a .npy stays on the disk."""
    stored = _load(path, mmap)
    source = (_from_arrays if isinstance(stored, Mapping) else _from_bare_array)(stored, request)
    x, like = source.x, request.like
    if getattr(x, "ndim", 0) != 2 or x.shape[1] < 2:
        return source
    if request.follows:  # a later file's counter may start anywhere, or be missing
        has_counter = x.shape[1] == like.counted_width
    else:
        has_counter = counts_rows(x[:3, 0].tolist()) and counts_rows(x[:, 0].tolist())
        if has_counter and request.features:
            note("warning: the first column counts the rows, but --features makes it a feature")
            return source
    if not has_counter:
        return source
    layout = source.layout._replace(counted_width=x.shape[1])
    return source._replace(x=x[:, 1:], layout=layout, left_out=["the first column (a row counter)"])


def _load(path: Path, mmap: bool) -> Any:
    """Return the file's one array, or its arrays by name."""
    suffix = path.suffix.lower()
    if suffix == ".safetensors":
        module = import_extra("safetensors.torch", "safetensors", "Reading .safetensors")
        with decoding("safetensors"):
            return module.load_file(path)
    if suffix in (".pt", ".pth"):
        require_version(torch, (2, 6), "save the tensor as .npy or .safetensors")
        with decoding("a file of tensors", _NO_OBJECTS):
            return torch.load(path, map_location="cpu", weights_only=True)
    with path.open("rb") as stream, decoding("a NumPy file", _NO_OBJECTS):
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
    known = request.known_among(list(arrays))
    chosen = chosen or [
        name
        for name in names
        if getattr(arrays[name], "ndim", 0) > 1 and name not in (request.id, known)
    ]
    if len(chosen) != 1:
        raise ValueError(
            f"Expected one 2-D array, but found {len(chosen)} among: {listed(names)}. "
            "Name the one to cluster with --features."
        )
    x = arrays[chosen[0]]
    named = (name for name in names if is_id_name(name) and name != known)
    id_name = id_name or next((name for name in named if _has_one_a_row(arrays[name], x)), None)
    if known and not _has_one_a_row(arrays[known], x):
        raise ValueError(f"{known} does not hold one class for each row of {chosen[0]}.")
    ids: Any = arrays[id_name] if id_name else None
    if id_name and not _has_one_a_row(ids, x):
        raise ValueError(f"{id_name} does not hold one id for each row of {chosen[0]}.")
    shown = [name for name in names if request.report and _has_one_a_row(arrays[name], x)]
    others = {name: _as_list(arrays[name]) for name in shown}
    layout, classes = Layout(tuple(chosen), id=id_name), _as_list(arrays[known]) if known else None
    return Source(x, layout, _as_list(ids), others=others, known=classes)


def _as_list(values: Any) -> Any:
    return values.tolist() if hasattr(values, "tolist") else values


def _from_bare_array(x: Any, request: Request) -> Source:
    if request.features not in (None, "*") or request.ignore or request.id:
        raise ValueError("It holds one array with no names. Drop --features, --ignore and --id.")
    if request.known is not None:
        raise ValueError(
            "It holds one array with no names, so --known finds no classes. Save both in an .npz."
        )
    if not request.like.vectors:
        raise ValueError(
            f"The model was fitted on the columns {listed(request.like.features)}, but an array's "
            "columns have no names. Pass a table."
        )
    return Source(x, Layout())


def _has_one_a_row(ids: Any, x: Any) -> bool:
    flat = isinstance(ids, (list, tuple)) or getattr(ids, "ndim", 0) == 1
    return flat and hasattr(x, "__len__") and len(ids) == len(x)
