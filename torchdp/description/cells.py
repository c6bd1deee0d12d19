"""The caller's values for each row, such as texts, as plain Python objects."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping, Set, Sized
from typing import Any

_UNPRINTABLE = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")
_MISSING_TYPES = ("NoneType", "NAType", "NaTType", "MaskedConstant")


def check_length(values: Any, name: str, n: int) -> None:
    """Refuse `values` unless they are a sequence with an item for each of `n` rows."""
    unordered = isinstance(values, (str, bytes, Mapping, Set)) or hasattr(values, "columns")
    if unordered or not isinstance(values, Sized) or getattr(values, "ndim", 1) == 0:
        raise ValueError(
            f"{name} is a {type(values).__name__}. Pass a list or a column with an item a row."
        )
    if len(values) != n:
        raise ValueError(
            f"{name} has {len(values):,} items, but there are {n:,} rows. "
            "Pass one for each row, in the rows' order, with None where one is missing."
        )


def read_cells(values: Any, name: str, n: int) -> list[Any]:
    """Return a list, array, tensor or column of `n` values as a list, with None for the missing."""
    check_length(values, name, n)
    if getattr(values, "ndim", 1) != 1:
        raise ValueError(f"{name} has shape {tuple(values.shape)}. Pass one value a row, ({n},).")
    if hasattr(values, "to_pylist"):
        values = values.to_pylist()
    elif getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m"):
        values = [None if each != each else each for each in values]  # tolist() may give integers
    elif hasattr(values, "tolist"):
        values = values.tolist()
    return [None if is_missing(each) else each for each in values]


def read_texts(texts: Any, n: int) -> list[str]:
    """Return `n` strings. A missing text is empty."""
    return list(map(as_text, read_cells(texts, "texts", n)))


def as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def clipped(text: str, length: int) -> str:
    """Return at most `length` characters, of which the last shows if any were cut."""
    return text if len(text) <= length else text[: length - 1] + "…"


def one_line(text: str, length: int) -> str:
    """As `clipped`, without the line breaks and control codes that would spoil a table."""
    return clipped(_UNPRINTABLE.sub(" ", text).strip(), length).encode(errors="replace").decode()


def is_missing(value: Any) -> bool:
    if isinstance(value, numbers.Number):
        return bool(value != value)
    return type(value).__name__ in _MISSING_TYPES
