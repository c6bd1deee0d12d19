"""Word vectors as text: on each line a word and its values, with spaces between and no quoting."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa

from torchdp.cli.numerals import is_number, is_text
from torchdp.cli.table import Table

_HEAD_LINES = 60
_COUNTS = re.compile(r"([0-9]+) ([0-9]+)")  # the first line of word2vec and fastText
_PLAIN_WORD = re.compile(r'[^,;|"\t]+')


def read_words(data: bytes, declared: bool) -> Table | None:
    """Return the words and their vectors. Unless `declared` by its name, None for another table."""
    lines = data.splitlines()  # as bytes, since a word may hold one of Unicode's other line breaks
    numbers = [at + 1 for at, line in enumerate(lines) if line.strip()]

    def text(number: int) -> str:
        return lines[number - 1].rstrip().decode()

    head = [text(number).split(" ") for number in numbers[:_HEAD_LINES]]
    counts = _COUNTS.fullmatch(" ".join(head[0])) if head else None
    if counts and (declared or (len(head) > 1 and len(head[1]) - 1 == int(counts[2]) > 1)):
        declared, width, numbers = True, int(counts[2]), numbers[1:]
        if len(numbers) != int(counts[1]):
            raise ValueError(
                f"Its first line announces {counts[1]} words, but {len(numbers)} follow. If it "
                "was cut short on purpose, mend or delete that line."
            )
    elif declared or _is_glove(head):
        width = len(head[0]) - 1 if head else 0
    else:
        return None
    if not (numbers and width):
        raise ValueError("It has no line of a word and its values, with spaces between.")

    words, x = [], np.empty((len(numbers), width), np.float32 if declared else np.float64)
    for row, number in enumerate(numbers):
        word, *values = text(number).rsplit(" ", width)  # a few of GloVe's words hold spaces
        try:
            if len(values) < width or (" " in word and is_number(word.rpartition(" ")[2])):
                raise ValueError("it has another number of values")
            x[row] = values
        except ValueError as error:
            raise ValueError(
                f"Line {number} ({word[:40]!r}) is not a word and {width} numbers: {error}. "
                "Mend or delete the line."
            ) from None
        words.append(word)
    if declared:
        vectors = pa.FixedSizeListArray.from_arrays(x.reshape(-1), width)
        return Table(pa.table({"word": words, "vector": vectors}), index=["word"])
    # GloVe's form is also that of a table with no header, so its columns are named like one's.
    names = [f"column{at + 1}" for at in range(width + 1)]
    table, rows = pa.table([words, *x.T], names), list(range(len(x)))
    return Table(table, names[:1], width=len(names), lines=np.array(numbers), rows=rows)


def _is_glove(head: list[list[str]]) -> bool:
    """Whether each line is a word and as many plain fractions as the others."""
    if len({len(cells) for cells in head}) != 1 or len(head[0]) < 3:
        return False
    words = sum(bool(_PLAIN_WORD.fullmatch(cells[0])) and is_text(cells[0]) for cells in head)
    values = (" ".join(cells[1:]) for cells in head)
    plain = all(
        "." in each and re.fullmatch(r"[-+.0-9eE]+( [-+.0-9eE]+)*", each) for each in values
    )
    return plain and 2 * words > len(head)
