"""Guards around the libraries that parse a file: against damage, and against unsafe releases."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


def require_version(library: ModuleType, least: tuple[int, ...], way_out: str) -> None:
    """Refuse a release of `library` in which a crafted file can run code."""
    name, version = library.__name__, library.__version__
    if tuple(map(int, re.findall("[0-9]+", version)[: len(least)])) < least:
        raise ValueError(
            f"It was not opened, since {name} {version} can run code that is hidden in such a "
            f"file. Upgrade {name} to {'.'.join(map(str, least))} or later, or {way_out}."
        )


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
