"""Check the labels on a GPU against the CPU's, and time each stage beside plain torch and FlashLib.

It needs no data. Times are in milliseconds, and are warm medians unless a column says otherwise.
"""

from __future__ import annotations

import argparse
import importlib.util
import inspect
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdp
from bench import harness
from bench.synthetic import embeddings
from torchdp.kernels import dispatch
from torchdp.scores import ari

K = 30
STEPS = 10
_METHOD = "torchdp.methods.stclu."
#: The packages whose functions count as stages when the method calls them.
_STAGES = tuple(f"torchdp.{name}." for name in ("distributed", "graph", "neighbors", "peaks"))
_SHOWN_STAGES = 12
_MAX_CPU_ROWS = 100_000
_MAX_EXACT_ROWS = 100_000
#: The ARI with the CPU's labels, after an exact search and after each device's approximate one.
_AGREEMENT = {True: 0.99, False: 0.9}
_GRAPH_KERNELS = "overlaps", "roots", "ballot", "mutual", "greedy"
#: Operators that wait for the device, besides copies.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "bincount", "_unique2", "unique_consecutive"}


class Launches(TorchDispatchMode):
    """Counts the operators that run on a device, and the host's waits: syncs and uploads."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.waits = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out, name = op(*args, **(kwargs or {})), op.overloadpacket.__name__
        on_host = {each.is_cpu for each in tree_leaves((args, out)) if isinstance(each, Tensor)}
        if False in on_host and not op.is_view and "empty" not in name:
            moves = name in ("_to_copy", "copy_") and True in on_host
            self.waits += moves or name in _WAITING
            self.operations += not moves and name != "_local_scalar_dense"
        return out


@contextmanager
def without(device: torch.device, *kernels: str) -> Iterator[None]:
    """Let tensor operations do the work of these `kernels`."""
    with mock.patch.object(dispatch, "_failed", dispatch._failed | {(k, device) for k in kernels}):
        yield


def counts_of(x: Tensor) -> tuple[int, int]:
    """Return the operations of a warm `stclu`, with fused kernels among them, and its waits."""
    with mock.patch.object(dispatch, "launch", wraps=dispatch.launch) as launch, Launches() as seen:
        torchdp.stclu(x)
    return seen.operations + launch.call_count, seen.waits


def graph_kernels(x: Tensor, repeats: int, faults: list[str]) -> Iterator[list[Any]]:
    """Time and count `stclu` with all kernels, and then with the tensor path in place of some."""
    expected = torchdp.stclu(x).labels.cpu()
    cases = {"None": (), **{f"`{k}`": (k,) for k in _GRAPH_KERNELS}, "All five": _GRAPH_KERNELS}
    for name, kernels in cases.items():
        with without(x.device, *kernels):
            agreement = ari(expected, torchdp.stclu(x).labels.cpu())
            cells = milliseconds(partial(torchdp.stclu, x), repeats), *counts_of(x)
        if agreement < _AGREEMENT[True]:
            faults.append(f"On {len(x):,} rows the ARI without {kernels} is {agreement:.3f}.")
        yield [f"{len(x):,}", name, *cells, agreement]
        if not dispatch.offers_for_graph("roots", x.device, len(x)):
            return


def milliseconds(call: Callable[[], Any], repeats: int) -> str:
    call()
    return f"{1000 * harness.timed(call, repeats)[1]:.1f}"


def stage_times(x: Tensor) -> Counter[str]:
    """Run `stclu` once, and return the seconds in each module that the method's files call.

    A module's time leaves out that of the others which it calls. Each call waits for the device.
    """
    spent: Counter[str] = Counter()
    inner = [0.0]

    def clocked(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            inner.append(0.0)
            answer, seconds = harness.timed(partial(function, *args, **kwargs))
            spent[function.__module__.removeprefix("torchdp.")] += seconds - inner.pop()
            inner[-1] += seconds
            return answer

        return call

    stclu = torchdp.stclu
    with ExitStack() as stack:
        for module in [each for name, each in sys.modules.items() if name.startswith(_METHOD)]:
            for name, value in list(vars(module).items()):
                imported = inspect.isfunction(value) and value.__module__ != module.__name__
                if imported and value.__module__.startswith((_METHOD, *_STAGES)):
                    stack.enter_context(mock.patch.object(module, name, clocked(value)))
        stclu(x)
    return spent


def stages(sets: Sequence[tuple[Tensor, Any]]) -> Iterator[list[Any]]:
    """Yield the modules that take the largest share at any size, with their milliseconds."""
    runs = [stage_times(x) for x, _ in sets]
    names = sorted(set().union(*runs), key=lambda name: -max(r[name] / r.total() for r in runs))
    for name in names[:_SHOWN_STAGES]:
        yield [f"`{name}`", *(f"{1000 * run[name]:.1f}" for run in runs)]
    rest = (sum(run[name] for name in names[_SHOWN_STAGES:]) for run in runs)
    yield ["Rest", *(f"{1000 * seconds:.1f}" for seconds in rest)]


def whole_calls(
    sets: Sequence[tuple[Tensor, Any]], repeats: int, faults: list[str]
) -> Iterator[Any]:
    for x, y in sets:
        fit, first = harness.timed(partial(torchdp.stclu, x))
        agreement: Any = ""
        if len(x) <= _MAX_CPU_ROWS:
            agreement = ari(fit.labels.cpu(), torchdp.stclu(x.cpu()).labels)
            if agreement < _AGREEMENT[fit.exact]:
                faults.append(
                    f"On {len(x):,} rows the ARI with the CPU's labels is {agreement:.3f}."
                )
        if not torch.equal(fit.labels, torchdp.stclu(x).labels):
            faults.append(f"On {len(x):,} rows a second run gave other labels.")
        warm = milliseconds(partial(torchdp.stclu, x), repeats)
        fewer = harness.timed(partial(torchdp.stclu, x[7:]))[1]
        times = f"{1000 * first:.1f}", warm, f"{1000 * fewer:.1f}"
        yield [f"{len(x):,}", *times, ari(y, fit.labels.cpu()), agreement]


def equal_rows_lie_apart(x: Tensor) -> bool:
    """Whether copies at other alignments in memory are at any cosine distance above 0."""
    half = x[: min(len(x) // 2, _MAX_EXACT_ROWS // 2) | 1, :150] * 1e20
    return bool(torchdp.knn(torch.cat([half, half]), 1, metric="cosine").distances.any())


def plain_knn(x: Tensor) -> Tensor:
    """A float16 product and `topk`, with no rerank and no proof."""
    rows = x.half()
    norms = rows.square().sum(1)
    tiles = (torch.addmm(norms, part, rows.T, alpha=-2) for part in rows.split(2**28 // len(x)))
    return torch.cat([tile.topk(K + 1, largest=False).indices for tile in tiles])


def plain_kmeans(x: Tensor, centers: Tensor) -> Tensor:
    for _ in range(STEPS):
        norms, parts = centers.square().sum(1), x.split(2**27 // len(centers))
        labels = torch.cat([torch.addmm(norms, p, centers.T, alpha=-2).argmin(1) for p in parts])
        sizes = torch.bincount(labels, minlength=len(centers)).clamp_(min=1)
        centers = torch.zeros_like(centers).index_add_(0, labels, x) / sizes[:, None]
    return centers


def flashlib_time(name: str, repeats: int, x: Tensor, *args: Any, **options: Any) -> str:
    if not x.is_cuda or importlib.util.find_spec("flashlib") is None:
        return "not installed"
    function = getattr(importlib.import_module("flashlib"), name)
    return milliseconds(partial(function, x, *args, **options), repeats)


def searches(sets: Sequence[tuple[Tensor, Any]], repeats: int) -> Iterator[list[Any]]:
    for x, _ in sets:
        approximate = partial(torchdp.knn, x, K, exact=False)
        times = ["", milliseconds(approximate, repeats), approximate().recall, "", ""]
        if len(x) <= _MAX_EXACT_ROWS:
            half = x.half()
            times[0] = milliseconds(partial(torchdp.knn, x, K), repeats)
            times[3] = milliseconds(partial(plain_knn, x), repeats)
            times[4] = flashlib_time("flash_knn", repeats, half, half, K + 1)
        yield [f"{len(x):,}", *times]


def kmeans_steps(x: Tensor, counts: Sequence[int], repeats: int) -> Iterator[list[Any]]:
    half = x.half()
    for k in counts:
        ours = partial(torchdp.kmeans, x, k, init=x[:k], max_iter=STEPS, tol=0)
        options = {"max_iters": STEPS, "init_centroids": half[:k]}
        yield [
            f"{len(x):,} x {x.shape[1]}, k = {k:,}",
            milliseconds(ours, repeats),
            milliseconds(partial(plain_kmeans, x, x[:k]), repeats),
            flashlib_time("flash_kmeans", repeats, half, k, **options),
        ]


def report(device: Any, sizes: Sequence[int], counts: Sequence[int], repeats: int = 3) -> list[str]:
    """Print the tables, and return the checks that failed."""
    sets = [(torch.from_numpy(x).to(device), y) for x, y in map(embeddings, sizes)]
    faults: list[str] = []
    header = ["Rows x 384", "First `stclu`", "Warm", "7 rows fewer", "ARI", "ARI with the CPU"]
    harness.print_table(header, whole_calls(sets, repeats, faults))
    harness.print_table(["Stage", *(f"{n:,}" for n in sizes)], stages(sets))
    harness.print_table(
        ["Rows", "Graph kernels left out", "`stclu`", "Operations", "Syncs and uploads", "ARI"],
        (row for x, _ in sets for row in graph_kernels(x, repeats, faults)),
    )
    if equal_rows_lie_apart(sets[-1][0]):
        faults.append("Equal rows are not at a cosine distance of 0.")
    header = [
        "30-NN",
        "Exact",
        "Approximate",
        "Its recall",
        "float16 + `topk`",
        "FlashLib, float16",
    ]
    harness.print_table(header, searches(sets, repeats))
    header = [f"{STEPS} k-means steps", "`kmeans`", "Plain float32", "FlashLib, float16"]
    harness.print_table(
        header, kmeans_steps(sets[-1][0][: 10**6, :128].contiguous(), counts, repeats)
    )
    return faults + [f"The fused kernel {name!r} failed." for name, _ in dispatch._failed]


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--device", default="cuda")
    options.add_argument("--rows", nargs="+", type=int, default=[300, 2225, 20_000, 10**5, 10**6])
    args = options.parse_args()
    if not torch.cuda.is_available():
        raise SystemExit("torch sees no GPU. Install a CUDA build of torch, on a machine with one.")
    print(harness.hardware(args.device), end="\n\n")
    if not dispatch.runs_on(torch.empty(0, device=args.device).device):
        print("No fused kernel runs: they need Ampere or later, Triton and a C compiler.\n")
    counts = [k for k in (256, 4096) if k <= args.rows[-1]]
    if faults := report(args.device, args.rows, counts):
        raise SystemExit("\n".join(faults))
    print("The labels agree with the CPU's, and repeat.")


if __name__ == "__main__":
    main()
