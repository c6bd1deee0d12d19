"""A model file: a saved result, with the fitted file's layout as one more member of its zip."""

from __future__ import annotations

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any

from torchdp.cli.scaling import Scaler
from torchdp.cli.source import Layout
from torchdp.core import archive
from torchdp.loading import load

_MEMBER = "columns.json"


def save_model(path: Path, result: Any, layout: Layout, scaler: Scaler | None) -> None:
    result.save(path)
    # A release that cannot scale new rows refuses a model with this key, and opens all others.
    fields = dataclasses.asdict(layout) | ({"scaler": scaler._asdict()} if scaler else {})
    with zipfile.ZipFile(path, "a") as members:
        members.writestr(zipfile.ZipInfo(_MEMBER), json.dumps(fields))


def load_model(path: Path, device: str | None) -> tuple[Any, Layout | None, Scaler | None]:
    """Return the result, and its layout and scaler unless ``result.save`` wrote the file."""
    result = load(path, device)
    try:
        with zipfile.ZipFile(path) as members:
            if _MEMBER not in members.namelist():
                return result, None, None
            fields = json.loads(members.read(_MEMBER))
        scaler = Scaler(**fields.pop("scaler")) if "scaler" in fields else None
        return result, Layout(**fields | {"features": tuple(fields["features"])}), scaler
    except (zipfile.BadZipFile, ValueError, LookupError, TypeError) as error:
        raise archive.damaged(path, f"{_MEMBER}: {error}") from None
