"""The neighbor search beside its peers: time, recall and memory."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy.spatial import cKDTree
from sklearn.neighbors import NearestNeighbors

import torchdp
from bench import harness
from bench.synthetic import embeddings
from torchdp.core.inputs import to_host
from torchdp.neighbors.screened import suits

K = 30
_CHECKED_ROWS = 200
_CDIST_ROWS = 1024


def with_faiss(x: np.ndarray, k: int) -> np.ndarray:
    import faiss

    return faiss.knn(x, x, k + 1)[1][:, 1:]


def with_sklearn(x: np.ndarray, k: int) -> np.ndarray:
    return NearestNeighbors(n_neighbors=k, algorithm="brute").fit(x).kneighbors()[1]


def with_cdist(x: np.ndarray, k: int, device: str = "cpu") -> np.ndarray:
    rows = torch.from_numpy(x).to(device)
    tiles = (torch.cdist(part, rows) for part in rows.split(_CDIST_ROWS))
    return to_host(torch.cat([tile.topk(k + 1, largest=False).indices[:, 1:] for tile in tiles]))


def with_torchdp(x: np.ndarray, k: int, device: str = "cpu", exact: bool = True) -> np.ndarray:
    return torchdp.knn(x, k, exact=exact, device=device).indices


PEERS: dict[str, Callable[..., np.ndarray]] = {
    "faiss": with_faiss,
    "sklearn": with_sklearn,
    "cdist": with_cdist,
}


def recall(x: np.ndarray, indices: np.ndarray) -> float:
    """Return the share of true neighbors, up to ties, on evenly spaced rows and in float64."""
    rows = np.unique(np.linspace(0, len(x) - 1, _CHECKED_ROWS).astype(int))
    asked, squares = x[rows].astype(np.float64), np.empty((len(rows), len(x)))
    for start in range(0, len(x), 2**14):
        block = x[start : start + 2**14].astype(np.float64)
        squares[:, start : start + 2**14] = (block**2).sum(1) - 2 * asked @ block.T
    squares += (asked**2).sum(1, keepdims=True)
    squares[np.arange(len(rows)), rows] = np.inf
    found, last = np.take_along_axis(squares, indices[rows], 1), indices.shape[1] - 1
    squares.partition(last)
    return float((found <= squares[:, last, None] * (1 + 1e-5) + 1e-12).mean())


def exact_rows(sizes: list[int], peers: list[str], device: str) -> Iterator[list[Any]]:
    calls = {"torchdp": partial(with_torchdp, device=device), **PEERS}
    calls["cdist"] = partial(with_cdist, device=device)
    for n in sizes:
        x, runs = embeddings(n)[0], []
        for call in (calls[name] for name in ["torchdp", *peers]):
            call(x[:3000], K)
            runs.append(harness.timed(partial(call, x, K)))
        seconds = [run[1] for run in runs]
        yield [f"{n:,}", *seconds, seconds[0] / min(seconds[1:]), recall(x, runs[0][0])]


def screening_rows(data: Path | None, sizes: list[int]) -> Iterator[list[Any]]:
    """Time the exact search on a CPU with and without its 8-bit products, in process time."""

    def seconds(x: np.ndarray, screened: bool) -> float:
        with mock.patch(
            "torchdp.neighbors.screened.suits", suits if screened else lambda *_: False
        ):
            start = time.process_time()
            torchdp.knn(x, K, metric="cosine")
            return time.process_time() - start

    sets = {"generated": (embeddings(n)[0] for n in sizes)}
    for name in harness.names(data, "embeddings") if data else []:
        sets[name.partition("/")[2]] = (harness.load(data, each)[0] for each in [name])
    for name, x in ((name, x) for name, each in sets.items() for x in each if len(x) >= 8000):
        plain, screened = np.min([[seconds(x, False), seconds(x, True)] for _ in range(2)], 0)
        yield [name, f"{len(x):,}", plain, screened, screened / plain]


def real_rows(data: Path | None, device: str) -> Iterator[list[Any]]:
    for name in harness.names(data, "embeddings"):
        x = harness.load(data, name)[0]
        x /= np.linalg.norm(x, axis=1, keepdims=True)
        row = [name.partition("/")[2], f"{len(x):,}"]
        for k in (K // 2, K):
            found = torchdp.knn(x, k, exact=False, device=device)
            row += [recall(x, found.indices), found.recall]
        yield row


def approximate_rows(sizes: list[int], device: str) -> Iterator[list[Any]]:
    with_torchdp(embeddings(2000)[0], K, device, exact=False)
    for n in sizes:
        x = embeddings(n)[0]
        call = partial(harness.timed, partial(with_torchdp, x, K, device, exact=False))
        (indices, seconds), peak = harness.peak_memory(call, device)
        yield [f"{n:,}", seconds, recall(x, indices), peak / 2**30]


def plane_rows(sizes: list[int], device: str) -> Iterator[list[Any]]:
    def with_tree(x: np.ndarray) -> np.ndarray:
        return cKDTree(x).query(x, K + 1, workers=torch.get_num_threads())[1][:, 1:]

    for n in sizes:
        rng = np.random.default_rng(0)
        x = (rng.normal(size=(n, 2)) + 50 * rng.random((50, 2))[rng.integers(50, size=n)]).astype(
            "f"
        )
        with_torchdp(x[:20_000], K, device)
        ours, seconds = harness.timed(partial(with_torchdp, x, K, device))
        theirs, tree_seconds = harness.timed(partial(with_tree, x))
        yield [f"{n:,}", seconds, tree_seconds, seconds / tree_seconds, (ours == theirs).mean()]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--rows", nargs="+", type=int, help="sizes in place of each table's own")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    options = harness.parse(parser, ["exact", "screening", "real", "approximate", "plane"])
    device = options.device
    print(f"k = {K}; times in seconds\n")
    if "exact" in options.tables:
        header = ["Rows x 384", "torchdp", *options.peers, "Ratio to the fastest", "Recall"]
        sizes = options.rows or [20_000, 50_000]
        harness.print_table(header, exact_rows(sizes, options.peers, device))
    if "screening" in options.tables:
        header = ["Set", "Rows", "float32", "With 8 bits", "Ratio"]
        sizes = options.rows or [8000, 20_000]
        harness.print_table(header, screening_rows(options.data, sizes))
    if "real" in options.tables:
        header = ["Set", "Rows", "Recall, k = 15", "Reported", "Recall, k = 30", "Reported"]
        harness.print_table(header, real_rows(options.data, device))
    if "approximate" in options.tables:
        header = ["Rows x 384", "torchdp", "Recall", "GiB beyond the input"]
        harness.print_table(header, approximate_rows(options.rows or [100_000, 1_000_000], device))
    if "plane" in options.tables:
        header = ["Rows x 2", "torchdp", "cKDTree", "Ratio", "Equal indices"]
        harness.print_table(header, plane_rows(options.rows or [1_000_000], device))


if __name__ == "__main__":
    main()
