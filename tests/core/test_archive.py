"""The file itself: what it holds, bad files, and failed writes."""

import io
import json
import math
import os
import pickle
import zipfile

import numpy as np
import pytest
import torch

import torchdp
from tests.saved.make import X
from torchdp.core import archive


@pytest.fixture
def path(tmp_path):
    torchdp.kmeans(X[:12], 2).save(tmp_path / "result.tdp")
    return tmp_path / "result.tdp"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as old:
        members = {each: old.read(each) for each in old.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as new:
        for each, data in members.items():
            new.writestr(each, data)


def edit_header(path, edit):
    def change(text):
        header = json.loads(text)
        edit(header)
        return json.dumps(header)

    rewrite(path, "torchdp.json", change)


def test_odd_values_come_back(path, monkeypatch):
    monkeypatch.setattr(archive, "_CHUNK_BYTES", 24)
    grid = np.arange(35.0).reshape(5, 7)
    arrays = (grid, grid.T, grid[::-2], grid.astype(">f4"), grid[:0], grid[:, :0], np.array(True))
    archive.write(path, (arrays, (math.inf, -math.inf, 0.1, np.float32(2), 2**70, "é", None, ())))
    (loaded, plain), *_ = archive.read(path)
    assert plain == (math.inf, -math.inf, 0.1, 2.0, 2**70, "é", None, ())
    for old, new in zip(arrays, loaded, strict=True):
        assert np.array_equal(old, new) and new.dtype == old.dtype.newbyteorder("=")


def test_numpy_reads_the_arrays(path):
    with np.load(path) as arrays:
        assert np.array_equal(arrays["result.labels"], torchdp.load(path).labels)


def test_a_file_cut_anywhere_is_refused(path):
    whole = path.read_bytes()
    for length in [*range(50), *range(50, len(whole), 37), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"result\.tdp is cut short"):
            torchdp.load(path)


def test_a_changed_byte_is_refused_or_harmless(path):
    whole, copy = path.read_bytes(), path.with_name("copy")
    for at in range(0, len(whole), 3):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            loaded = torchdp.load(path)
        except ValueError as error:
            assert "damaged" in str(error) or "not a saved" in str(error)
        else:  # such as a time stamp
            loaded.save(copy)
            assert copy.read_bytes() == whole


@pytest.mark.parametrize(
    "write",
    [
        lambda file: np.savez(file, x=X),
        lambda file: np.save(file, X),
        lambda file: torch.save(torch.ones(3), file),
        lambda file: pickle.dump({}, file),
        lambda file: file.write(b"a,b\n1,2\n"),
    ],
)
def test_a_foreign_file_is_refused(write, path):
    with path.open("wb") as file:
        write(file)
    with pytest.raises(ValueError, match="not a saved torchdp result"):
        torchdp.load(path)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda h: h.update(version=archive.VERSION + 1, result={"new": 1}), "newer torchdp"),
        (lambda h: h.update(version="1"), "names no version"),
        (lambda h: h.update(result=None), "holds no result"),
        (lambda h: h["result"].update(record="Workspace"), "unknown record 'Workspace'"),
        (lambda h: h["result"]["fields"].pop("inertia"), "damaged.*inertia"),
        (lambda h: h["result"]["fields"].update(n_clusters=5), "do not fit together"),
        (lambda h: h["result"]["fields"].update(labels={"list": 1}), "unknown entry"),
    ],
)
def test_a_wrong_header_is_refused(edit, message, path):
    edit_header(path, edit)
    with pytest.raises(ValueError, match=message):
        torchdp.load(path)


def test_arrays_of_objects_or_of_a_false_size_are_refused(path):
    objects, huge = io.BytesIO(), io.BytesIO()
    np.save(objects, np.array([{}], object))
    header = {"descr": "<i8", "fortran_order": False, "shape": (10**15,)}
    np.lib.format.write_array_header_1_0(huge, header)
    for member, message in [(objects, "no plain array"), (huge, "not the length")]:
        rewrite(path, "result.labels.npy", lambda _, member=member: member.getvalue())
        with pytest.raises(ValueError, match=message):
            torchdp.load(path)


@pytest.mark.parametrize("failure", [OSError("disk full"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file(failure, path, monkeypatch):
    def fail(member, values):
        member.write(b"half")
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(archive, "_write_array", fail)
    with pytest.raises(type(failure)):
        torchdp.kmeans(X, 3).save(path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_saving_follows_a_link_and_keeps_the_mode(path):
    link = path.with_name("latest")
    link.symlink_to(path)
    path.chmod(0o600)
    torchdp.kmeans(X, 3).save(str(link))
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert torchdp.load(path).n_clusters == 3


def test_bad_paths_are_named(path):
    result = torchdp.load(path)
    for call in (result.save, torchdp.load):
        with pytest.raises(FileNotFoundError, match=r"missing.result\.tdp"):
            call(path.parent / "missing" / "result.tdp")
        with pytest.raises(IsADirectoryError):
            call(path.parent)
        with pytest.raises(ValueError, match="path=3"):
            call(3)
    os.mkfifo(pipe := path.with_name("pipe"))
    with pytest.raises(ValueError, match="plain file"):
        result.save(pipe)
