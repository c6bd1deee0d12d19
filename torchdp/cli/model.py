"""A model file: a saved result, with the fitted file's layout as one more member of its zip."""

from __future__ import annotations

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any

from torchdp.cli.source import Layout
from torchdp.core import archive
from torchdp.loading import load

_MEMBER = "columns.json"


def save_model(path: Path, result: Any, layout: Layout) -> None:
    result.save(path)
    with zipfile.ZipFile(path, "a") as members:
        members.writestr(zipfile.ZipInfo(_MEMBER), json.dumps(dataclasses.asdict(layout)))


def load_model(path: Path, device: str | None) -> tuple[Any, Layout | None]:
    """Return the result, and its layout unless ``result.save`` wrote the file."""
    result = load(path, device)
    try:
        with zipfile.ZipFile(path) as members:
            if _MEMBER not in members.namelist():
                return result, None
            fields = json.loads(members.read(_MEMBER))
        return result, Layout(**fields | {"features": tuple(fields["features"])})
    except (zipfile.BadZipFile, ValueError, LookupError, TypeError) as error:
        raise archive.damaged(path, f"{_MEMBER}: {error}") from None
