"""Where the data of a text table start, and whether a header names the columns."""

from __future__ import annotations

import re
import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchdp.cli.numerals import is_missing, is_number, is_text, is_vector, mostly_numbers
from torchdp.cli.source import is_id_name

_SAY_WHICH = "Pass --header if it names the columns, or --no-header if it does not."


class Row(NamedTuple):
    line: int
    number: int  # counts empty rows, but not blank lines
    cells: list[str]

    @property
    def extent(self) -> int:
        """The number of cells, less the empty ones at the end."""
        return max(place + 1 for place, cell in enumerate(self.cells) if cell.strip())

    def at(self, places: Iterable[int]) -> list[str]:
        return [self.cells[place].strip() if place < len(self.cells) else "" for place in places]


def body_of(head: Sequence[Row]) -> Sequence[Row]:
    """Rows that show what the data look like: the later half, which is past any title."""
    return head[len(head) // 2 :]


def find_start(
    head: list[Row], header: bool | None, separator: str
) -> tuple[int, list[str] | None]:
    """Return the place in `head` of the first row of data, and the header if there is one."""

    def is_comment(row: Row) -> bool:  # as np.savetxt writes; but "#" may also name a counter
        extent = statistics.mode(each.extent for each in body_of(head))
        named = row.extent == extent and (separator != " " or head[-1].cells[0].isdigit())
        return separator.join(row.cells).startswith("# ") and not named

    skip = next((place for place, row in enumerate(head) if not is_comment(row)), 0)
    if skip and header is not False and head[skip - 1].line + 1 == head[skip].line:
        names = re.findall(r"[^,;\s]+", " ".join(head[skip - 1].cells)[1:])
        if len(names) == head[skip].extent and any(map(is_number, head[skip].cells)):
            return skip, names
    start, found = _find_header(head[skip:], header, separator)
    return skip + start, found


def _find_header(
    head: list[Row], header: bool | None, separator: str
) -> tuple[int, list[str] | None]:
    body = body_of(head)
    extent = statistics.mode(row.extent for row in body) if body else 0
    columns = list(zip(*(row.at(range(extent)) for row in body)))
    numeric = [place for place, cells in enumerate(columns) if mostly_numbers(cells)]
    if not numeric:
        raise ValueError("It has no rows of numbers. Embed or encode text as numbers first.")
    used = [place for place, cells in enumerate(columns) if any(cells)]

    def is_full(row: Row) -> bool:  # an index column may lack its name
        return row.extent > numeric[-1] and row.at(used).count("") <= 1

    def is_words(row: Row) -> bool:
        cells = [cell for cell in row.at(numeric) if not is_missing(cell)]
        return bool(cells) and all(map(is_text, cells))

    first = next((place for place, row in enumerate(head) if is_full(row)), 0)
    if header is None and (is_words(head[first]) or _is_header(head[first], body, numeric)):
        header = True
    if header:
        if first + 1 < len(head) and is_words(head[first + 1]):
            raise ValueError(
                f"Lines {head[first].line} and {head[first + 1].line} both look like a header, "
                "as with a row of units or of group names. Delete one."
            )
        return first + 1, head[first].at(range(max(extent, head[first].extent)))

    start = next(
        place
        for place, row in enumerate(head)
        if any(is_number(cell) or is_vector(cell) for cell in row.at(range(extent))) or is_full(row)
    )
    if header is None and start and head[start - 1].line + 1 == head[start].line:
        above = head[start - 1]
        if separator != "," and above.extent == extent - 1 > 1:  # R names no column of row names
            return start, ["", *above.at(range(extent - 1))]
        raise ValueError(
            f"Line {above.line} has {above.extent} name(s), but the rows below have {extent} "
            "cells. Name every column, put numbers with a comma in quotes, or pass --no-header "
            "to skip the line."
        )
    return start, None


def _is_header(row: Row, body: Sequence[Row], numeric: list[int]) -> bool:
    """Decide on a first row that has numbers, which may be names such as 0, 1, 2 or years."""
    cells = row.at(numeric)
    others = [other.at(numeric) for other in body if other is not row]
    names = [cell for cell in cells if is_number(cell)]
    if not names or not others:
        return False
    whole = all(cell.isdigit() for cell in names)
    steps = np.diff([int(cell) for cell in names]) if whole else np.zeros(1)
    rising = bool((steps > 0).all())
    counts = rising and names[0] == "0" and bool((steps == 1).all())  # as pandas names columns
    fractions = not any(all(c.isdigit() for c in other[-len(names) :]) for other in others)
    first_cell = row.cells[0].strip()
    unnamed_index = not first_cell and all(other.cells[0].strip() for other in body)
    if (rising and (unnamed_index or is_id_name(first_cell))) or (counts and not first_cell):
        return True
    if counts and fractions and len(names) > 2:
        return True
    even = len(names) > 2 and len(set(steps)) == 1 and steps[0] > 0
    doubtful = even or (rising and fractions and (counts or len(names) > 1))
    if doubtful or unnamed_index or any(map(is_text, cells)):
        shown = ", ".join(row.cells[:4])[:60]
        raise ValueError(f"Line {row.line} ({shown}) may be a header or data. {_SAY_WHICH}")
    return False
