"""How numbers are spelled in a text table, and how columns of them are converted."""

from __future__ import annotations

import re
from collections.abc import Sequence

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
_VECTOR = re.compile(r"\[\s*[-+]?\.?[0-9][-+0-9eE.,\s]*\]")
_MISSING = re.compile(r"(?i)|[-+]?(nan|inf|infinity)|n/?a|null|none|[-?.]|#[a-z/0]+[!?]?")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_vector(cell: str) -> bool:
    """Whether `cell` is a list of numbers, as pandas writes a column of embeddings."""
    return bool(_VECTOR.fullmatch(cell))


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
    votes, doubt = dict.fromkeys(_OTHER_MARK, 0), None
    if usual and not any(_holds(column, _OTHER_MARK[usual]) for column in columns):
        return usual
    for column in columns:
        fits = {mark: _fits(column, mark) for mark in votes}
        for mark, other in _OTHER_MARK.items():
            votes[mark] += int(np.count_nonzero(fits[mark] & ~fits[other]))
        if any(votes.values()):
            return max(votes, key=votes.__getitem__)
        marked = fits["."] & np.asarray(pc.match_substring_regex(column, "[.,]"))
        if doubt is None and marked.any():
            doubt = column[int(marked.argmax())].as_py()
    if doubt is not None:
        raise ValueError(
            f"The mark in {doubt!r} may set off decimals or thousands, and no other value tells. "
            "Pass --decimal . or --decimal ,"
        )
    return "."


def to_floats(column: pa.ChunkedArray, mark: str) -> np.ndarray:
    """Convert text to float64, with NaN for each cell that is not a number."""
    if mark == ".":
        try:
            return pc.cast(column, pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            pass  # some cell needs the slower way below
    plain = pc.replace_substring_regex(column, f"[{_OTHER_MARK[mark]}{_GAPS}]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, mark, "."), _MINUS, "-")
    return pc.cast(pc.if_else(_fits(column, mark), plain, "nan"), pa.float64()).to_numpy()


def to_lists(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Split cells such as ``[0.1, 0.2]`` or ``[0.1 0.2]`` into lists of text."""
    inner = pc.replace_substring(pc.utf8_trim(column, "[] \r\n"), ",", " ")
    return pc.ascii_split_whitespace(inner)


def _fits(column: pa.ChunkedArray, mark: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(column, f"^{_SPELLINGS[mark]}$").fill_null(False))


def _holds(column: pa.ChunkedArray, text: str) -> bool:
    return bool(pc.any(pc.match_substring(column, text)).as_py())
