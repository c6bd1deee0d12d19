"""CSV and TSV as people save them: from lines to columns of text."""

from __future__ import annotations

import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdp.cli.numerals import is_missing, is_number, is_text, is_vector, mostly_numbers
from torchdp.cli.source import Request, is_id_name, listed, note
from torchdp.cli.table import Table
from torchdp.core.options import import_extra

_NUMBER = r"-?[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?"
#: Comments, quoted text and printed vectors, whose many commas part no columns.
_WITHIN_CELLS = rf"""(?m)^# .*|"[^"]*"|\[[^][]*\]|(?<=[;|\t])({_NUMBER},){{3,}}{_NUMBER}|[\\'~]"""
_NO_SEPARATOR = "\x1f"
_SAMPLE_CHARACTERS = 2**16
_HEAD_ROWS = 60
_BATCH_CELLS = 2**20
_LONGEST_CELL = 2**30
_SAY_WHICH = "Pass --header if it names the columns, or --no-header if it does not."


class Row(NamedTuple):
    line: int
    number: int  # counts empty rows, but not blank lines
    cells: list[str]

    @property
    def extent(self) -> int:
        """The number of cells, less the empty ones at the end."""
        return max(position + 1 for position, cell in enumerate(self.cells) if cell.strip())

    def at(self, positions: Iterable[int]) -> list[str]:
        return [
            self.cells[position].strip() if position < len(self.cells) else ""
            for position in positions
        ]


def _body(head: Sequence[Row]) -> Sequence[Row]:
    """Rows that show what the data look like: the later half, which is past any title."""
    return head[len(head) // 2 :]


def read_delimited(lines: list[bytes], request: Request) -> Table:
    """Read every row of a table as text. What is skipped is reported."""
    csv.field_size_limit(_LONGEST_CELL)
    separator = request.separator or _separator(lines, request.decimal)
    rows = _rows(lines, separator)
    head = list(itertools.islice(rows, _HEAD_ROWS))
    start, names = _find_start(head, request.header, separator)
    if start == len(head):
        raise ValueError("It has no rows below its header.")
    width = len(names) if names else statistics.mode(len(row.cells) for row in _body(head[start:]))
    positions, columns = _gather(itertools.chain(head[start:], rows), width)

    if titles := head[: start - bool(names)]:
        note(f"skipped: {len(titles)} line(s) above the table, from {titles[0].cells[0][:40]!r}")
    if names is None:
        note("no header: the columns are called column1, column2, ...")
    first = head[start - 1].number + 1 if names else head[start].number if titles else 0
    numbers = positions[:, 1] - first
    if empty := np.setdiff1d(np.arange(numbers[-1]), numbers).tolist():
        note(f"warning: {len(empty)} empty row(s) get no label: row {listed(empty)}")
    given = names or [""] * width
    kept = [
        position
        for position in range(width)
        if given[position] or pc.max(columns[position]).as_py()
    ]
    table = pa.table([columns[i] for i in kept], [given[i] or f"column{i + 1}" for i in kept])
    return Table(
        table,
        spelled=table.column_names,
        index=["column1"] if names and not names[0] and kept[0] == 0 else [],
        width=None if names else len(kept),
        lines=positions[:, 0],
        rows=numbers.tolist(),
        usual_mark="." if separator in (",", " ", _NO_SEPARATOR) else None,
    )


def _separator(lines: list[bytes], decimal: str | None) -> str:
    """Return the separator that CleverCSV finds. A table with none has spaces, or one column."""
    clevercsv = import_extra("clevercsv", "clevercsv", "Reading a text table")
    head = "\n".join(line.decode().strip("\r\n") for line in lines[:_HEAD_ROWS])
    hidden = _WITHIN_CELLS + "|[0-9],[0-9]" * (decimal == ",")
    sample = re.sub(hidden, "0", head)[:_SAMPLE_CHARACTERS]
    dialect = clevercsv.Detector().detect(sample, delimiters=list(",;|\t"))
    if dialect is None:
        raise ValueError("More than one separator fits it. Name the right one with --separator.")
    return dialect.delimiter or (" " if " " in sample.strip().split("\n")[-1] else _NO_SEPARATOR)


def _rows(lines: list[bytes], separator: str) -> Iterator[Row]:
    """Yield the rows that hold anything."""
    at = number = 0
    while at < len(lines):
        text = (lines[each].decode() for each in range(at, len(lines)))
        reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            cells, span = next(reader), reader.line_num
            if span > 1 and _are_rows(lines[at : at + span], separator, cells):
                raise csv.Error("it would swallow the rows below")
        except csv.Error as error:
            if separator != "\t":
                raise ValueError(
                    f"Line {at + 1} has a stray or unclosed quote ({error}). "
                    "Put the whole cell in quotes, and double those inside it."
                ) from None
            cells, span = lines[at].decode().split("\t"), 1  # TSV is often written unquoted
        if any(map(str.strip, cells)):
            yield Row(at + 1, number, cells)
        number += bool(lines[at].decode().strip()) or (separator == "\t" and len(cells) > 1)
        at += span


def _are_rows(lines: list[bytes], separator: str, cells: list[str]) -> bool:
    """Whether lines that a quote joins are rows of their own, with numbers in the same places."""
    rows = ([cell.strip() for cell in line.decode().split(separator)] for line in lines)
    joined, *parts = ([is_number(c) or is_vector(c) for c in row] for row in (cells, *rows))
    return any(joined) and joined == parts[0] and joined in parts[1:]


def _find_start(
    head: list[Row], header: bool | None, separator: str
) -> tuple[int, list[str] | None]:
    """Return the place in `head` of the first row of data, and the header if there is one."""

    def is_comment(row: Row) -> bool:  # as np.savetxt writes; but "#" may also name a counter
        extent = statistics.mode(each.extent for each in _body(head))
        named = row.extent == extent and (separator != " " or head[-1].cells[0].isdigit())
        return separator.join(row.cells).startswith("# ") and not named

    skip = next((position for position, row in enumerate(head) if not is_comment(row)), 0)
    if skip and header is not False and head[skip - 1].line + 1 == head[skip].line:
        names = re.findall(r"[^,;\s]+", " ".join(head[skip - 1].cells)[1:])
        if len(names) == head[skip].extent and any(map(is_number, head[skip].cells)):
            return skip, names
    start, found = _find_header(head[skip:], header, separator)
    return skip + start, found


def _find_header(
    head: list[Row], header: bool | None, separator: str
) -> tuple[int, list[str] | None]:
    body = _body(head)
    extent = statistics.mode(row.extent for row in body) if body else 0
    columns = list(zip(*(row.at(range(extent)) for row in body)))
    numeric = [position for position, cells in enumerate(columns) if mostly_numbers(cells)]
    if not numeric:
        raise ValueError(
            "It has no rows of numbers. Embed or encode text as numbers first. If its columns "
            "were not told apart, pass --separator."
        )
    used = [position for position, cells in enumerate(columns) if any(cells)]

    def is_full(row: Row) -> bool:  # an index column may lack its name
        return row.extent > numeric[-1] and row.at(used).count("") <= 1

    def is_words(row: Row) -> bool:
        cells = [cell for cell in row.at(numeric) if not is_missing(cell)]
        return bool(cells) and all(map(is_text, cells))

    first = next((position for position, row in enumerate(head) if is_full(row)), 0)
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
        position
        for position, row in enumerate(head)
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


def _gather(rows: Iterator[Row], width: int) -> tuple[np.ndarray, list[pa.ChunkedArray]]:
    """Return each row's line and number, and Arrow columns: Python's strings are much larger."""
    positions: list[tuple[int, int]] = []
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    while batch := list(itertools.islice(rows, _BATCH_CELLS // width + 1)):
        for row in batch:
            if len(row.cells) < width or (len(row.cells) > width and row.extent > width):
                raise ValueError(
                    f"Line {row.line} ({row.cells[0][:40]!r}) has {len(row.cells)} cell(s), but "
                    f"the table has {width} columns. Mend or delete the line, or pass --separator."
                )
        positions += [(row.line, row.number) for row in batch]
        for chunk, cells in zip(chunks, zip(*(row.cells for row in batch))):
            chunk.append(pc.utf8_trim_whitespace(pa.array(cells, pa.large_string())))
    return np.array(positions), [pa.chunked_array(chunk) for chunk in chunks]
