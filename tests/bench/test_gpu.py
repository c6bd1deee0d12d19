"""`make gpu`, at small sizes."""

import dataclasses

import pytest
import torch

import torchdp
from bench import gpu
from bench.synthetic import embeddings


def test_the_report_runs_and_finds_no_fault(accelerator, capsys):
    assert gpu.report(accelerator, [300, 1500], [16], repeats=1) == []
    lines = [line.split(" | ") for line in capsys.readouterr().out.splitlines()]
    calls = [line for line in lines if line[0] == "| 1,500"]
    assert len(calls) == 3 and all(float(cell) > 0 for cell in calls[0][1:-1])


def test_the_counts_are_those_of_the_simulated_device(measure):
    x = torch.from_numpy(embeddings(300, 32)[0]).to("sim")
    with measure() as cost:
        torchdp.stclu(x)
    assert gpu.counts_of(x) == pytest.approx((cost.ops, cost.syncs + cost.uploads), rel=0.03)


def test_the_stages_include_the_peaks_and_the_graph(accelerator):
    spent = gpu.stage_times(torch.from_numpy(embeddings(300, 32)[0]).to(accelerator))
    assert {"peaks", "graph", "methods"} <= {name.partition(".")[0] for name in spent}


def test_other_labels_than_the_cpus_are_a_fault(accelerator, monkeypatch):
    def wrong_on_the_device(x, fit=torchdp.stclu):
        result = fit(x)
        return result if x.is_cpu else dataclasses.replace(result, labels=result.labels.flip(0))

    monkeypatch.setattr(torchdp, "stclu", wrong_on_the_device, raising=False)
    (fault,) = gpu.report(accelerator, [300], [4], repeats=1)
    assert "ARI with the CPU's labels" in fault
