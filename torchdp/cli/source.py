"""What passes between the commands and the readers of every kind of file."""

from __future__ import annotations

import fnmatch
import re
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

_ID_NAME = re.compile(r"(?i:(.*[\W_])?(ids?|uuid|guid)|id[\W_].*|no\.?|nr\.?|#)|.*[a-z](Id|ID)")
_INDEX_NAME = re.compile(r"(?i)index|idx|unnamed: \d+(\.\d+)?|__index_level_\d+__")


class Layout(NamedTuple):
    """Which parts of a file were clustered. Saved models hold these fields, by name."""

    features: Sequence[str] = ()  # empty for a bare array
    vectors: bool = True  # one array or list column, rather than a column for each feature
    id: str | None = None
    width: int | None = None  # how many columns there were, if they had no header
    counted_width: int | None = None  # how many an array had, if the first counted its rows
    classes: Sequence[Any] = ()  # those of ``--known``, which are the first clusters


class Request(NamedTuple):
    """What the flags say about a file, and for `predict` the layout of the fit."""

    features: str | None = None
    ignore: str | None = None
    id: str | None = None
    header: bool | None = None
    decimal: str | None = None
    separator: str | None = None
    text: str | None = None  # the column of a report's texts
    known: str | None = None  # the column of classes
    report: bool = False  # whether to keep the columns that are no features
    like: Layout = Layout()
    follows: bool = False  # whether `like` alone says which columns of an array count
    origin: str = "The model was fitted on"  # where `like` is from, for errors

    def text_among(self, names: Sequence[str]) -> str | None:
        """Return the one of `names` that ``--text`` spells."""
        return None if self.text is None else _find_name(self.text, names)

    def known_among(self, names: Sequence[str]) -> str | None:
        """Return the one of `names` that ``--known`` spells."""
        found = _pick_names("--known", self.known, names)
        if len(found) > 1:
            raise ValueError(f"--known names {listed(found)}. Name one.")
        return found[0] if found else None

    def pick(self, names: list[str], width: int | None) -> tuple[list[str], list[str], str | None]:
        """Return the `names` not ignored, and the features and id that flags or `like` name."""
        like = self.like
        # Without a header a column's name is its place, which holds only among as many columns.
        if like.width and like.width != width and self.features is None:
            raise ValueError(
                f"{self.origin} {listed(like.features)} of {like.width} columns with no header, "
                "and this file is laid out otherwise. List its features with --features."
            )
        ignored = _pick_names("--ignore", self.ignore, names)
        names = [name for name in names if name not in ignored]
        ids = _pick_names("--id", self.id, names)
        if len(ids) > 1:
            raise ValueError(f"--id names {listed(ids)}. Name one.")
        found = {name: _find_name(name, names) or "" for name in like.features}
        if self.features is None and (missing := [name for name in found if not found[name]]):
            raise ValueError(
                f"{self.origin} {listed(missing)}, but the file has only {listed(names)}. If the "
                "names have changed, list the new ones with --features, in the same order."
            )
        features = _pick_names("--features", self.features, names) or list(found.values())
        return names, features, ids[0] if ids else like.id and _find_name(like.id, names)


class Source(NamedTuple):
    """The rows that were read, and their ids if ``layout.id`` names any."""

    x: Any
    layout: Layout
    ids: list[Any] | None = None
    rows: Sequence[int] | None = None  # the rows' numbers, if empty rows may leave gaps
    left_out: Sequence[str] = ()
    others: Mapping[str, list[Any]] = {}  # for a report: the texts, the id, and other plain columns
    known: list[Any] | None = None  # the cells of ``--known``


def note(message: str) -> None:
    """Tell the user, on one line and apart from the labels."""
    print(" ".join(message.splitlines()), file=sys.stderr)


def listed(names: Sequence[Any]) -> str:
    """Join `names`, leaving out the middle of a long list."""
    shown = names if len(names) <= 12 else [*names[:6], "...", *names[-4:]]
    return ", ".join(map(str, shown))


def is_index_name(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(name))


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name)) or is_index_name(name)


def counts_rows(values: Sequence[float]) -> bool:
    """Whether a column counts up from 0 or 1."""
    return len(values) > 2 and values[0] in (0, 1) and all(b - a == 1 for a, b in pairwise(values))


def _find_name(name: str, names: Sequence[str]) -> str | None:
    """Return the one of `names` that `name` spells, letter case aside."""
    if name in names:
        return name
    alike = [each for each in names if _folded(each) == _folded(name)]
    return alike[0] if len(alike) == 1 else None


def _pick_names(flag: str, value: str | None, names: Sequence[str]) -> list[str]:
    """Return the `names` that a flag lists, with commas between and ``*`` for any text."""
    if value is None:
        return []
    picked: list[str] = []
    for part in [value] if _find_name(value, names) else value.split(","):
        exact = _find_name(part, names)
        found = [exact] if exact else [n for n in names if fnmatch.fnmatchcase(n, part.strip())]
        if not found:
            raise ValueError(f"{flag} names {part!r}, but the file has only {listed(names)}.")
        picked += found
    return list(dict.fromkeys(picked))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).removeprefix("# ").strip().casefold()
