"""What `plot.explorer` writes, and what it refuses. `test_browser.py` opens the page."""

import base64
import datetime
import io
import json
import re
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import torchdp
from tests.samples import blobs
from torchdp import plot
from torchdp.plot import page, page_data
from torchdp.plot.legends import legend, read_columns
from torchdp.plot.thumbnails import thumbnails

X, Y = blobs(120, 6, 3)
TEXTS = [f"{word} {row}" for row, word in enumerate(np.array(["tea", "bus", "cat"])[Y])]


def data_of(path):
    (text,) = re.findall(r'type="application/json">(.*?)</script>', path.read_text("utf-8"))
    return json.loads(text)


@pytest.fixture(scope="module")
def result():
    return torchdp.stclu(X)


def test_the_page_holds_the_result(result, device, tmp_path, monkeypatch):
    monkeypatch.setattr("torchdp.graph.layout._ROW_STEPS", 2)  # the browser's tests check the map
    there = result.to(device)
    plot.explorer(there, tmp_path / "page", texts=TEXTS, columns={"y": torch.tensor(Y).to(device)})
    data, table = data_of(tmp_path / "page"), torchdp.describe(result, TEXTS)
    rows = np.array(data["rows"])
    assert sorted(rows) == list(range(120)) and data["notes"] == []
    assert data["texts"] == [TEXTS[row] for row in rows] and data["names"] == list(table.names)
    assert data["labels"] == result.labels[rows].tolist()
    for cluster, exemplars in enumerate(table.exemplars):
        assert rows[result.labels[rows] == cluster][:3].tolist() == exemplars.tolist()
    assert sorted(name for name, *_ in data["levels"][data["ownLevel"]]) == ["bus", "cat", "tea"]


def test_a_sample_and_a_cut_are_stated(result, tmp_path, monkeypatch):
    monkeypatch.setattr(page_data, "MAX_POINTS", 50)
    monkeypatch.setattr(page_data, "MAX_IMAGES", 20)
    monkeypatch.setattr(page_data, "_ALL_CHARACTERS", 5000)
    plot.explorer(result, tmp_path / "page", texts=[text * 99 for text in TEXTS])
    data = data_of(tmp_path / "page")
    assert "sample of 50 rows" in data["notes"][0] and "cut at 100 char" in data["notes"][1]
    assert data["sizes"] == [40] * 3 and {len(text) for text in data["texts"]} == {100}
    plot.explorer(result, tmp_path / "page", images=X.reshape(-1, 2, 3))
    assert len(data_of(tmp_path / "page")["images"]) == 20


def test_the_sample_is_even_and_loses_no_cluster():
    exemplars = np.arange(999_900, 1_000_000)[:, None]
    rows = page_data.fair_sample(1_000_000, 100_000, exemplars)
    assert len(set(rows)) == 100_000 and np.isin(exemplars, rows).all()
    np.testing.assert_allclose(np.bincount(rows // 100_000), 10_000, rtol=0.04)


def keys_of(values):
    """Return each row's value and the title of its key, as the page spells them."""
    ((_, cells),) = read_columns({"c": values}, len(values))
    found = legend("c", cells)
    return [(found["values"][at], found["keys"][found["keyOf"][at]][0]) for at in found["codes"]]


def test_numbers_fall_in_ranges_of_equal_counts():
    found = keys_of(np.r_[np.arange(79.0), np.inf, np.nan])
    assert found[12] == ("12", "10 to 19") and found[-2:] == [
        ("inf", "70 to inf"),
        ("", "(missing)"),
    ]
    assert keys_of([2**70, 12345678.0, 0.25]) == [(v, v) for v in (str(2**70), "12345678", "0.25")]


@pytest.mark.parametrize("form", [list, pd.Series, lambda days: np.array(days, "M8[ns]")])
def test_dates_fall_in_ranges(form):
    days = [datetime.datetime(2020, 1, day) for day in range(1, 25)]
    found = keys_of(form([*days, None]))
    assert re.fullmatch("2020-01-04.* to 2020-01-06.*", found[4][1]) and found[-1][1] == "(missing)"


def test_rare_and_mixed_values():
    day, time = datetime.date(2020, 1, 2), datetime.datetime(2020, 1, 1)
    assert keys_of([day, time, np.float32("nan")])[::2] == [(str(day),) * 2, ("", "(missing)")]
    found = keys_of([*"abcdefghijklmnopqrst", "t", 1, [2], b"\xff", "", pd.NA])
    assert found[19] == ("t", "t") and found[22] == ("[2]", "(5 more)")
    assert found[-2:] == [("", "(missing)")] * 2 and keys_of([None]) == [("", "(missing)")]


def decoded(address):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))))


def test_pictures_in_every_form(tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(6, 9, 3), dtype=np.uint8)
    pixels[0, 0] = 0, 255, 0
    Image.fromarray(pixels).save(path := tmp_path / "a.png")
    channels_first = torch.from_numpy(pixels).permute(2, 0, 1) / 255
    forms = [pixels, channels_first, pixels / 50 - 2, path, str(path), path.read_bytes()]
    forms += [Image.fromarray(pixels), None]
    *found, missing = thumbnails(pd.Series(forms, index=range(8, 0, -1)), np.arange(8))
    assert missing == "" and all(np.array_equal(decoded(each), pixels) for each in found)
    large, clear = Image.new("L", (900, 300)), np.zeros((5, 5, 4), np.uint8)
    large, clear = map(decoded, thumbnails([large, clear], np.arange(2)))
    assert large.shape == (37, 112, 3) and large.max() == 0 and clear.min() == 255


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"texts": TEXTS[1:]}, "texts has 119 items, but there are 120 rows"),
        ({"images": [None]}, "images has 1 items"),
        ({"images": [None] * 119 + ["absent.png"]}, r"images\[119\] is no picture.*absent.png"),
        ({"images": X}, r"is no picture \(it has shape \(6,\)"),
        ({"columns": {"year": [1]}}, r"columns\['year'\] has 1 items"),
        ({"columns": pd.Series(Y)}, "columns is a Series"),
        ({"columns": [Y]}, "columns is a list"),
    ],
)
def test_bad_values_are_refused_before_the_map(result, options, message, tmp_path, monkeypatch):
    monkeypatch.setattr(torchdp.STCluResult, "layout", None)
    with pytest.raises(ValueError, match=message):
        plot.explorer(result, tmp_path / "page.html", **options)
    assert not list(tmp_path.iterdir())


def test_other_refusals(result, tmp_path, monkeypatch):
    monkeypatch.setattr(torchdp.STCluResult, "layout", None)
    path = tmp_path / "page.html"
    with pytest.raises(ValueError, match=r"cannot draw this KMeansResult\. Pass a result of stclu"):
        plot.explorer(torchdp.kmeans(X, 3), path)
    with pytest.raises(ValueError, match="explorer needs the fitted rows"):
        plot.explorer(result.without_data(), path)
    with pytest.raises(ValueError, match="path is a list"):
        plot.explorer(result, TEXTS)
    with pytest.raises(FileNotFoundError, match="absent"):
        plot.explorer(result, tmp_path / "absent" / "page.html")
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(ImportError, match="pip install plotly"):
        plot.explorer(result, path)


def test_a_file_is_replaced_only_by_a_whole_one(result, tmp_path, monkeypatch):
    def write_half(path, content):
        path.write_text("half")
        raise OSError("No space left on device")

    (path := tmp_path / "page.html").write_text("earlier")
    monkeypatch.setattr(page, "page_data", lambda *_: {})
    monkeypatch.setattr(type(path), "write_bytes", write_half)
    with pytest.raises(OSError, match="No space"):
        plot.explorer(result, path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
