"""CSV and TSV as people save them: from lines to columns of text."""

from __future__ import annotations

import csv
import itertools
import statistics
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdp.cli.header import Row, body_of, find_start
from torchdp.cli.numerals import is_number, is_vector
from torchdp.cli.source import Request, listed, note
from torchdp.cli.table import Table

_SEPARATORS = "\t;|, "  # the first wins a tie
_NO_SEPARATOR = "\x1f"
_HEAD_ROWS = 60
_BATCH_CELLS = 2**20
_LONGEST_CELL = 2**30


def read_delimited(lines: list[bytes], request: Request) -> Table:
    """Read every row of a table as text. What is skipped is reported."""
    csv.field_size_limit(_LONGEST_CELL)
    separators = _SEPARATORS + (_NO_SEPARATOR if request.decimal == "," else "")
    separator = max(separators, key=lambda each: _merit(lines, each))
    rows = _rows(lines, separator)
    head = list(itertools.islice(rows, _HEAD_ROWS))
    start, names = find_start(head, request.header, separator)
    if start == len(head):
        raise ValueError("It has no rows below its header.")
    width = (
        len(names) if names else statistics.mode(len(row.cells) for row in body_of(head[start:]))
    )
    places, columns = _gather(itertools.chain(head[start:], rows), width)

    if titles := head[: start - bool(names)]:
        note(f"skipped: {len(titles)} line(s) above the table, from {titles[0].cells[0][:40]!r}")
    if names is None:
        note("no header: the columns are called column1, column2, ...")
    first = head[start - 1].number + 1 if names else head[start].number if titles else 0
    numbers = places[:, 1] - first
    if empty := np.setdiff1d(np.arange(numbers[-1]), numbers).tolist():
        note(f"warning: {len(empty)} empty row(s) get no label: row {listed(empty)}")
    usual = "." if separator in ", " else None
    return Table.of_text(
        names, columns, lines=places[:, 0], rows=numbers.tolist(), usual_mark=usual
    )


def _rows(lines: list[bytes], separator: str, trial: bool = False) -> Iterator[Row]:
    """Yield the rows that hold anything. A `trial` of the separator lets swallowed rows pass."""
    at = number = 0
    while at < len(lines):
        text = (lines[each].decode() for each in range(at, len(lines)))
        reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            cells, span = next(reader), reader.line_num
            checked = span > 1 and (separator == "\t" or not trial)
            if checked and _are_rows(lines[at : at + span], separator, cells):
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


def _merit(lines: list[bytes], separator: str) -> tuple[float, bool]:
    """How many characters a row has in numbers, if this separator splits it."""
    head: list[Row] = []
    with suppress(ValueError):
        head.extend(itertools.islice(_rows(lines, separator, trial=True), _HEAD_ROWS))
    body = [r for r in body_of(head) if len(r.cells) > 1 or separator in "," + _NO_SEPARATOR]
    cells = [cell.strip() for row in body for cell in row.cells]
    if separator == " " and not set(cells).isdisjoint(_SEPARATORS):  # spaces around another one
        return 0, False
    bare = separator in "\t," and len(cells) > len(body)  # else it is a row split wrongly
    size = sum(len(cell) for cell in cells if is_number(cell) or is_vector(cell, bare))
    return size / max(1, len(body_of(head))), not size and separator == ","


def _gather(rows: Iterator[Row], width: int) -> tuple[np.ndarray, list[pa.ChunkedArray]]:
    """Return each row's line and number, and Arrow columns: Python's strings are much larger."""
    places: list[tuple[int, int]] = []
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    while batch := list(itertools.islice(rows, _BATCH_CELLS // width + 1)):
        for row in batch:
            if len(row.cells) < width or (len(row.cells) > width and row.extent > width):
                raise ValueError(
                    f"Line {row.line} ({row.cells[0][:40]!r}) has {len(row.cells)} cell(s), but "
                    f"the table has {width} columns. Mend or delete the line."
                )
        places += [(row.line, row.number) for row in batch]
        for chunk, cells in zip(chunks, zip(*(row.cells for row in batch))):
            chunk.append(pc.utf8_trim_whitespace(pa.array(cells, pa.large_string())))
    return np.array(places), [pa.chunked_array(chunk) for chunk in chunks]
