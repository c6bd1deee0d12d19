"""Which columns of a table are features, and which one is the id."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdp.cli.source import (
    Layout,
    Request,
    Source,
    is_id_name,
    is_index_name,
    listed,
    note,
    pick_features,
    pick_id,
    pick_names,
)
from torchdp.cli.table import Table

_LABEL_NAMES = ("label", "labels", "class", "target", "cluster")
_MIN_TO_SUSPECT = 8  # fewer whole numbers than this often rise by chance
_CODE_DIGITS = 6


def from_table(table: Table, request: Request) -> Source:
    """Split `table` into features and ids, and report what became of each column."""
    ignored = pick_names("--ignore", request.ignore, list(table.columns))
    names = [name for name in table.columns if name not in ignored]
    id_name = pick_id(request, names)
    _check_positions(table, request)
    features = [name for name in pick_features(request, names) if name != id_name]
    reasons: dict[str, str] = {}
    if not features:
        reasons = _reasons_to_leave(table, [name for name in names if name != id_name])
        features = [name for name in names if name not in reasons and name != id_name]
    if not features:
        raise ValueError(
            f"None of its columns ({listed(list(table.columns))}) is a feature. "
            "Name some that hold numbers with --features."
        )
    x = table.matrix(features, request.decimal)
    id_name = id_name or _guess_id(table, [name for name in names if name not in features])

    note(f"features: {listed(features)}")
    if id_name is not None:
        note(f"id: {id_name}")
    if left := [f"{name} ({why})" for name, why in reasons.items() if name != id_name]:
        note(f"left out: {listed(left)}")
    vectors = len(features) == 1 and table.kind(features[0]) == "vectors"
    layout = Layout(tuple(features), vectors, id_name, table.width)
    return Source(x, layout, None if id_name is None else table.columns[id_name].to_pylist())


def _check_positions(table: Table, request: Request) -> None:
    """Without a header a column's name is its place, which holds only among as many columns."""
    like = request.like
    if like and like.width and request.features is None and table.width != like.width:
        raise ValueError(
            f"The model was fitted on {listed(like.features)} of {like.width} columns with no "
            "header, and this file is laid out otherwise. List its features with --features."
        )


def _reasons_to_leave(table: Table, names: list[str]) -> dict[str, str]:
    """Return why each column that is no feature is none. Refuse one that may be an id."""
    kinds = {name: table.kind(name) for name in names}
    vectors = [name for name in names if kinds[name] == "vectors"]
    if len(vectors) > 1:
        raise ValueError(f"{listed(vectors)} all hold vectors. Choose with --features.")
    reasons = {}
    for name in names:
        if name in vectors:
            continue
        if kinds[name] != "numbers":
            reasons[name] = kinds[name]
        elif name in table.index or is_id_name(name) or _counts_rows(table, name):
            reasons[name] = "an id"
        elif name.casefold() in _LABEL_NAMES:
            reasons[name] = "a label"
        elif vectors:
            reasons[name] = f"not part of {vectors[0]}"
        else:
            _question_id(table.columns[name], name)
    return reasons


def _distinct_integers(column: pa.ChunkedArray) -> np.ndarray | None:
    """Return the values, if they are whole numbers that all differ."""
    try:
        values = pc.cast(column, pa.float64(), safe=False).to_numpy()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
    whole = np.isfinite(values).all() and (values == np.round(values)).all()
    return values if whole and pc.count_distinct(column).as_py() == len(values) else None


def _counts_rows(table: Table, name: str) -> bool:
    """Whether `name` is the first of several columns, and counts up from 0 or 1."""
    if name != next(iter(table.columns)) or len(table.columns) == 1:
        return False
    values = _distinct_integers(table.columns[name])
    if values is None or len(values) < 3:
        return False
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _question_id(column: pa.ChunkedArray, name: str) -> None:
    values = _distinct_integers(column)
    if values is None or len(values) < _MIN_TO_SUSPECT:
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


def _guess_id(table: Table, names: list[str]) -> str | None:
    """Prefer a column named as an id, then text, then an index; among the first, distinct ones."""

    def is_distinct(name: str) -> bool:
        column = table.columns[name]
        return pc.count_distinct(column).as_py() == len(column)

    names = [name for name in names if table.kind(name) in ("numbers", "text")]
    indexes = [n for n in names if n in table.index or is_index_name(n) or _counts_rows(table, n)]
    named = [name for name in names if is_id_name(name) and not is_index_name(name)]
    texts = [name for name in names if table.kind(name) == "text"]
    distinct = filter(is_distinct, named + texts + indexes)
    return next(distinct, None) or next(iter(named + indexes), None)
