"""Files of every format version open, and answer as they did when they were written."""

import json
import re
import zipfile

import numpy as np
import pytest

import torchdp
from tests.saved.make import FITS, FOLDER, answers
from torchdp.core.archive import VERSION
from torchdp.core.saved_names import RECORDS


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("v*/*.tdp")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_kept_file_gives_its_answers(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    assert answers(torchdp.load(path), np.load(path.parent / "new_x.npy")) == expected


def test_every_version_has_its_files():
    assert all(any(FOLDER.glob(f"v{version}/*.tdp")) for version in range(1, VERSION + 1))
    assert {path.stem for path in FOLDER.glob(f"v{VERSION}/*.tdp")} == set(FITS)


def test_the_kept_files_hold_every_record():
    held = set()
    for path in FOLDER.glob(f"v{VERSION}/*.tdp"):
        with zipfile.ZipFile(path) as members:
            held |= set(re.findall(r'"record": "(\w+)"', members.read("torchdp.json").decode()))
    assert held == set(RECORDS)
