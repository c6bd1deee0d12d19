"""What passes between the commands and the readers of every kind of file."""

from __future__ import annotations

import fnmatch
import re
import sys
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson")

_ID_NAME = re.compile(r"(?i:(.*[\W_])?(ids?|uuid|guid)|id[\W_].*|no\.?|nr\.?|#)|.*[a-z](Id|ID)")
_INDEX_NAME = re.compile(r"(?i)index|idx|unnamed: \d+(\.\d+)?|__index_level_\d+__")


@dataclass(frozen=True)
class Layout:
    """Which parts of a file were clustered. Saved models hold these fields, by name."""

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
    origin: str = "The model was fitted on"  # where `like` is from, for errors
    mmap: bool = False

    def pick(self, names: Sequence[str]) -> tuple[list[str], list[str], str | None]:
        """Return the `names` not ignored, and the features and id that flags or `like` name."""
        ignored, like = _pick_names("--ignore", self.ignore, names), self.like or Layout()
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


@dataclass(frozen=True)
class Source:
    """The rows that were read, and their ids if ``layout.id`` names any."""

    x: Any
    layout: Layout
    ids: list[Any] | None = None
    rows: Sequence[int] | None = None  # the rows' numbers, if empty rows may leave gaps
    left_out: Sequence[str] = ()


def note(message: str) -> None:
    """Tell the user, on one line and apart from the labels."""
    print(" ".join(message.splitlines()), file=sys.stderr)


def listed(names: Sequence[Any]) -> str:
    """Join `names`, leaving out the middle of a long list."""
    shown = names if len(names) <= 12 else [*names[:6], "...", *names[-4:]]
    return ", ".join(map(str, shown))


def suffix_of(path: Path) -> str:
    """Return the suffix in lower case; of a gzipped text file, the one before ``.gz``."""
    inner = Path(path.name.lower().removesuffix(".gz")).suffix
    return inner if inner in TEXT_SUFFIXES else path.suffix.lower()


@contextmanager
def decoding(kind: str, advice: str = "") -> Iterator[None]:
    """Each library fails on a damaged file in many ways of its own; report them in one."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0].partition(". ")[0][:120] or type(error).__name__
        advice = advice or "It is damaged, or of another kind."
        raise ValueError(f"Cannot read it as {kind} ({cause}). {advice}") from None


def is_index_name(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(name))


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name)) or is_index_name(name)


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
