"""Count what the busiest of several local ranks computes, holds and receives, against one process.

The ranks are processes on this machine, with one thread each, joined by gloo.
"""

from __future__ import annotations

import gc
import multiprocessing
import os
import sys
import tempfile
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdp
from bench import harness
from bench.synthetic import embeddings
from torchdp.core import workspace
from torchdp.distributed import routes
from torchdp.distributed.group import Group
from torchdp.neighbors import topk

_PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "baddbmm": 1}  # the place of the left factor
_NEIGHBORS = 30
_WARM_ROWS = 2000
_TIMED_RUNS = 3


class Count(NamedTuple):
    """What one rank has done in one call. All but the first two are bytes."""

    flops: int
    collectives: int
    received: int
    replicated: int  # at most at one time, in tensors with an entry for each row of all ranks
    kept: int  # in the result, of those


class Counter(TorchDispatchMode):
    """Counts the FLOPs of matrix products, and the tensors that have an axis of length `n`."""

    def __init__(self, n: int) -> None:
        super().__init__()
        self.flops = self.live = self.most = 0
        self._n, self._seen = n, set()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = op(*args, **(kwargs or {}))
        if (at := _PRODUCTS.get(op.overloadpacket.__name__)) is not None:
            self.flops += 2 * args[at].numel() * args[at + 1].shape[-1]
        for each in tree_leaves(out):
            if isinstance(each, torch.Tensor) and self._n in each.shape:
                self._track(each.untyped_storage())
        return out

    def _track(self, storage: torch.UntypedStorage) -> None:
        if (key := storage.data_ptr()) not in self._seen:
            self._seen.add(key)
            self.live += storage.nbytes()
            self.most = max(self.most, self.live)
            weakref.finalize(storage, self._forget, key, storage.nbytes())

    def _forget(self, key: int, nbytes: int) -> None:
        self._seen.remove(key)
        self.live -= nbytes


@contextmanager
def receiving() -> Iterator[list[int]]:
    """List the bytes that each collective brings from other ranks.

    An all-reduce counts as a ring. A roll call counts as 0: its length does not grow with the rows.
    """
    received, run, roll_call = [], Group._run, Group._roll_call

    def uncounted(*args: Any, **options: Any) -> np.ndarray:
        parcels = roll_call(*args, **options)
        received[-1] = 0
        return parcels

    def counted(group: Group, collective: Any, tensor: torch.Tensor, *args: Any) -> None:
        if collective is dist.all_to_all_single:
            received.append(tensor.nbytes - args[1][group.rank])
        elif collective is dist.broadcast:
            received.append(tensor.nbytes * (args[0] != dist.get_rank()))
        else:
            received.append(2 * tensor.nbytes * (group.size - 1) // group.size)
        run(group, collective, tensor, *args)

    with mock.patch.multiple(Group, _run=counted, _roll_call=uncounted):
        yield received


def approximate(name: str, x: np.ndarray, group: Any) -> Any:
    """Make the call `name` with the approximate search, under cosine."""
    k = (_NEIGHBORS,) if name == "knn" else ()
    return getattr(torchdp, name)(x, *k, metric="cosine", exact=False, process_group=group)


def count(name: str, x: np.ndarray, n: int, group: Any) -> Count:
    """Count one call on this rank's rows `x`, of `n` in all."""
    torch.backends.mkldnn.enabled = False  # the counter does not know its product
    with receiving() as received, Counter(n) as counter:
        result = approximate(name, x, group)
    gc.collect()
    kept = counter.live
    del result
    return Count(counter.flops, len(received), sum(received), counter.most, kept)


def peak(name: str, x: np.ndarray, n: int, group: Any) -> int:
    """Return the most resident memory that a call adds, with tiles of about 1 MB."""
    with (
        mock.patch.object(workspace, "_CPU_TILE_BYTES", 2**20),
        mock.patch.object(routes, "_PIECE_BYTES", 2**20),
        mock.patch.object(topk, "_MAX_WAITING_ON_CPU", 2**15),
    ):
        approximate(name, x[:_WARM_ROWS], group)
        return harness.peak_memory(lambda: approximate(name, x, group))[1]


def seconds(name: str, x: np.ndarray, n: int, group: Any) -> tuple[float, np.ndarray]:
    """Return a warm call's wall time, and its process time from each collective to the next."""
    approximate(name, x[:_WARM_ROWS], group)
    marks, run = [time.process_time()], Group._run

    def marked(*args: Any) -> None:
        marks.append(time.process_time())
        run(*args)

    with mock.patch.object(Group, "_run", marked):
        wall = harness.timed(lambda: approximate(name, x, group))[1]
    return wall, np.diff([*marks, time.process_time()])


def answer(name: str, x: np.ndarray, n: int, group: Any) -> tuple[np.ndarray, float]:
    result = approximate(name, x, group)
    return result.labels, result.recall


Job = tuple[Callable[..., Any], str, list[np.ndarray]]


def on_ranks(size: int, jobs: list[Job], start: str = "forkserver") -> list[list[Any]]:
    """Return each job's answers, by rank. With a `size` of 1 there is no process group."""
    with tempfile.TemporaryDirectory() as folder:
        for rank in range(size):
            own = [(job, name, parts[rank], sum(map(len, parts))) for job, name, parts in jobs]
            torch.save(own, Path(folder, f"jobs{rank}"))
        multiprocessing.set_forkserver_preload(["torch._dynamo", "torchdp.api"])  # imported once
        torch.multiprocessing.start_processes(_rank, (size, folder), size, start_method=start)
        answers = [torch.load(Path(folder, f"out{at}"), weights_only=False) for at in range(size)]
    return list(map(list, zip(*answers)))


def _rank(rank: int, size: int, folder: str) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=size, rank=rank)
    group = dist.group.WORLD if size > 1 else None
    jobs = torch.load(Path(folder, f"jobs{rank}"), weights_only=False)
    torch.save([job(*args, group) for job, *args in jobs], Path(folder, f"out{rank}"))
    dist.destroy_process_group()


def busiest(job: Callable[..., Any], calls: list[str], parts: list[np.ndarray]) -> np.ndarray:
    """Return the most that any rank reports of each call."""
    jobs = [(job, name, parts) for name in calls]
    if job is not peak:
        return np.array(on_ranks(len(parts), jobs)).max(1)
    with mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="65536"):  # glibc then frees at once
        return np.array(on_ranks(len(parts), jobs, "spawn")).max(1)


def counts_table(args: Any) -> None:
    x, y = embeddings(args.rows, args.columns)
    cases = {f"{size}": np.array_split(x, size) for size in args.ranks}
    shares = len(x) * np.array([7, 9, 10]) // 10
    cases["4, sorted by class, 7:2:1:0"] = np.split(x[y.argsort(kind="stable")], shares)
    alone, table = busiest(count, args.calls, [x]), []
    for case, parts in cases.items():
        for name, one, most in zip(args.calls, alone, busiest(count, args.calls, parts)):
            per_row = (f"{each / len(x):,.0f}" for each in most[2:])
            table.append([name, case, f"{most[0] / one[0]:.0%}", most[1], *per_row])
    header = [
        "Call",
        "Ranks",
        "FLOPs",
        "Collectives",
        "Received",
        "Replicated, at most",
        "Replicated, in the result",
    ]
    print("FLOPs are a share of one process's. Bytes are for each row of all ranks.\n")
    harness.print_table(header, sorted(table, key=lambda row: row[0]))


def memory_table(args: Any) -> None:
    x = embeddings(args.rows, args.columns)[0]
    one, four = (busiest(peak, args.calls, np.array_split(x, size)) for size in (1, 4))
    rows = zip(args.calls, one // 10**6, four // 10**6, (f"{each:.0%}" for each in four / one))
    harness.print_table(["Call", "Peak MB, one process", "Busiest of 4", "Share"], rows)


def time_table(args: Any) -> None:
    """Take turns, so that one process and two ranks meet the same load on the machine."""
    x = embeddings(args.rows, args.columns)[0]

    def both_clocks(name: str, size: int) -> tuple[float, float]:
        walls, steps = zip(*on_ranks(size, [(seconds, name, np.array_split(x, size))])[0])
        return max(walls), np.max(steps, 0).sum()

    table = []
    for name in args.calls:
        runs = [[both_clocks(name, size) for size in (1, 2)] for _ in range(_TIMED_RUNS)]
        for clock, one, two in zip(("Wall", "Process"), *np.median(runs, 0)):
            table.append([name, clock, one, two, one / two])
    print("Process time is summed over the slower rank of each step between two collectives.\n")
    harness.print_table(
        ["Call", "Clock", "Seconds, one process", "2 ranks", "Times as fast"], table
    )


def quality_table(args: Any) -> None:
    rng, sets = np.random.default_rng(0), {}
    for name in harness.names(args.data, "embeddings"):
        x, y = sets[name] = harness.load(args.data, name)
        again = rng.integers(len(x), size=len(x) // 2)  # these come last, so on other ranks
        copies = x[again] + 0.05 * x.std() * rng.standard_normal(x[again].shape, np.float32)
        sets[f"{name}, near-copies"] = np.vstack([x, copies]), np.r_[y, y[again]]
    one, four = (
        on_ranks(size, [(answer, "stclu", np.array_split(x, size)) for x, _ in sets.values()])
        for size in (1, 4)
    )

    def ari(y: np.ndarray, answers: list[Any]) -> float:
        return torchdp.scores.ari(y, np.concatenate([labels for labels, _ in answers]))

    harness.print_table(
        ["Set", "ARI, one process", "4 ranks", "Recall, one process", "4 ranks"],
        (
            [name, ari(y, a), ari(y, b), a[0][1], b[0][1]]
            for (name, (_, y)), a, b in zip(sets.items(), one, four)
        ),
    )


TABLES = {
    "counts": counts_table,
    "memory": memory_table,
    "time": time_table,
    "quality": quality_table,
}


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--rows", type=int, default=200_000)
    options.add_argument("--columns", type=int, default=128)
    options.add_argument("--ranks", type=int, nargs="*", default=[2, 4, 8], help="for the counts")
    options.add_argument("--calls", nargs="+", default=["knn", "stclu"], choices=["knn", "stclu"])
    args = harness.parse(options, TABLES)
    for name in args.tables:
        TABLES[name](args)


if __name__ == "__main__":
    main()
