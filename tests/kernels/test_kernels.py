"""Each fused kernel against its tensor path, through the function that holds both."""

import importlib
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch

import torchdp
from bench.synthetic import embeddings
from tests.samples import awkward, host
from torchdp.core.workspace import Workspace
from torchdp.kernels import dispatch
from torchdp.kernels.source import Layout
from torchdp.neighbors import ivf_half
from torchdp.space.assign import nearest_centers
from torchdp.space.vectors import Vectors

ODD = Layout(torch.bfloat16, aligned_start=False, aligned_stride=False, has_factors=True)
#: A variant of each kernel.
KERNELS = {
    "rerank": (ODD, ODD._replace(dtype=torch.float32), 141),
    "all_pairs": (200,),
    "ivf_scan": (ODD._replace(dtype=torch.float16), 101, 112, 16, 32),
    "assign": (40,),
    "settle": (99, 104),
    "roots": (),
    "overlaps": (),
    "ballot": (),
    "mutual": (1024,),
    "greedy": (256,),
}


def space_of(x, device, cosine=False, dtype=torch.float32):
    rows = torch.from_numpy(x).to(dtype).to(device)
    return Vectors.of(rows, Workspace(rows), cosine=cosine)


def switch_off(device, *names):
    dispatch._failed.update((name, device) for name in names)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("cosine", [False, True])
def test_rerank(launches, accelerator, cosine, dtype):
    x = awkward("plain", 40, 150) * (1e20 if dtype == torch.float32 else 1)
    x[1], x[2] = x[0], 0
    space = space_of(x, accelerator, cosine, dtype)
    rows = torch.arange(10, device=accelerator)
    view, cols = space.select(None, rows * 3 // 2), (rows[:, None] + rows) % 10
    found = host(view.exact_pairs(rows, cols))
    assert launches == ["_distances"] * 2 and found[0, 1] == 0
    switch_off(accelerator, "rerank")
    np.testing.assert_allclose(found, host(view.exact_pairs(rows, cols)), rtol=1e-6)


@pytest.mark.parametrize("kind", ["plain", "far rows", "lattice"])
def test_assign(launches, accelerator, kind):
    space = space_of(awkward(kind, 7100), accelerator)
    centers = space.centered(slice(0, 300)).clone()
    found = host(nearest_centers(space, centers))
    assert launches == ["_two_smallest"] * 2 + ["_nearest_candidate"] * 2
    switch_off(accelerator, "assign", "settle")
    expected = host(nearest_centers(space, centers))
    points = host(space.centered(slice(0, 7100))).astype(np.float64)
    lengths = [np.linalg.norm(points - points[each], axis=1) for each in (found, expected)]
    np.testing.assert_allclose(*lengths, rtol=1e-6)
    assert kind == "far rows" or (found == expected).all()  # float32 has ties that far out


def test_all_pairs(launches, accelerator):
    x = embeddings(4500, 72)[0]
    switch_off(accelerator, "rerank")
    found = torchdp.knn(x[500:], 10, query=x[:600], exact=False, device=accelerator)
    assert launches == ["_bin_minima"] * 2
    np.testing.assert_array_equal(found.indices, torchdp.knn(x[500:], 10, query=x[:600]).indices)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_ivf_scan(launches, accelerator, metric, monkeypatch):
    x = torch.from_numpy(embeddings(4300, 72)[0] * 3).to(accelerator)
    monkeypatch.setattr(ivf_half, "_MAX_ALL_PAIRS", 0)
    switch_off(accelerator, "rerank", "assign")
    options = {"query": x[:600], "exact": False, "metric": metric}
    found = torchdp.knn(x[600:], 10, **options)
    assert launches == ["_scan"] * 2
    switch_off(accelerator, "ivf_scan")
    assert (found.indices == torchdp.knn(x[600:], 10, **options).indices).float().mean() > 0.999


def test_neighbors_that_share_a_bin_send_the_search_to_the_lists(launches, accelerator):
    x = np.tile(embeddings(4096, 32)[0], (3, 1))
    x += np.float32(0.01 * np.random.default_rng(0).normal(size=x.shape))
    switch_off(accelerator, "rerank", "assign", "ivf_scan")
    found = torchdp.knn(x, 5, query=x[:200], exact=False, device=accelerator)
    assert "_bin_minima" in launches and found.recall > 0.95


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_checks_itself(launches, accelerator, name, monkeypatch):
    module, launch = importlib.import_module(f"torchdp.kernels.{name}"), dispatch.launch
    assert module.check(accelerator, *KERNELS[name])

    def faulty(kernel, grid, out, *args, **options):
        launch(kernel, grid, out, *args, **options)
        out.view(-1)[:3] += 1

    monkeypatch.setattr(dispatch, "launch", faulty)
    with suppress(ArithmeticError):  # which drops the kernel too
        assert not module.check(accelerator, *KERNELS[name])


@pytest.mark.parametrize("fault", ["wrong answer", "no compiler"])
def test_a_failed_kernel_warns_once_and_gives_way(launches, accelerator, fault, monkeypatch):
    def broken(kernel, grid, out, *args, **options):
        if fault == "no compiler":
            raise RuntimeError(fault)
        out.zero_()

    monkeypatch.setattr(dispatch, "launch", broken)
    x = awkward("plain", 100)
    with pytest.warns(UserWarning, match=f"'rerank' does not work.*{fault}") as caught:
        found = [torchdp.knn(x, 3, device=accelerator).indices for _ in range(2)]
    assert len(caught) == 1
    np.testing.assert_array_equal(found, [torchdp.knn(x, 3).indices] * 2)


def test_a_lack_of_memory_in_a_launch_is_no_failed_kernel(launches, accelerator, monkeypatch):
    errors, launch = [RuntimeError("Triton Error [CUDA]: out of memory")], dispatch.launch

    def once(*args, **options):
        if errors:
            raise errors.pop()
        launch(*args, **options)

    monkeypatch.setattr(dispatch, "launch", once)
    torchdp.knn(awkward("plain", 20), 3, device=accelerator)
    assert launches == ["_distances"] * 2 and not dispatch._failed


@pytest.mark.parametrize(
    ("has_triton", "has_compiler", "runs"), [(1, 1, True), (0, 1, False), (1, 0, False)]
)
def test_kernels_need_triton_and_a_c_compiler(has_triton, has_compiler, runs, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (9, 0))
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name if has_triton else None)
    monkeypatch.setattr("shutil.which", lambda name: name if has_compiler else None)
    assert dispatch.runs_on.__wrapped__(torch.device("cuda", 0)) is runs


def test_the_kernels_compile_for_ampere_and_hopper(tmp_path):
    pytest.importorskip("triton")
    env = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-W", "error::UserWarning", "-m", "tests.kernels.build"]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], env=env, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()[-2000:]
    built = [line.split() for line in run.stdout.decode().splitlines()]
    assert {tuple(each[:2]) for each in built} == {(k, a) for k in KERNELS for a in ("80", "90")}
    for name, _, shared_bytes, on_tensor_cores in built:
        assert int(shared_bytes) <= 99 * 1024  # what the smaller cards have
        assert on_tensor_cores == str(name in ("all_pairs", "ivf_scan", "assign", "settle"))
