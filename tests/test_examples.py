"""Each example runs as a script, and shows what it says it does."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.image
import pytest
import torch

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")

    def run(name, *flags):
        monkeypatch.setattr(sys, "argv", [name, *flags])
        with torch.random.fork_rng(devices=[]):
            runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_topics(run):
    topics = re.findall(r"^\d+: (.+) \(", run("topics.py", "--encoder", "tfidf"), re.MULTILINE)
    assert 5 <= len(topics) <= 80
    for subject in ("address", "message"):
        assert any(subject in keywords for keywords in topics)


def test_pseudo_labels(run):
    epochs = re.findall(r"(\d+)% of rows kept .* ARI (\S+)", run("pseudo_labels.py"))
    assert len(epochs) == 5
    assert all(int(kept) > 60 for kept, _ in epochs[1:])
    assert float(epochs[-1][1]) > 0.5


def test_decision_graph(run):
    assert "density" in run("decision_graph.py")
    chosen = run("decision_graph.py", "--min-density", "10", "--min-delta", "2.5")
    assert chosen.startswith("5 clusters")
    assert matplotlib.image.imread("decision_graph.png").std() > 0
