"""Each example runs as a script, and shows what it says it does."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import torch

from bench import pseudo_labels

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
    printed = run("topics.py", "--encoder", "tfidf", "--page", "topics.html")
    topics = re.findall(r"^(?: +\d+){3}  (.+?)  ", printed, re.MULTILINE)
    assert topics[0] in Path("topics.html").read_text("utf-8")
    assert 5 <= len(topics) <= 80
    for subject in ("address", "message"):
        assert any(subject in keywords for keywords in topics)


def test_pseudo_labels_gain(run):
    scores = re.findall(r"ARI (\S+), precision (\S+)", run("pseudo_labels.py"))
    frozen, trained = np.array(scores, dtype=float)
    assert trained[0] > frozen[0] and trained[1] > frozen[1] + 0.05


def test_pseudo_labels_beat_each_part_alone(dataset):
    """Its parts are the frozen rows, and the loss without the clusters."""
    x, y = map(torch.from_numpy, dataset("embeddings/bbc_minilm"))
    with torch.random.fork_rng(devices=[]):
        recipe, frozen, contrastive = (
            np.mean([pseudo_labels.trial(x.float(), y, loop, seed) for seed in (10, 11)], 0)
            for loop in ("Recipe", "Frozen", "No pseudo-labels")
        )
    assert recipe[0] > contrastive[0] + 0.05
    assert recipe[1] > frozen[1] + 0.03


def test_decision_graph(run):
    assert "density" in run("decision_graph.py")
    chosen = run("decision_graph.py", "--min-density", "10", "--min-delta", "2.5")
    assert chosen.startswith("5 clusters")
    assert matplotlib.image.imread("decision_graph.png").std() > 0
