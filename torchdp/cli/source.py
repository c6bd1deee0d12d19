"""What passes between the commands and the readers of every kind of file."""

from __future__ import annotations

import fnmatch
import re
import sys
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

_ID_NAME = re.compile(r"(?i:(.*[\W_])?(ids?|uuid|guid)|id[\W_].*|no\.?|nr\.?|#)|.*[a-z](Id|ID)")
_INDEX_NAME = re.compile(r"(?i)index|idx|unnamed: \d+(\.\d+)?|__index_level_\d+__")


@dataclass(frozen=True)
class Layout:
    """Which parts of a file were clustered. A saved model keeps it for `predict`."""

    features: tuple[str, ...] = ()  # empty for a bare array
    vectors: bool = True  # one array or list column, rather than a column for each feature
    id: str | None = None
    width: int | None = None  # how many columns there were, if they had no header


@dataclass(frozen=True)
class Request:
    """What the flags say about a file, and for `predict` the layout of the fit."""

    features: str | None = None
    ignore: str | None = None
    id: str | None = None
    header: bool | None = None
    decimal: str | None = None
    like: Layout | None = None


@dataclass(frozen=True)
class Source:
    """A file's rows, and their ids if ``layout.id`` names any."""

    x: Any
    layout: Layout
    ids: list[Any] | None = None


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


def find_name(name: str, names: Sequence[str]) -> str | None:
    """Return the one of `names` that `name` spells, letter case aside."""
    if name in names:
        return name
    alike = [each for each in names if _folded(each) == _folded(name)]
    return alike[0] if len(alike) == 1 else None


def pick_names(flag: str, value: str | None, names: Sequence[str]) -> list[str]:
    """Return the `names` that a flag lists, with commas between and ``*`` for any text."""
    if value is None:
        return []
    picked: list[str] = []
    for part in [value] if find_name(value, names) else value.split(","):
        exact = find_name(part, names)
        found = [exact] if exact else [n for n in names if fnmatch.fnmatchcase(n, part.strip())]
        if not found:
            raise ValueError(f"{flag} names {part!r}, but the file has only {listed(names)}.")
        picked += found
    return list(dict.fromkeys(picked))


def pick_id(request: Request, names: Sequence[str]) -> str | None:
    """Return the id that the flag names, else the fit's if the file has it."""
    if request.id is None:
        return find_name(request.like.id, names) if request.like and request.like.id else None
    picked = pick_names("--id", request.id, names)
    if len(picked) > 1:
        raise ValueError(f"--id names {listed(picked)}. Name one.")
    return picked[0]


def pick_features(request: Request, names: Sequence[str]) -> list[str]:
    """Return the features that the flag names, else those of the fit, else none."""
    like = request.like
    if request.features is not None or like is None:
        return pick_names("--features", request.features, names)
    found = [find_name(name, names) for name in like.features]
    if missing := [name for name, match in zip(like.features, found) if match is None]:
        raise ValueError(
            f"The model was fitted on {listed(missing)}, but the file has only {listed(names)}. "
            "If the names have changed, list the new ones with --features, in the fit's order."
        )
    return [name for name in found if name is not None]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()
