"""The three steps of ``--report``."""

import sys
from pathlib import Path

import pyarrow as pa
import pytest

import torchdp
from tests.plot.test_page import data_of
from tests.samples import blobs
from torchdp.cli.report import check_report, read_report


def test_the_page_has_the_texts_and_the_other_columns(tmp_path):
    x, y = blobs(60, k=2)
    columns = {"id": range(60), "body": pa.chunked_array([[["tea", "bus"][each] for each in y]])}
    check_report(Path("page.HTML"), "body", "stclu")
    read_report(columns, "body", 60).write(tmp_path / "draft.tmp", torchdp.stclu(x))
    data = data_of(tmp_path / "draft.tmp")
    assert sorted(data["names"]) == ["bus", "tea"]
    assert [column["name"] for column in data["columns"]] == ["id"]


@pytest.mark.parametrize(
    ("report", "text", "method", "message"),
    [
        (None, "body", "stclu", "Add --report"),
        (Path("page.csv"), None, "stclu", "page.csv must end in .html"),
        (Path("page.html"), None, "kmeans", "needs the method stclu, not kmeans"),
    ],
)
def test_flags_are_refused(report, text, method, message):
    check_report(None, None, method)
    with pytest.raises(ValueError, match=message):
        check_report(report, text, method)


@pytest.mark.parametrize(
    ("module", "package"),
    [("plotly.offline", "plotly"), ("matplotlib", "matplotlib"), ("sklearn", "scikit-learn")],
)
def test_a_missing_package_is_named(module, package, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {package}$"):
        check_report(Path("page.html"), "body", "stclu")


def test_columns_are_refused():
    with pytest.raises(ValueError, match=r"--text names 'body', but .* only title"):
        read_report({"title": ["a"]}, "body", 1)
    with pytest.raises(ValueError, match="Column 'body' has 1 items, but there are 2 rows"):
        read_report({"body": ["a"]}, "body", 2)
