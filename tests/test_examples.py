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


def test_the_loss_needs_its_pseudo_labels(dataset):
    """Without them it tears large classes apart."""
    x, y = map(torch.from_numpy, dataset("embeddings/tweet_minilm"))
    with torch.random.fork_rng(devices=[]):
        recipe, contrastive = (
            np.mean([pseudo_labels.trial(x.float(), y, loop, seed)[0] for seed in (10, 11)])
            for loop in ("Recipe", "No pseudo-labels")
        )
    assert recipe > contrastive + 0.05


def test_decision_graph(run):
    assert "density" in run("decision_graph.py")
    chosen = run("decision_graph.py", "--min-density", "10", "--min-delta", "2.5")
    assert chosen.startswith("5 clusters")
    assert matplotlib.image.imread("decision_graph.png").std() > 0
