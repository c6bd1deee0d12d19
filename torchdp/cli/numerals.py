"""How numbers and vectors are spelled in text, and how columns of them are converted."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_GAPS = " \u00a0\u202f'\u2019"  # between thousands, whatever the decimal mark
_MINUS = "\u2212"
_OTHER_MARK = {".": ",", ",": "."}
_DECOR = f"[-+{_MINUS}()%$€£¥ ]*"


def _spelling(mark: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(?:[{_OTHER_MARK[mark]}{_GAPS}][0-9]{{3}})+"
    digits = f"(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    return f"[-+{_MINUS}]?{digits}(?:[eE][-+{_MINUS}]?[0-9]+)?"


# These patterns suit both Python's engine and Arrow's.
_SPELLINGS = {mark: _spelling(mark) for mark in _OTHER_MARK}
_EITHER = "(?:" + "|".join(_SPELLINGS.values()) + ")"
_NUMBER = re.compile(_EITHER)
_DECORATED = re.compile(_DECOR + _EITHER + _DECOR)
_MISSING = re.compile(r"(?i)|[-+]?(nan|inf|infinity)|n/?a|null|none|[-?.]|#[a-z/0]+[!?]?")
# What Python prints around a vector's values: "np.float32(", and ", dtype=float32" or the like.
_CALL = r"\b(?:np\.\w+|numpy\.\w+|tensor|array)\("
_WRAPPING = rf"{_CALL}|\b[a-z_]+=(?:\([^)]*\)|[^,)]*)"
_BRACKETED = re.compile(rf"(?:{_CALL}|[\[({{])")
_VALUES = re.compile(r"(?:[-+0-9eE.,\s\[\](){}]|nan|NaN|inf|Infinity|None|null)+")
_BARE = re.compile(r"(?=.*\.)(?:-?[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?(?:[, ]+|$)){4,}")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_vector(cell: str, bare: bool = True) -> bool:
    """Whether `cell` is a printed list, tuple, array or tensor, or if `bare` four plain numbers."""
    if not _BRACKETED.match(cell):
        return bare and bool(_BARE.fullmatch(cell)) and not is_number(cell)
    values = re.sub(_WRAPPING, "(", cell) if "(" in cell else cell
    numeric = _VALUES.fullmatch(values) and re.search("[0-9]", values)
    # (12) is an accountant's minus, and (555) 123-4567 a telephone number.
    return bool(numeric) and cell[-1] in "])}" and (cell[0] != "(" or "," in cell)


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_text(cell: str) -> bool:
    """Whether `cell` is neither missing nor meant as a number, as ``(12)`` and ``5%`` are."""
    return not (_DECORATED.fullmatch(cell) or is_vector(cell) or is_missing(cell))


def mostly_numbers(cells: Sequence[str]) -> bool:
    """Whether at least half of the cells that hold anything are meant as numbers."""
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(present) and 2 * sum(map(is_text, present)) <= len(present)


def decimal_mark(columns: Sequence[pa.ChunkedArray], usual: str | None) -> str:
    """Return the mark that more of the cells need. `usual` settles a cell such as ``1.234``."""
    if usual and not any(pc.any(pc.match_substring(each, ",")).as_py() for each in columns):
        return usual
    doubts = []
    for column in columns:
        point, comma = _fits(column, "."), _fits(column, ",")
        if (point != comma).any():
            return "." if point.sum() >= comma.sum() else ","
        marked = pc.filter(column, pc.and_(point, pc.match_substring_regex(column, "[.,]")))
        doubts += marked[:1].to_pylist()
    if doubts:
        raise ValueError(
            f"The mark in {doubts[0]!r} may set off decimals or thousands, and no other value "
            "tells. Pass --decimal . or --decimal ,"
        )
    return "."


def to_floats(column: pa.ChunkedArray, mark: str) -> np.ndarray:
    """Convert text to float64, with NaN for each cell that is not a number."""
    if mark == ".":
        with suppress(pa.ArrowInvalid):  # some cell needs the slower way below
            return pc.cast(column, pa.float64()).to_numpy()
    plain = pc.replace_substring_regex(column, f"[{_OTHER_MARK[mark]}{_GAPS}]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, mark, "."), _MINUS, "-")
    return pc.cast(pc.if_else(_fits(column, mark), plain, "nan"), pa.float64()).to_numpy()


def to_lists(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Split printed vectors into lists of text. An empty one gives null."""
    if pc.any(pc.match_substring(column, "(")).as_py():
        column = pc.replace_substring_regex(column, _WRAPPING, "")
    for each in ",[](){}":  # several times as fast as one pattern
        column = pc.replace_substring(column, each, " ")
    column = pc.ascii_trim_whitespace(column)
    return pc.ascii_split_whitespace(pc.if_else(pc.equal(column, ""), None, column))


def _fits(column: pa.ChunkedArray, mark: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(column, f"^{_SPELLINGS[mark]}$").fill_null(False))
