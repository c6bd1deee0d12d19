"""Atomic writing: a file changes only once all of its new content is on disk."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(*paths: str | os.PathLike[str]) -> Iterator[list[Path]]:
    """Yield an empty temporary file beside each path, to take its place if the block ends well.

    No path is replaced until all are written. A link stays a link, and a file keeps its mode.
    """
    names = [os.fsdecode(path) for path in paths]
    targets = [_target(name) for name in names]
    drafts = [target.with_name(f".torchdp-{secrets.token_hex(8)}.tmp") for target in targets]
    try:
        for draft, target in zip(drafts, targets):
            draft.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield drafts
        for draft, target in zip(drafts, targets):
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            with suppress(OSError):  # no earlier file, or a file system without modes
                shutil.copymode(target, draft)
        for draft, target in zip(drafts, targets):
            os.replace(draft, target)
    except OSError as error:
        for draft, name in zip(drafts, names):
            if str(error.filename) == str(draft):  # a name that means nothing to the caller
                raise type(error)(error.errno, error.strerror, name) from None
        raise
    finally:
        for draft in drafts:
            with suppress(OSError):
                draft.unlink()


def _target(name: str) -> Path:
    target = Path(os.path.realpath(name))
    if target.is_dir() or name.endswith(os.sep):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), name)
    if target.exists() and not target.is_file():
        raise ValueError(f"path={name!r} is a device or a pipe. Pass the name of a plain file.")
    return target
