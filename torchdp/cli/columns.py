"""Which columns of a table are features, and which one is the id."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdp.cli.source import (
    Layout,
    Request,
    Source,
    counts_rows,
    is_id_name,
    is_index_name,
    listed,
    note,
)
from torchdp.cli.table import Table

_EMBEDDING_NAME = re.compile(r"(?i)(.*[\W_])?(embs?|embeddings?|vecs?|vectors?)")
_LABEL_NAMES = ("label", "labels", "class", "target", "cluster")
_MIN_TO_SUSPECT = 8  # fewer whole numbers than this often rise by chance
_CODE_DIGITS = 6
_NUMBERS = pa.int64(), pa.float64()


def from_table(table: Table, request: Request) -> Source:
    """Split `table` into features and ids, and report what became of each column."""
    names, features, id_name = request.pick(list(table.columns), table.width)
    indexes = [name for name in names if _is_index(table, name)]
    text, known = request.text_among(names), request.known_among(list(table.columns))
    features = [name for name in features if name not in (id_name, text, known, table.restored)]
    reasons: dict[str, str] = {}
    if not features:
        others = [name for name in names if name not in (id_name, text, known)]
        reasons = _reasons_to_leave(table, others, indexes)
        features = [name for name in others if name not in reasons]
    if not features:
        raise ValueError(
            f"None of its columns ({listed(list(table.columns))}) is a feature. "
            "Name some that hold numbers with --features."
        )
    x = table.matrix(features, request.decimal)
    rest = [name for name in names if name not in features]
    unused = [name for name in rest if name != known and (name != text or name in indexes)]
    id_name = id_name or _guess_id(table, unused, indexes)

    vectors = len(features) == 1 and table.kinds[features[0]] == "vectors"
    ids = None if id_name is None else table.columns[id_name].to_pylist()
    left_out = [f"{name} ({why})" for name, why in reasons.items() if name != id_name]
    layout = Layout(tuple(features), vectors, id_name, table.width)
    shown = {}
    for name in rest if request.report else ():
        if name in (text, id_name):
            shown[name] = table.columns[name].to_pylist()
        elif table.kinds[name] not in ("empty", "vectors") and not _is_nested(table, name):
            shown[name] = _values(table, name)
    classes = None if known is None else table.columns[known].to_pylist()
    return Source(x, layout, ids, table.rows, left_out, shown, classes)


def _is_nested(table: Table, name: str) -> bool:
    return bool(pa.types.is_nested(table.columns[name].type))


def _values(table: Table, name: str) -> list[Any]:
    """Return a column's cells. Those of a text file are numbers if all are plain ones."""
    column = table.columns[name]
    if name in table.spelled and table.kinds[name] == "numbers" and not is_id_name(name):
        cells = pc.if_else(pc.equal(column, ""), None, column)
        for kind in () if pc.any(pc.match_substring_regex(cells, "^0[0-9]")).as_py() else _NUMBERS:
            with suppress(pa.ArrowInvalid):
                return cells.cast(kind).to_pylist()
    return column.to_pylist()


def _reasons_to_leave(table: Table, names: list[str], indexes: list[str]) -> dict[str, str]:
    """Return why each column that is no feature is none. Refuse one that may be an id."""
    embedding, reasons = _find_embedding(table, names), {}
    for name in names:
        if name == embedding:
            continue
        if table.kinds[name] != "numbers":
            reasons[name] = table.kinds[name]
        elif name in indexes or is_id_name(name):
            reasons[name] = "an id"
        elif name.casefold() in _LABEL_NAMES:
            reasons[name] = "a label"
        elif embedding:
            reasons[name] = f"not part of {embedding}"
        else:
            _question_id(table.columns[name], name)
    return reasons


def _find_embedding(table: Table, names: list[str]) -> str | None:
    """Return the column of vectors, if there is one. Refuse one that cannot be read."""
    kinds = table.kinds
    named = [name for name in names if _EMBEDDING_NAME.fullmatch(name)]
    vectors = [name for name in names if kinds[name] == "vectors"]
    rest = sum(kinds[name] == "numbers" and not is_id_name(name) for name in names)
    rest += 2 * (len(vectors) > 1)
    vectors = [name for name in vectors if name in named or not _is_detail(table, name, rest)]
    if len(vectors) > 1 and len(set(vectors) & set(named)) != 1:
        raise ValueError(f"{listed(vectors)} all hold vectors. Choose with --features.")
    if found := [name for name in vectors if name in named]:
        return found[0]
    for name in names:
        kind = table.columns[name].type
        has_floats = not vectors and re.search(r"list<\w+: (halffloat|float|double)", str(kind))
        words = kinds[name] == "text" and not re.search("[0-9]", "".join(table.sample(name)))
        if (name in named or has_floats) and kinds[name] not in ("numbers", "bool") and not words:
            raise ValueError(
                f"Column {name!r} looks like an embedding, but cannot be read as one "
                f"({kinds[name]}). Save it as lists of numbers, or leave it out with --ignore."
            )
    return vectors[0] if vectors else None


def _is_detail(table: Table, name: str, rest: int) -> bool:
    """Whether a column is text of no more values than the `rest`, as "(40.7, -74.0)" is."""
    if _is_nested(table, name):
        return False
    cell = max(table.sample(name), key=len)
    is_list = cell.startswith("[") and name in table.spelled
    return not is_list and len(re.findall(r"[0-9][-+.0-9eE]*", cell)) <= rest


def _distinct_integers(column: pa.ChunkedArray) -> np.ndarray:
    """Return the values if they are whole numbers that all differ, or else none."""
    with suppress(pa.ArrowException):
        values = pc.cast(column, pa.float64(), safe=False).to_numpy()
        whole = np.isfinite(values).all() and (values == np.round(values)).all()
        if whole and pc.count_distinct(column).as_py() == len(values):
            return values
    return np.empty(0)


def _is_index(table: Table, name: str) -> bool:
    """Whether a column is called an index, or leads several and counts up from 0 or 1."""
    if name in table.index or is_index_name(name):
        return True
    leads = name == next(iter(table.columns)) and len(table.columns) > 1
    return leads and counts_rows(_distinct_integers(table.columns[name]).tolist())


def _question_id(column: pa.ChunkedArray, name: str) -> None:
    values = _distinct_integers(column)
    if len(values) < _MIN_TO_SUSPECT:
        return
    steps, low, high = np.diff(values), values.min(), values.max()
    is_sorted = (steps > 0).all() or (steps < 0).all()
    is_code = low > 0 and len(f"{low:.0f}") == len(f"{high:.0f}") >= _CODE_DIGITS
    found = f"holds whole numbers that all differ, from {low:.0f} to {high:.0f}"
    if is_sorted or is_code or high - low < 2 * len(values):
        raise ValueError(
            f"Column {name!r} {found}, so it may be an id. Name it with --id or --ignore, "
            "or list all features with --features."
        )
    note(f"warning: the feature {name!r} {found}; if it is an id, pass --id")


def _guess_id(table: Table, names: list[str], indexes: list[str]) -> str | None:
    """Prefer a column named as an id, then text, then an index; among the first, distinct ones."""
    flat = [name for name in names if not _is_nested(table, name)]
    names = [name for name in flat if table.kinds[name] not in ("empty", "bool", "vectors")]
    named = [name for name in names if is_id_name(name) and not is_index_name(name)]
    texts = [name for name in names if table.kinds[name] in ("text", "uuid")]
    indexes = [name for name in names if name in indexes]
    for name in named + texts + indexes:
        if len(set(table.columns[name].to_pylist()) - {None}) == len(table.columns[name]):
            return name
    return next(iter(named + indexes), None)
