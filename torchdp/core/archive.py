"""The saved format: a tree of plain values as an uncompressed zip of one JSON file and .npy arrays.

A tree is None, a bool, int, float or str, an array, a tensor, or a tuple or `Node` of trees.
Reading one parses JSON and array headers and copies bytes. Nothing in a file is ever executed.
"""

from __future__ import annotations

import io
import json
import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from tokenize import TokenError
from typing import IO, Any, TypeAlias

import numpy as np
import torch
from numpy.lib import format as npy
from torch import Tensor

from torchdp.core.atomic import replacing
from torchdp.core.parts import Concat

#: Raise it whenever a record gains, loses or changes a field; add a migration and tests/saved.
VERSION = 5

File: TypeAlias = "str | os.PathLike[str] | IO[bytes]"
_Array: TypeAlias = Tensor | np.ndarray | Concat  # the last is read back as one tensor

_FORMAT = "torchdp"
_HEADER = "torchdp.json"
_CHUNK_BYTES = 2**24
_DAMAGE = (
    *(zipfile.BadZipFile, EOFError, OSError, RuntimeError, OverflowError),
    *(ValueError, LookupError, TypeError, SyntaxError, TokenError),
)


@dataclass(frozen=True)
class Node:
    """A record's name and its fields."""

    name: str
    fields: dict[str, Any]


def write(path: File, tree: Any) -> None:
    """Write `tree` to a file object, or to a path, which changes only once all is on disk."""
    arrays: dict[str, _Array] = {}
    header = {"format": _FORMAT, "version": VERSION, "result": _encode(tree, "result", arrays)}
    with _writing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1, allow_nan=False))
        for name, values in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                _write_array(member, values)


def read(path: File, beside: str = "") -> tuple[Any, int, bytes | None]:
    """Return the tree with its tensors on the CPU, its version, and the member named `beside`."""
    with _reading(path) as file:
        # The header's name stands at a fixed place, so a file that lost its end is still known.
        start, name = file.read(30), file.read(len(_HEADER))
        if not start:
            raise damaged(path, "it is empty")
        if not (b"PK\x03\x04".startswith(start[:4]) and _HEADER.encode().startswith(name)):
            raise ValueError(
                f"{_name(path)} is not a saved torchdp result. "
                "Pass a file that result.save() wrote."
            )
        try:
            archive = _Reader(file)
            header = archive.header()
            version = header["version"]
            if header["format"] != _FORMAT or type(version) is not int or version < 1:
                raise ValueError("its header names no version of the format")
            if version <= VERSION:
                return archive.decode(header["result"]), version, archive.member(beside)
        except _DAMAGE as error:
            raise damaged(path, f"{type(error).__name__}: {error}") from None
    raise ValueError(
        f"{_name(path)} was saved by a newer torchdp, in format version {version}; this release "
        f"reads up to version {VERSION}. Upgrade torchdp, or fit and save again with this release."
    )


def damaged(path: File, cause: str) -> ValueError:
    return ValueError(f"{_name(path)} is cut short or damaged ({cause}). Copy or save it again.")


def _name(path: File) -> str:
    if isinstance(path, (str, os.PathLike)):
        return os.fsdecode(path)
    return name if isinstance(name := getattr(path, "name", None), str) else "The file object"


def _is_path(path: Any, verb: str, mode: str) -> bool:
    """Tell a path from a binary file object that can `verb`, and refuse anything else."""
    if isinstance(path, (str, os.PathLike)) and os.fspath(path):
        return True
    able = hasattr(path, verb) and not isinstance(path, io.TextIOBase)
    if able and isinstance(path, io.IOBase):
        able = not path.closed and (path.readable() if verb == "read" else path.writable())
    if not able:
        raise ValueError(
            f"path={path!r} is not valid. Pass a file's name, a pathlib.Path, or a file object "
            f"that is open in the mode {mode!r}."
        )
    return False


@contextmanager
def _writing(path: Any) -> Iterator[Any]:
    if _is_path(path, "write", "wb"):
        with replacing(path) as (draft,):
            yield draft
    else:
        yield _Forward(path)


class _Forward:
    """Hides a file object's `seek`, since one that appends or compresses cannot go back."""

    def __init__(self, file: IO[bytes]) -> None:
        self.write, self.flush = file.write, file.flush


@contextmanager
def _reading(path: Any) -> Iterator[IO[bytes]]:
    if _is_path(path, "read", "rb"):
        with open(path, "rb") as file:
            yield file
    elif data := path.read():  # a zip is read from its end, which a stream does not allow
        yield io.BytesIO(data)
    else:
        raise ValueError(
            f"{_name(path)} is empty, or stands at its end. After save(), call its seek(0) first."
        )


def _encode(value: Any, place: str, arrays: dict[str, _Array]) -> Any:
    """Return `value` as JSON data. Its arrays go to `arrays`, named after their `place`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, tuple):
        return [_encode(each, f"{place}.{i}", arrays) for i, each in enumerate(value)]
    if isinstance(value, Node):
        fields = {k: _encode(v, f"{place}.{k}", arrays) for k, v in value.fields.items()}
        return {"record": value.name, "fields": fields}
    if isinstance(value, (Tensor, Concat)):
        form = "bfloat16" if value.dtype == torch.bfloat16 else "tensor"
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        form = "numpy"
    else:
        raise TypeError(f"{place} holds a {type(value).__name__}, which cannot be saved.")
    arrays[f"{place}.npy"] = value
    return {"array": f"{place}.npy", "form": form}


def _write_array(member: IO[bytes], values: _Array) -> None:
    """Write a .npy file piece by piece, so that rows on a device or in parts are never joined."""
    rows = values if isinstance(values, Concat) or values.ndim else values[None]
    descr = _plain(rows[:0]).dtype.str
    shape = tuple(values.shape)
    npy.write_array_header_1_0(member, {"descr": descr, "fortran_order": False, "shape": shape})
    step = max(1, _CHUNK_BYTES // max(1, math.prod(shape[1:]) * values.itemsize))
    for start in range(0, len(rows), step):
        member.write(_plain(rows[start : start + step]).tobytes())


def _plain(values: Tensor | np.ndarray) -> np.ndarray:
    """Return little-endian host values. NumPy has no bfloat16, so its bits go as int16."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().resolve_neg()
        values = (values.view(torch.int16) if values.dtype == torch.bfloat16 else values).numpy()
    return values.astype(values.dtype.newbyteorder("<"), copy=False)


class _Reader:
    """An open file. No size that it states is believed beyond the file's own length."""

    def __init__(self, file: IO[bytes]) -> None:
        self._left = file.seek(0, os.SEEK_END)
        try:
            self._archive = zipfile.ZipFile(file)
        except zipfile.BadZipFile:
            raise EOFError("the table of contents at its end is missing") from None

    def header(self) -> Any:
        with self._open(_HEADER) as member:
            return json.load(member)

    def member(self, name: str) -> bytes | None:
        if name not in self._archive.namelist():
            return None
        with self._open(name) as member:
            return member.read()

    def decode(self, data: Any) -> Any:
        match data:
            case list():
                return tuple(map(self.decode, data))
            case {"record": str(name), "fields": dict(fields)}:
                return Node(name, {key: self.decode(value) for key, value in fields.items()})
            case {"float": str(text)}:
                return float(text)
            case {"array": str(name), "form": "numpy"}:
                return self._array(name)
            case {"array": str(name), "form": "tensor"}:
                return torch.from_numpy(self._array(name))
            case {"array": str(name), "form": "bfloat16"}:
                return torch.from_numpy(self._array(name)).view(torch.bfloat16)
            case dict():
                raise ValueError(f"its header has an unknown entry with the keys {list(data)}")
        return data

    def _open(self, name: str) -> IO[bytes]:
        info = self._archive.getinfo(name)
        self._left -= info.file_size
        if info.compress_type != zipfile.ZIP_STORED or self._left < 0:
            raise ValueError(f"{name} is compressed, or longer than the file")
        return self._archive.open(info)

    def _array(self, name: str) -> np.ndarray:
        with self._open(name) as member:
            npy.read_magic(member)
            shape, fortran_order, dtype = npy.read_array_header_1_0(member)
            nbytes = self._archive.getinfo(name).file_size - member.tell()
            if dtype.kind not in "biuf" or fortran_order:
                raise ValueError(f"{name} is no plain array of numbers")
            if math.prod(shape) * dtype.itemsize != nbytes:
                raise ValueError(f"{name} has not the length that its shape needs")
            values = np.empty(shape, dtype)
            flat = values.reshape(-1).view(np.uint8)
            for start in range(0, nbytes, _CHUNK_BYTES):  # zipfile checks the CRC at the end
                part = flat[start : start + _CHUNK_BYTES]
                part[:] = np.frombuffer(member.read(len(part)), np.uint8).reshape(part.shape)
        return values.astype(dtype.newbyteorder("="), copy=False)
