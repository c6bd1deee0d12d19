"""The explorer's colors: those of the clusters, and of the values in the caller's columns."""

from __future__ import annotations

import datetime
import decimal
import numbers
from collections import Counter
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from torchdp.description.cells import as_text, clipped, read_cells
from torchdp.plot.drawing import DARK_GRAY, GRAY, colors

#: A name, and a value or None for each row.
Column = tuple[str, list[Any]]

_CLUSTER_COLORS = 54  # each is a layer of the map, so more clusters use them again
_CATEGORIES, _RANGES = 18, 8
_MAX_CHARACTERS = 200
_ORDERED = ((numbers.Real, decimal.Decimal), datetime.date, np.datetime64)


def read_columns(columns: Any, n: int) -> list[Column]:
    """Check the caller's `columns` against `n` rows."""
    if columns is None:
        return []
    if not hasattr(columns, "items") or getattr(columns, "ndim", 2) != 2:
        raise ValueError(
            f"columns is a {type(columns).__name__}. Pass a pandas data frame, or a dict such as "
            "{'year': years}."
        )
    return [(str(name), read_cells(v, f"columns[{name!r}]", n)) for name, v in columns.items()]


def cluster_palette() -> list[str]:
    """Return the colors of the first clusters, which the other plots give them too."""
    return [to_hex(rgb) for rgb in colors(np.arange(_CLUSTER_COLORS))]


def legend(name: str, cells: list[Any]) -> dict[str, Any]:
    """Return a column's distinct `values` and its `keys`, each a title and a color.

    Row i has the value ``codes[i]``, and value j falls under the key ``keyOf[j]``.
    """
    if not (ordered := _have_an_order([cell for cell in cells if cell is not None])):
        cells = [as_text(cell) or None for cell in cells]
    counts = Counter(cells)
    has_missing = counts.pop(None, 0) > 0
    values = sorted(counts) if ordered else [value for value, _ in counts.most_common()]
    if ordered and len(values) > _CATEGORIES:
        key_of, keys = _ranges(values, np.array([counts[value] for value in values]))
    else:
        key_of, keys = _categories(values)
    codes = {value: at for at, value in enumerate([*values, None])}
    return {
        "name": name,
        "values": [*(_spelled(value) for value in values), ""],
        "codes": [codes[cell] for cell in cells],
        "keyOf": [*key_of, len(keys)],
        "keys": keys + [["(missing)", to_hex(GRAY)]] * has_missing,
    }


def _have_an_order(values: list[Any]) -> bool:
    kinds = set(map(type, values))
    if not any(all(issubclass(kind, family) for kind in kinds) for family in _ORDERED):
        return False
    try:
        min(values, default=None)
    except TypeError:  # times with and without a zone, or dates among times
        return False
    return True


def _categories(values: list[Any]) -> tuple[list[int], list[list[str]]]:
    """Give the first `values` a key each, and the others one together."""
    keys = [[_spelled(v), color] for v, color in zip(values[:_CATEGORIES], cluster_palette())]
    if len(values) > _CATEGORIES:
        keys.append([f"({len(values) - _CATEGORIES:,} more)", to_hex(DARK_GRAY)])
    return [min(at, _CATEGORIES) for at in range(len(values))], keys


def _ranges(values: list[Any], counts: np.ndarray) -> tuple[list[int], list[list[str]]]:
    """Cut rising `values` into ranges of about as many rows, so that an outlier moves none."""
    steps = (counts.cumsum() - counts) * _RANGES // counts.sum()
    _, firsts, key_of = np.unique(steps, return_index=True, return_inverse=True)
    shades = colormaps["viridis"](np.linspace(0, 0.95, len(firsts)))
    keys = []
    for first, last, shade in zip(firsts, [*firsts[1:] - 1, len(values) - 1], shades):
        ends = dict.fromkeys(_spelled(values[at], 4) for at in (first, last))
        keys.append([" to ".join(ends), to_hex(shade)])
    return key_of.tolist(), keys


def _spelled(value: Any, digits: int = 7) -> str:
    if isinstance(value, float) and abs(value) < 1e16:
        return f"{value:.{max(digits, len(str(int(abs(value)))))}g}"  # no exponent in a year or id
    return clipped(as_text(value), _MAX_CHARACTERS)
