"""Files of every format version open, and answer as they did when they were written."""

import json
import re
import zipfile

import numpy as np
import pytest

import torchdp
from tests.saved.make import FITS, FOLDER, answers
from torchdp.core.archive import VERSION
from torchdp.core.migrations import MIGRATIONS
from torchdp.core.saved_names import RECORDS, SECTION


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("v*/*.tdp")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_kept_file_gives_its_answers(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    assert answers(torchdp.load(path), np.load(path.parent / "new_x.npy")) == expected


@pytest.mark.parametrize("name", ["stclu", "stclu_outward", "stclu_plane"])
def test_the_graph_of_format_1_is_migrated(name, tmp_path):
    path = FOLDER / "v1" / f"{name}.tdp"
    result, saved = torchdp.load(path), np.load(path)
    peaks, soft = result._state.peaks, result.memberships(result.n_clusters)
    own = (soft.weights * (soft.clusters == result.labels[:, None])).sum(1)
    kept = np.asarray(result.labels) >= 0
    np.testing.assert_allclose(np.asarray(own)[kept], saved["result.strengths"][kept], atol=1e-3)
    assert (peaks.density[peaks.by_density()].diff() <= 0).all()
    assert peaks.weights.sum() == len(result.labels)
    result.save(tmp_path / "again")
    assert torchdp.load(tmp_path / "again").cut(9).sizes.tolist() == result.cut(9).sizes.tolist()


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("v*/stclu*.tdp")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_kept_stclu_decides_again(path):
    result, new_x = torchdp.load(path), np.load(path.parent / "new_x.npy")
    assert result.cut(7).n_clusters == 7
    assert result.labels.tolist() in result.tree().labels.tolist()
    grown = result.update(np.r_[new_x, new_x * [1, -1, 1, -1] * 9])
    assert grown.labels[: len(result.labels)].tolist() == result.labels.tolist()
    assert len(grown.labels) == len(result.labels) + 2 * len(new_x)


def test_every_version_has_its_files():
    assert all(any(FOLDER.glob(f"v{version}/*.tdp")) for version in range(1, VERSION + 1))
    assert set(MIGRATIONS) == set(range(1, VERSION))
    assert {path.stem for path in FOLDER.glob(f"v{VERSION}/*.tdp")} == set(FITS)


def test_the_kept_files_hold_every_record():
    held = set()
    for path in FOLDER.glob(f"v{VERSION}/*.tdp"):
        with zipfile.ZipFile(path) as members:
            held |= set(re.findall(r'"record": "(\w+)"', members.read("torchdp.json").decode()))
    assert held == {*RECORDS, SECTION}
