"""Which builds of a kernel a call asks Triton for. No kernel runs here."""

import importlib

import pytest
import torch

import torchdp
from bench.synthetic import embeddings
from torchdp.kernels import dispatch
from torchdp.kernels.source import Source


def build_of(kernel, args):
    """Return all that Triton tells builds apart by."""
    names = getattr(kernel, "do_not_specialize", None) or kernel.kwargs["do_not_specialize"]
    kinds = kernel.fn.__annotations__

    def trait(name, value):
        if torch.is_tensor(value):
            return value.dtype, value.data_ptr() % 16 == 0
        if value is None or "constexpr" in str(kinds[name]):
            return value
        if isinstance(value, float) or name in names:
            return type(value)
        return value == 1, value % 16 == 0

    return tuple(trait(*each) for each in zip(kernel.arg_names, args, strict=True))


def arguments(name, n, d, dtype, start, stride, cosine):
    """Return what the kernel gets for `n` rows of a layout. Every tensor is a slice."""
    width = d // 8 * 8 + 16

    def some(*shape, dtype=torch.float32):
        return torch.zeros(shape[0] + n, *shape[1:], dtype=dtype)[n:]

    raw = torch.zeros(n, stride, dtype=dtype)[:, start : start + d]
    source = Source(raw, torch.ones(n) if cosine else None, 1.0)
    lifted, centers = some(n, width, dtype=torch.half), some(128 * n, width, dtype=torch.half)
    blocks, numbers = some(n, 32, dtype=torch.int32), some(n, dtype=torch.int64)
    return {
        "rerank": (source, source, numbers, some(n, n, dtype=torch.int64)),
        "all_pairs": (lifted, centers, 128),
        "ivf_scan": (lifted.clone(), lifted, blocks, numbers, blocks, n, source, some(d), 1.0),
        "assign": (lifted, centers[:n]),
        "settle": (lifted, centers[:n], some(n), some(n, d), some(n, d)),
    }[name]


@pytest.mark.parametrize("name", ["rerank", "all_pairs", "ivf_scan", "assign", "settle"])
@pytest.mark.parametrize(
    "layout",
    [
        (64, torch.float32, 0, 64, False),
        (50, torch.float16, 0, 64, True),
        (48, torch.bfloat16, 3, 51, False),
        (33, torch.float32, 4, 40, True),
    ],
)
def test_the_check_and_any_number_of_rows_take_one_build(name, layout, monkeypatch):
    pytest.importorskip("triton")
    module, builds, variants = importlib.import_module(f"torchdp.kernels.{name}"), [], set()

    def listed(kernel, grid, *args, **options):
        builds.append(build_of(kernel, args))
        args[0].zero_()

    monkeypatch.setattr(dispatch, "launch", listed)
    for n in (1, 16, 19):
        args = arguments(name, n, *layout)
        module.run(*args)
        variants.add(module.variant(*args))
    (variant,) = variants
    module.check(torch.device("cpu"), *variant)
    assert len(builds) == 4 and len(set(builds)) == 1


def graph_arguments(name, n):
    """The same for the kernels of a graph, with `n` rows, neighbors, sets or clusters."""

    def some(*shape, dtype=torch.int64):
        return torch.zeros(shape[0] + n, *shape[1:], dtype=dtype)[n:]

    sets, rows = some(n, n + 1, dtype=torch.int32), some(n)
    tables, masses = (
        some(2, n, n + 1, n + 1, dtype=torch.float),
        some(2, n, n + 1, dtype=torch.float),
    )
    return {
        "roots": (some(n, n + 1),),
        "overlaps": (sets, sets[:, :n], sets, rows, None if n % 2 else rows, 2**14),
        "ballot": (sets, sets > 0, rows, some(n, n), some(n, n, n, dtype=torch.float), rows),
        "mutual": (tables, masses, 1000, n, 0.65, 1, 0.01),
        "greedy": (tables, masses, 256, 1, (0.15, 4), 0.01),
    }[name]


@pytest.mark.parametrize(
    ("name", "n_kernels"),
    {"roots": 1, "overlaps": 1, "ballot": 2, "mutual": 2, "greedy": 1}.items(),
)
def test_any_graph_takes_the_builds_that_were_checked(name, n_kernels, monkeypatch):
    pytest.importorskip("triton")
    module, builds, variants = importlib.import_module(f"torchdp.kernels.{name}"), set(), set()

    def listed(kernel, grid, *args, **options):
        builds.add((kernel.__name__, build_of(kernel, args)))
        for values in filter(torch.is_tensor, args):
            values.zero_()

    monkeypatch.setattr(dispatch, "launch", listed)
    for n in (1, 16, 19):
        module.run(*graph_arguments(name, n))
        variants.add(module.variant(*graph_arguments(name, n)))
    (variant,) = variants
    assert not module.check(torch.device("cpu"), *variant)
    assert len(builds) == n_kernels


def test_each_variant_is_checked_once(launches, accelerator):
    x = torch.from_numpy(embeddings(12, 32)[0]).to(accelerator)
    for rows, total in ((x, 2), (x[:9], 3), (x.half(), 5), (x[:, 1:], 7), (x[:7, 1:], 8)):
        torchdp.knn(rows, 2)
        assert len(launches) == total


def test_a_small_input_waits_for_no_build(accelerator, monkeypatch):
    asked = []
    monkeypatch.setattr(dispatch, "runs_on", lambda device: True)
    monkeypatch.setattr(dispatch, "fused", lambda name, *args: asked.append(name))
    x = torch.from_numpy(embeddings(11_000)[0]).to(accelerator)
    torchdp.knn(x[:2225], 30)
    torchdp.knn(x[:2225], 30, exact=False)
    torchdp.kmeans(x[:4096], 512, init=x[:512], max_iter=1)
    torchdp.stclu(x[:500])
    assert not asked
    torchdp.knn(x, 30, query=x[:40])
    assert asked == ["rerank"]
