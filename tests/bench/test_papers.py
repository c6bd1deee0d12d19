import sys
import types

import numpy as np
import pytest

from bench.papers.__main__ import main
from bench.papers.config import Experiment, find_configs
from bench.papers.run import resolve

CONFIG = """
title = "A table"
data = "line"
method = "toy.split"
scale = "minmax"
settings = { at = 0.5 }
measures = ["k", "ari"]

[[run]]
name = "two classes"
classes = 2
measures = ["k", "ari", "toy.rows"]
paper = { k = 2, rows = "four" }

[[run]]
vary = { at = ["$k"] }

[[run]]
name = "drawn"
data = { generator = "toy.draw", n = 4 }
seeds = 2
measures = ["toy.rows"]

[[run]]
name = "matrix"
method = "toy.largest"
distances = "euclidean"
paper = { largest = 1 }
"""


def test_a_table_from_a_config(tmp_path, monkeypatch, capsys):
    toy = types.SimpleNamespace(
        split=lambda x, at: (x[:, 0] > at).astype(int),
        rows=lambda x, y, result: len(x),
        draw=lambda n, seed: (np.arange(n + 2.0 * seed)[:, None], np.zeros(n + 2 * seed, int)),
        largest=lambda x, at: {"largest": float(x.max())},
    )
    monkeypatch.setitem(sys.modules, "bench.papers.toy", toy)
    np.savez(tmp_path / "line", x=np.array([[0.0, 1, 10, 11, 90]]).T, y=[0, 0, 1, 1, 2])
    (tmp_path / "table.toml").write_text(CONFIG)
    main(["--data", str(tmp_path), str(tmp_path)])
    assert capsys.readouterr().out.splitlines()[4:10] == [
        "| run | k (paper) | ari | rows (paper) | largest (paper) |",
        "|---|---|---|---|---|",
        "| two classes | 2 (2) | 1.000 | 4 (four) | - |",
        "| line, at=$k | 1 | 0.000 | - | - |",
        "| drawn | - | - | 5.0 ± 1.0 | - |",
        "| matrix | - | - | - | 1.000 (1) |",
    ]


def test_a_misspelled_key_is_refused(tmp_path):
    (tmp_path / "table.toml").write_text('metod = "dpc"')
    with pytest.raises(SystemExit, match="metod"):
        Experiment.read(tmp_path / "table.toml")


def test_every_shipped_config_names_things_that_exist():
    runs = [run for path in find_configs([]) for run in Experiment.read(path).runs]
    names = {run.method for run in runs} | {run.prepare for run in runs}
    names |= {name for run in runs for name in run.measures if "." in name}
    names |= {run.data["generator"] for run in runs if isinstance(run.data, dict)}
    assert all(callable(resolve(name)) for name in names if name)
