"""``--known COLUMN``: from a column's cells to classes, and from labels back to their names."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchdp.cli.source import listed, note

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0*)?")  # pandas writes 3.0 beside empty cells
_NO_NUMBER = ("na", "nan", "null")


def read_classes(cells: Sequence[Any], column: str) -> tuple[np.ndarray, list[Any]]:
    """Return each row's place among the sorted classes or else -1, and those classes.

    They are numbers if all are whole ones, however each file spells them, and else text.
    """
    texts = [_text(cell, row, column) for row, cell in enumerate(cells)]
    given = set(texts) - {"", "-1"}
    whole = {text: _WHOLE.fullmatch(text) for text in given if text.lower() not in _NO_NUMBER}
    names: dict[str, Any] = {text: text for text in given}
    if all(whole.values()):
        names = {text: int(found[1]) for text, found in whole.items() if found and text[0] != "-"}
    classes = sorted(set(names.values()))
    if not classes:
        raise ValueError(f"--known names {column!r}, which is empty. Give some rows their class.")
    places = {name: place for place, name in enumerate(classes)}
    codes = np.array([places.get(names.get(text), -1) for text in texts])
    note(f"known: {np.count_nonzero(codes >= 0):,} row(s) of the classes {listed(classes)}")
    return codes, classes


def class_column(labels: np.ndarray, classes: Sequence[Any]) -> dict[str, Any]:
    """Return the column that names each row's class, if there are any. A new one has no name."""
    names = dict(enumerate(classes))
    return {"class": [names.get(label) for label in labels.tolist()]} if names else {}


def _text(cell: Any, row: int, column: str) -> str:
    if isinstance(cell, (list, tuple, dict)) or (isinstance(cell, float) and cell % 1 > 0):
        raise ValueError(
            f"--known names {column!r}, which holds {str(cell)[:40]} in row {row}. Name a column "
            "of text or whole numbers."
        )
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    return "" if cell is None or cell != cell else str(cell).strip()
