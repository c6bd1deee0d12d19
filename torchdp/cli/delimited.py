"""CSV and TSV as people save them: find the encoding, the separator and the header."""

from __future__ import annotations

import codecs
import csv
import itertools
import statistics
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdp.cli.numerals import is_missing, is_number, is_text, is_vector, mostly_numbers
from torchdp.cli.source import Request, is_id_name, note
from torchdp.cli.table import Table

_SEPARATORS = "\t;|, "  # the first wins a tie
_NO_SEPARATOR = "\x1f"
_HEAD_ROWS = 60
_BATCH_CELLS = 2**20
_LONGEST_CELL = 2**30
_SAY_WHICH = "Pass --header if it names the columns, or --no-header if it does not."


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """The number of cells, less the empty ones at the end."""
        return max(place + 1 for place, cell in enumerate(self.cells) if cell.strip())

    def at(self, places: Iterable[int]) -> list[str]:
        return [self.cells[place].strip() if place < len(self.cells) else "" for place in places]


def read_table(path: Path, request: Request) -> Table:
    """Read every row of a table as text. Lines that are skipped are reported."""
    csv.field_size_limit(_LONGEST_CELL)
    with path.open("rb") as stream:
        wide = stream.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    with suppress(UnicodeDecodeError):
        return _read(path, "utf-16" if wide else "utf-8-sig", request)
    with suppress(UnicodeDecodeError):
        table = _read(path, "cp1252", request)  # what Excel calls "CSV" on Western Windows
        note("warning: the file is not UTF-8, so its text was read as Windows-1252")
        return table
    raise ValueError("Its encoding is not known. Save it as UTF-8.")


def _read(path: Path, encoding: str, request: Request) -> Table:
    separators = _SEPARATORS + (_NO_SEPARATOR if request.decimal == "," else "")
    separator = max(separators, key=lambda each: _merit(path, encoding, each))
    with closing(_rows(path, encoding, separator)) as rows:
        head = list(itertools.islice(rows, _HEAD_ROWS))
        start, names = _find_start(head, request.header, separator)
        width = len(names) if names else statistics.mode(len(row.cells) for row in _body(head))
        lines, columns = _gather(itertools.chain(head[start:], rows), width)
    if titles := head[: start - bool(names)]:
        note(f"skipped: {len(titles)} line(s) above the table, from {titles[0].cells[0][:40]!r}")
    if names is None:
        note("no header: the columns are called column1, column2, ...")
    usual = "." if separator in ", " else None
    return Table.of_text(names, columns, lines, usual)


def _rows(path: Path, encoding: str, separator: str) -> Generator[_Row, None, None]:
    """Yield the rows that are not blank."""
    with path.open(encoding=encoding, newline="") as stream:
        text = (line.replace("\0", "") for line in stream)
        reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
        line = 1
        try:
            for cells in reader:
                if any(map(str.strip, cells)):
                    yield _Row(line, cells)
                line = reader.line_num + 1
        except csv.Error as error:
            raise _QuoteError(
                f"Line {line} has a stray or unclosed quote ({error}). "
                "Put the whole cell in quotes, and double those inside it."
            ) from None


class _QuoteError(ValueError):
    pass


def _body(head: Sequence[_Row]) -> Sequence[_Row]:
    """Rows that show what the data look like: the later half, which is past any title."""
    return head[len(head) // 2 :]


def _merit(path: Path, encoding: str, separator: str) -> tuple[float, bool]:
    """How many characters a row has in numbers, if this separator splits it."""
    head: list[_Row] = []
    with closing(_rows(path, encoding, separator)) as rows, suppress(_QuoteError):
        head.extend(itertools.islice(rows, _HEAD_ROWS))
    body = [row for row in _body(head) if len(row.cells) > 1 or separator in "," + _NO_SEPARATOR]
    cells = [cell.strip() for row in body for cell in row.cells]
    if separator == " " and not set(cells).isdisjoint(_SEPARATORS):  # spaces around another one
        return 0, False
    size = sum(len(cell) for cell in cells if is_number(cell) or is_vector(cell))
    return size / max(1, len(_body(head))), not size and separator == ","


def _find_start(
    head: list[_Row], header: bool | None, separator: str
) -> tuple[int, list[str] | None]:
    """Return the place in `head` of the first row of data, and the header if there is one."""
    body = _body(head)
    extent = statistics.mode(row.extent for row in body) if body else 0
    columns = list(zip(*(row.at(range(extent)) for row in body)))
    numeric = [place for place, cells in enumerate(columns) if mostly_numbers(cells)]
    if not numeric:
        raise ValueError("It has no rows of numbers. Embed or encode text as numbers first.")
    used = [place for place, cells in enumerate(columns) if any(cells)]

    def is_full(row: _Row) -> bool:  # an index column may lack its name
        return row.extent > numeric[-1] and row.at(used).count("") <= 1

    def is_words(row: _Row) -> bool:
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


def _is_header(row: _Row, body: Sequence[_Row], numeric: list[int]) -> bool:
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


def _gather(rows: Iterator[_Row], width: int) -> tuple[np.ndarray, list[pa.ChunkedArray]]:
    """Move the rows into Arrow columns, a batch at a time: Python's strings are much larger."""
    lines: list[int] = []
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    while batch := list(itertools.islice(rows, _BATCH_CELLS // width + 1)):
        for row in batch:
            if len(row.cells) < width or (len(row.cells) > width and row.extent > width):
                raise ValueError(
                    f"Line {row.line} ({row.cells[0][:40]!r}) has {len(row.cells)} cell(s), but "
                    f"the table has {width} columns. Mend or delete the line."
                )
        lines += [row.line for row in batch]
        for chunk, cells in zip(chunks, zip(*(row.cells for row in batch))):
            chunk.append(pc.utf8_trim_whitespace(pa.array(cells, pa.large_string())))
    return np.array(lines), [pa.chunked_array(chunk, pa.large_string()) for chunk in chunks]
