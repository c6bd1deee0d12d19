"""Results survive `save` and `load`, `pickle` and `to`."""

import dataclasses
import functools
import gzip
import importlib
import io
import pickle
import pkgutil
import re

import numpy as np
import pytest
import torch

import torchdp
from tests.samples import host
from tests.saved.make import FITS, NEW_X, X, answers
from torchdp.core.result import Record, Result
from torchdp.core.saved_names import RECORDS, record_class


@functools.cache
def fitted(name):
    return FITS[name](X)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.tdp"


def assert_same(a, b):
    if isinstance(a, np.generic):
        a = a.item()
    assert type(a) is type(b)
    if isinstance(a, Record):
        for field in dataclasses.fields(a):
            if field.name != "watch":  # of the rows in one process
                assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    elif isinstance(a, torch.Tensor):
        torch.testing.assert_close(a, b, rtol=0, atol=0, equal_nan=True)
    else:
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("name", FITS)
def test_every_field_comes_back(name, path):
    result = fitted(name)
    result.save(path)
    loaded = torchdp.load(path)
    if not callable(result._fit.metric):
        assert_same(result, loaded)
    assert answers(loaded, NEW_X) == answers(result, NEW_X)
    assert answers(pickle.loads(pickle.dumps(result)), NEW_X) == answers(result, NEW_X)


@pytest.mark.parametrize("name", FITS)
def test_results_move_between_devices(name, path, accelerator):
    moved, expected = fitted(name).to(accelerator), answers(fitted(name), NEW_X)
    assert moved.labels.device == moved.sizes.device == accelerator
    moved.save(path)
    for device in (None, accelerator):
        loaded = torchdp.load(path, device=device)
        assert loaded.labels.device == (device or torch.device("cpu"))
        assert answers(loaded, NEW_X) == expected


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64, torch.int16])
def test_rows_keep_their_dtype(dtype, path, device):
    if dtype == torch.float64:
        device = "cpu"
    x = torch.from_numpy(X * 8).to(dtype).to(device).T.contiguous().T
    result = torchdp.dpc(x, n_clusters=3)
    result.save(path)
    loaded = torchdp.load(path)
    assert_same(loaded._fit.rows, x.cpu())
    assert np.array_equal(loaded.predict(x.cpu()), host(result.labels))


@pytest.mark.parametrize("form", [np.asarray, torch.from_numpy])
def test_the_device_of_the_fit_need_not_exist(form, path):
    result = torchdp.stclu(form(X))
    away = dataclasses.replace(result, _fit=dataclasses.replace(result._fit, device="cuda:99"))
    away.save(path)
    assert answers(torchdp.load(path), NEW_X) == answers(result, NEW_X)
    with pytest.raises(ValueError, match="device='cuda:99' is not available"):
        torchdp.load(path, device="cuda:99")


def test_a_numpy_result_stays_numpy_and_computes_on_the_device(path, accelerator):
    fitted("stclu").save(path)
    loaded = torchdp.load(path, device=accelerator)
    assert torch.device(loaded._fit.device) == accelerator
    assert isinstance(loaded.cut(2).labels, np.ndarray)


def test_file_objects(path):
    result, buffer = fitted("stclu"), io.BytesIO()
    buffer.write(b"a header of the caller's")
    start = buffer.tell()
    result.save(buffer)
    with pytest.raises(ValueError, match=r"stands at its end.*seek\(0\)"):
        torchdp.load(buffer)
    buffer.seek(start)
    assert_same(result, torchdp.load(buffer))
    path.write_bytes(buffer.getvalue()[start:])
    assert_same(result, torchdp.load(path))
    with gzip.open(path, "wb") as file:  # which cannot seek back
        result.save(file)
    with gzip.open(path) as file:
        assert_same(result, torchdp.load(file))
    with pytest.raises(ValueError, match="The file object is cut short"):
        torchdp.load(io.BytesIO(buffer.getvalue()[start:-40]))


def test_a_file_object_in_the_wrong_mode(path):
    path.touch()
    calls = {fitted("kmeans").save: ("w", "rb"), torchdp.load: ("r", "ab")}
    for call, modes in calls.items():
        for mode in modes:
            with path.open(mode) as file, pytest.raises(ValueError, match="open in the mode"):
                call(file)


def test_without_the_rows(path):
    fitted("stclu").save(path, data=False)
    assert X.tobytes() not in path.read_bytes()
    loaded = torchdp.load(path)
    assert_same(fitted("stclu").without_data(), loaded)
    with pytest.raises(ValueError, match=r"save\(data=False\)"):
        loaded.predict(NEW_X)
    fitted("gmeans").save(path, data=False)
    assert answers(torchdp.load(path), NEW_X) == answers(fitted("gmeans"), NEW_X)
    with pytest.raises(ValueError, match="data='no'"):
        loaded.save(path, data="no")


def test_overwritten_rows_are_not_saved(path):
    x = X.copy()
    result = torchdp.dpc(x)
    x += 1
    with pytest.raises(ValueError, match="overwritten"):
        result.save(path)
    assert not path.exists()


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: torchdp.Geodesic(base=f)])
def test_a_function_is_not_saved(wrap, path):
    def my_distance(a, b):
        return torch.cdist(a, b, p=1)

    result = torchdp.dpc(X, n_clusters=3, metric=wrap(my_distance))
    result.save(path)
    torchdp.load(path).save(path)
    loaded = torchdp.load(path)
    assert np.array_equal(loaded.cut(2).labels, result.cut(2).labels)
    with pytest.raises(ValueError, match=r"my_distance.*never stores a function"):
        loaded.predict(NEW_X)


def test_a_classifier_is_not_saved(path):
    from sklearn.naive_bayes import GaussianNB

    result = torchdp.dlcc(X, subset_size=30, strategy="min", classifier=GaussianNB())
    result.save(path)
    loaded = torchdp.load(path)
    assert loaded.estimator is None and np.array_equal(loaded.labels, result.labels)
    with pytest.raises(ValueError, match="never saved"):
        loaded.predict(NEW_X)


def test_images_keep_their_metric(path):
    images = np.random.default_rng(0).random((8, 32, 32), dtype=np.float32)
    result = torchdp.kmedoids(images, 2, metric=torchdp.CWSSIM(level=1, n_orientations=4))
    result.save(path)
    assert_same(result, torchdp.load(path))


def test_the_table_holds_every_record_that_a_result_can():
    for module in pkgutil.walk_packages(torchdp.__path__, "torchdp."):
        if not re.match(r"torchdp\.(cli|estimators|kernels|plot|__main__)", module.name):
            importlib.import_module(module.name)

    def family(base):
        return {kind for child in base.__subclasses__() for kind in (child, *family(child))}

    records = {kind.__name__: kind for kind in family(Record)}
    assert len(records) == len(family(Record)), "two records share a name"
    # The metrics stand in a field of type Any, so no annotation leads to them.
    waiting = ["Geodesic", "CWSSIM", "Mahalanobis", "Periodic", "Standardized", "UnsavedFunction"]
    waiting += [kind.__name__ for kind in family(Result) if not kind.__subclasses__()]
    # Those of stclu's state are saved as sections of plain values.
    reached, sections = set(), {"FitState"}
    waiting += ["Level"]
    while waiting:
        reached.add(name := waiting.pop())
        types = " ".join(str(field.type) for field in dataclasses.fields(records[name]))
        waiting += (set(re.findall(r"\w+", types)) & set(records)) - reached - sections
    assert {records[name] for name in reached} == set(map(record_class, RECORDS))
