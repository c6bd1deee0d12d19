"""The commands from end to end."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import uuid
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import torchdp
from tests.plot.test_page import data_of
from tests.samples import blobs, same_partition
from torchdp.cli import METHODS, commands

X, Y = blobs(120, 3, 3)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(id=[f"{i:03}" for i in range(120)])


@pytest.fixture(autouse=True)
def files(run):
    np.save("x.npy", X)
    FRAME.to_csv("x.csv", index=False)


def test_labels_go_to_stdout_and_the_summary_to_stderr(run):
    done = run("cluster x.npy")
    assert done.out.startswith("row,label\n0,")
    assert done.labels == torchdp.stclu(X).labels.tolist()
    assert done.err.startswith("stclu: 120 row(s) in 3 cluster(s)")


@pytest.mark.parametrize("name", ["labels.csv", "labels.parquet"])
def test_ids_are_carried_through_as_written(run, name):
    assert run(f"cluster x.csv --out {name}").out == ""
    written = pd.read_csv(name, dtype={"id": str}) if "csv" in name else pd.read_parquet(name)
    assert written["id"].tolist() == FRAME["id"].tolist()
    assert same_partition(written["label"], Y)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_fits_saves_and_predicts(run, method):
    options = {"n_clusters": 3} if method in ("kmeans", "kmedoids", "dpc") else {}
    flags = "--n-clusters 3" if options else ""
    expected = getattr(torchdp, method)(X, **options)
    done = run(f"cluster x.npy --method {method} {flags} --save model")
    assert done.labels == expected.labels.tolist() == torchdp.load("model").labels.tolist()
    assert run("predict model x.npy").labels == expected.predict(X).tolist()


@pytest.mark.parametrize(
    ("flags", "start"), [("--plot p.png", b"\x89PNG"), ("--method gmeans --plot p.svg", b"<?xml")]
)
def test_plots(run, flags, start):
    assert same_partition(run(f"cluster x.csv {flags}").labels, Y)
    assert Path(flags.split()[-1]).read_bytes().startswith(start)


def test_many_clusters_are_drawn_apart_and_numbered(run, monkeypatch):
    figures = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda self, *_, **__: figures.append(self)
    )
    rng = np.random.default_rng(0)
    np.save("many.npy", rng.normal(size=(100, 30)).repeat(4, 0) + rng.normal(0, 0.2, (400, 30)))
    for flag in ("", "--projection pca"):
        assert run(f"cluster many.npy --method dpc --n-clusters 100 --plot p.png {flag}").labels
    purities = []
    for figure in figures:
        (dots,) = figure.axes[0].collections
        nearest = torchdp.knn(np.asarray(dots.get_offsets()), 3).indices[:, -1]
        purities.append((dots.get_facecolors() == dots.get_facecolors()[nearest]).all(1).mean())
    assert purities[0] > 0.95 > 0.6 > purities[1]
    assert len(figures[0].axes[0].texts) > 80


@pytest.mark.parametrize("files", ["t.csv", "t.parquet", "t.npz", "a.jsonl b.jsonl"])
def test_a_report(run, files):
    texts = [f"{['tea', 'bus', 'cat'][y]} {i}" for i, y in enumerate(Y)]
    columns = {"Body": texts, "id": [f"{i:03}" for i in range(120)], "secret": ["hush"] * 120}
    frame = pd.DataFrame(columns).assign(label=Y, v=X.tolist())
    frame.to_csv("t.csv", index=False)
    frame.to_parquet("t.parquet")
    np.savez("t.npz", v=X, label=Y, **columns)
    frame[:50].to_json("a.jsonl", orient="records", lines=True)
    frame[50:].to_json("b.jsonl", orient="records", lines=True)
    done = run(f"cluster {files} --text body --ignore secret --report page.html")
    assert same_partition(done.labels, Y) and done.out.startswith("id,label\n000,")
    data = data_of(Path("page.html"))
    assert sorted(name.split()[0].strip(",") for name in data["names"]) == ["bus", "cat", "tea"]
    assert sorted(column["name"] for column in data["columns"]) == ["id", "label"]
    assert "hush" not in json.dumps(data) and texts[-1] in json.dumps(data)


def test_the_text_is_no_feature_and_is_checked_before_the_fit(run, monkeypatch):
    done = run("cluster x.csv --text c --report page.html")
    assert "features: a, b\n" in done.err and done.status == 0
    monkeypatch.setattr(commands, "time", None)
    assert "--text names 'body'" in run("cluster x.csv --text body --report new.html").error
    assert not Path("new.html").exists()


def test_noise_and_scores(run):
    x = np.concatenate([X, [[500, 500, 500]]])
    np.save("x.npy", x)
    expected = torchdp.stclu(x, noise=True)
    assert run("cluster x.npy --noise").labels == expected.labels.tolist()
    assert expected.labels[-1] == -1
    for name, read in (("a.csv", pd.read_csv), ("a.parquet", pd.read_parquet)):
        assert run(f"cluster x.npy --noise --scores --out {name}").status == 0
        assert list(read(name)) == ["row", "label", "strength", "outlier_score"]
        np.testing.assert_allclose(read(name)["strength"], expected.strengths, 1e-6)
        np.testing.assert_allclose(read(name)["outlier_score"], expected.outlier_scores, 1e-6)
    torchdp.stclu(X).save("model")
    assert run("predict model x.npy --noise").labels[-1] == -1
    assert run("predict model x.npy").labels[-1] >= 0
    torchdp.kmeans(X, 3).save("model")
    assert "--noise needs a model of stclu" in run("predict model x.npy --noise").error


@pytest.mark.parametrize(
    "ids",
    [
        [2**63 + i for i in range(-5, 5)],
        [f"{i:03}" for i in range(9)] + ["=1+1"],
        [uuid.UUID(int=i) for i in range(10)],
    ],
)
def test_parquet_changes_no_id(run, ids):
    column = pa.array(ids, pa.uint64() if isinstance(ids[0], int) else None)
    pq.write_table(pa.table({"id": column, "v": X[:10].tolist()}), "x.parquet")
    assert run("cluster x.parquet --out y.parquet").status == 0
    assert pq.read_table("y.parquet")["id"].to_pylist() == ids


@pytest.mark.parametrize("name", ["bits.npy", "bits.parquet", "bits.jsonl", "bits.csv"])
def test_packed_bits(run, name):
    rng = np.random.default_rng(0)
    packed = np.packbits((rng.random((3, 64)) < 0.5)[Y] ^ (rng.random((120, 64)) < 0.1), axis=1)
    np.save("bits.npy", packed)
    pd.DataFrame({"v": list(packed)}).to_parquet("bits.parquet")
    pd.DataFrame({"v": list(packed)}).to_json("bits.jsonl", orient="records", lines=True)
    pd.DataFrame(packed).add_prefix("byte").to_csv("bits.csv")
    done = run(f"cluster {name} --metric packed_hamming --save model")
    assert same_partition(done.labels, Y) and "warning" not in done.err
    assert run(f"predict model {name}").labels == done.labels


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", ["counted.npy", "counted.npz", "counted.csv"])
def test_a_row_counter_is_left_out_of_arrays_as_of_tables(run, name, start):
    counted = np.column_stack([np.arange(120) + start, X])
    np.save("counted.npy", counted)
    np.savez("counted.npz", counted)
    np.savetxt("counted.csv", counted, delimiter=",")
    assert run(f"cluster {name}").labels == torchdp.stclu(counted[:, 1:]).labels.tolist()
    assert run(f"cluster {name} --features *").labels == torchdp.stclu(counted).labels.tolist()


def test_later_arrays_follow_the_first_ones_counter(run):
    counted = np.column_stack([np.arange(120), X])
    np.save("a.npy", counted[:50])
    np.save("b.npy", counted[50:])
    done = run("cluster a.npy b.npy --save model")
    assert same_partition(done.labels, Y) and "left out: the first column" in done.err
    assert run("predict model b.npy").labels == done.labels[50:]
    assert run("predict model x.npy").labels == done.labels
    kept = run("cluster a.npy --features * --save model").labels
    assert run("predict model a.npy").labels == kept


def test_distances_that_count_are_no_counter(run):
    np.save("line.npy", abs(np.arange(20.0) - np.arange(20.0)[:, None]))
    assert len(run("cluster line.npy --metric precomputed --method dpc").labels) == 20


def test_an_empty_row_keeps_its_number(run):
    pd.DataFrame({"v": [None, *X[:5].tolist(), None, *X[5:9].tolist()]}).to_csv(
        "x.csv", index=False
    )
    done = run("cluster x.csv --out y.csv")
    assert pd.read_csv("y.csv")["row"].tolist() == [1, 2, 3, 4, 5, 7, 8, 9, 10]
    assert "2 empty row(s) get no label: row 0, 6" in done.err


def test_a_model_of_an_earlier_release_predicts(run):
    saved = Path(__file__).parents[1] / "saved" / "v1"
    x = np.load(saved / "new_x.npy")
    names = [f"f{i}" for i in range(x.shape[1])]
    layout = {"features": names, "vectors": False, "id": "id", "width": None}
    shutil.copy(saved / "kmeans.tdp", "model")
    with zipfile.ZipFile("model", "a") as model:
        model.writestr("columns.json", json.dumps(layout))
    pd.DataFrame(x, columns=names).iloc[:, ::-1].to_csv("new.csv", index_label="id")
    assert run("predict model new.csv").labels == torchdp.load("model").predict(x).tolist()
    run("cluster new.csv --save model")
    with zipfile.ZipFile("model") as model:
        assert json.loads(model.read("columns.json")) == layout | {"features": names[::-1]}


def test_computes_on_a_device(run, accelerator):
    fitted = run(f"cluster x.csv --device {accelerator} --save model").labels
    assert same_partition(fitted, Y)
    assert run(f"predict model x.csv --device {accelerator}").labels == fitted


def test_flags_override_the_config(run):
    metric = 'metric = { object = "Geodesic", n_neighbors = 4 }'
    Path("c.toml").write_text(f'method = "dpc"\nn_clusters = 2\n{metric}', "utf-8-sig")
    expected = torchdp.dpc(X, n_clusters=7, metric=torchdp.Geodesic(n_neighbors=4))
    assert run("cluster x.npy --config c.toml --n-clusters 7").labels == expected.labels.tolist()


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("n_cluster = 3", "stclu has no option 'n_cluster'"),
        ("method = 'knn'", "method='knn' is not known"),
        ("alpha = 2", "alpha=2 is not valid"),
        ("alpha: 2", "c.toml: Cannot read it as TOML"),
        ("metric = { object = 'load' }", "metric.object='load' is not known"),
        ("metric = { object = 'Geodesic', k = 3 }", "'k'"),
    ],
)
def test_a_bad_config(run, config, cause):
    Path("c.toml").write_text(config)
    assert cause in run("cluster x.npy --config c.toml").error


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required: command"),
        ("cluster x.npy --meth dpc", "unrecognized arguments"),
        ("cluster y.npy", "y.npy: No such file"),
        ("cluster .", "x.csv and x.npy differ in kind"),
        ("cluster x.npy --method dpc --scores", "--scores needs the method stclu"),
        ("cluster x.npy --method dpc --noise", "dpc has no option 'noise'"),
        ("cluster x.npy --metric precomputed --standardize", "spoil precomputed distances"),
        ("cluster x.npy --metric hamming --standardize", "spoil hamming distances"),
        ("cluster x.csv --separator ab", "not one character"),
        ("cluster x.npy --method dpc --projection layout", "layout needs the method stclu"),
        ("cluster x.npy --text body", "Add --report"),
        ("cluster x.npy --report no/page.html", "cannot be written"),
        ("cluster x.npy --config c.toml", "c.toml: No such file"),
        ("cluster x.npy --method kmeans", "kmeans needs --n-clusters"),
        ("cluster x.npy --n-clusters 500", "n_clusters=500 is too large"),
        ("cluster x.npy --device tpu", "device='tpu' is not available"),
        ("cluster x.npy --id name", "one array with no names"),
        ("predict x.csv x.npy", "x.csv is not a saved torchdp result"),
    ],
)
def test_errors_are_one_line(run, line, cause):
    done = run(line)
    assert cause in done.error
    assert done.err.count("\n") == 1


def test_a_missing_package_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert run("cluster x.csv").error.endswith("pip install pyarrow")


def test_a_warning_is_one_line(run):
    Path("c.toml").write_text("max_clusters = 2")
    done = run("cluster x.npy --method gmeans --config c.toml")
    assert done.status == 0 and done.err.startswith("warning: ")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--out x.csv", "is an input"),
        ("--out link.csv", "is an input"),
        ("--save c.toml --config c.toml", "is an input"),
        ("--out a.csv --save ./a.csv", "is the --out file"),
        ("--out nowhere/a.csv", "cannot be written"),
        ("--save .", "is a folder"),
        ("--out a.xlsx", "must end in .csv or .parquet"),
        ("--plot a.doc", "must end in .png"),
    ],
)
def test_outputs_are_checked_before_the_file_is_read(run, monkeypatch, flags, cause):
    os.link("x.csv", "link.csv")
    monkeypatch.delattr(commands, "read_files")
    assert cause in run(f"cluster x.csv {flags}").error


@pytest.mark.parametrize(
    ("fault", "status"),
    [(OSError(28, "No space left"), 1), (KeyboardInterrupt(), 130), (signal.SIGTERM, 143)],
)
def test_old_outputs_survive_a_failed_run(run, monkeypatch, fault, status):
    def fail(path, *_):
        path.write_text("half")
        if fault is signal.SIGTERM:
            assert callable(signal.getsignal(fault))  # or the signal would end pytest
            signal.raise_signal(fault)
        raise fault

    for name in ("labels.csv", "model"):
        Path(name).write_text("old")
    monkeypatch.setattr(commands, "_save_model", fail)
    assert run("cluster x.npy --out labels.csv --save model").status == status
    assert Path("labels.csv").read_text() == Path("model").read_text() == "old"
    assert sorted(os.listdir()) == ["labels.csv", "model", "x.csv", "x.npy"]


def test_ids_stay_text_in_a_spreadsheet(run):
    formulas = ["=1+1", "+1+1", "-1+1", "@A1", " =1", "\tx"]
    plain = ["-5", "a;=1", 'say "hi", Zoë', "a\rb"]
    np.savez("x.npz", **{"x": X[:10], "=id": formulas + plain})
    assert run("cluster x.npz --out labels.csv").status == 0
    with open("labels.csv", encoding="utf-8", newline="") as stream:
        cells = [row[0] for row in csv.reader(stream)]
    assert cells == ["'=id", *(f"'{text}" for text in formulas), *plain]
    assert '"a;=1"' in Path("labels.csv").read_text("utf-8")


def test_predict_takes_the_columns_of_the_fit(run):
    fitted = run("cluster x.csv --features c,a --save model").labels
    FRAME[["id", "b", "a", "c"]].rename(columns=str.upper).assign(d=1.5).to_parquet("new.parquet")
    assert run("predict model new.parquet").labels == fitted
    FRAME.rename(columns={"c": "z"}).to_csv("renamed.csv")
    assert "fitted on c, but the file has only" in run("predict model renamed.csv").error
    assert run("predict model renamed.csv --features z,a").labels == fitted
    assert "columns have no names" in run("predict model x.npy").error
    assert "is an input" in run("predict model x.csv --out x.csv").error


def test_predict_without_names(run):
    FRAME.assign(id="x").to_csv("four.csv", header=False, index=False)
    FRAME[list("abc")].to_csv("indexed.csv", header=False)
    fitted = run("cluster indexed.csv --save model").labels
    assert run("predict model indexed.csv").labels == fitted
    assert "laid out otherwise" in run("predict model x.csv").error
    assert run("predict model four.csv").status == 1

    result = torchdp.stclu(X)
    result.save("model")
    assert "knows no column's name" in run("predict model x.csv").error
    assert run("predict model x.csv --features a,b,c").labels == result.labels.tolist()
    np.save("narrow.npy", X[:, :2])
    assert "2 columns" in run("predict model narrow.npy").error


@pytest.mark.parametrize(
    ("terminal", "flag", "shown"),
    [
        (True, "", True),
        (True, "--no-progress", False),
        (False, "", False),
        (False, "--progress", True),
    ],
)
def test_progress_is_on_at_a_terminal(run, monkeypatch, terminal, flag, shown):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert ("%|" in run(f"cluster x.npy --method dpc {flag}").err) == shown


def test_demo(run):
    printed = dict(line.split(": ") for line in run("demo").out.splitlines())
    x, y = load_digits(return_X_y=True)
    result = torchdp.stclu(x.astype(np.float32))
    assert int(printed["clusters found"]) == result.n_clusters
    assert float(printed["ARI"]) == round(adjusted_rand_score(y, result.labels), 3) > 0.6
    assert printed["time"].endswith(" s")


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_long_run_without_a_trace():
    np.savez("big.npz", x=np.random.default_rng(0).normal(size=(400_000, 8)).astype(np.float32))
    # A test run in the background inherits an ignored SIGINT.
    start = "import runpy, signal; signal.signal(2, signal.default_int_handler); "
    start += "runpy.run_module('torchdp', run_name='__main__')"
    line = [sys.executable, "-c", start, "cluster", "big.npz", "--method", "dpc", "--out", "a.csv"]
    env = os.environ | {"PYTHONPATH": str(Path(torchdp.__file__).parents[1])}
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True, env=env) as process:
        try:
            assert process.stderr.readline() == "features: x\n"
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == -signal.SIGINT
        finally:
            process.kill()
        assert process.stderr.read() == ""
    assert sorted(os.listdir()) == ["big.npz", "x.csv", "x.npy"]
