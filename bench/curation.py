"""`deduplicate` beside SemHash and on planted copies, and the memory that `concat` saves."""

from __future__ import annotations

import multiprocessing
import tempfile
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import torchdp
from bench import harness
from bench.synthetic import embeddings

THRESHOLD = 0.05  # 1 - cos
REAL = "bbc_minilm", "banking77_minilm", "stackoverflow_minilm"
_SHARDS = 16
_CALLS = {
    "deduplicate": partial(torchdp.deduplicate, threshold=THRESHOLD),
    "knn": partial(torchdp.knn, k=10, exact=None),
    "kmeans": partial(torchdp.kmeans, n_clusters=64, max_iter=10),
    "stclu": torchdp.stclu,
}


def planted(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `n` unit rows and the indices of the tenth that copy an earlier row, with noise.

    A copy lies anywhere up to the threshold from its source. A fifth of them share 20 sources.
    """
    rng = np.random.default_rng(0)
    x = embeddings(n)[0]
    copies = np.sort(rng.choice(np.arange(n // 100, n), n // 10, replace=False))
    originals = np.setdiff1d(np.arange(n), copies)
    sources = originals[rng.integers(originals.searchsorted(copies))]
    popular = rng.random(len(copies)) < 0.2
    sources[popular] = rng.integers(20, size=popular.sum())
    source, away = x[sources], rng.standard_normal((len(copies), x.shape[1]), np.float32)
    away -= (away * source).sum(1, keepdims=True) * source
    away /= np.linalg.norm(away, axis=1, keepdims=True)
    cos = 1 - rng.uniform(0, THRESHOLD, (len(copies), 1))
    x[copies] = cos * source + np.sqrt(1 - cos**2) * away
    return x, copies


def semhash_keep(x: np.ndarray) -> np.ndarray:
    """Index and deduplicate the given vectors with SemHash's defaults. No text is encoded."""
    from semhash import SemHash

    index = SemHash.from_embeddings(x, [str(row) for row in range(len(x))], model=None)
    return np.array(index.self_deduplicate(1 - THRESHOLD).selected, int)


def beside_semhash(cases: Iterable[tuple[str, np.ndarray]], device: str) -> Iterator[list[Any]]:
    ours = partial(torchdp.deduplicate, threshold=THRESHOLD, metric="cosine", device=device)
    for warm_up in (ours, semhash_keep):
        warm_up(embeddings(1000)[0])
    for name, x in cases:
        found, seconds = harness.timed(partial(ours, x))
        kept, peer_seconds = harness.timed(partial(semhash_keep, x))
        dropped = len(x) - len(found.keep), len(x) - len(kept)
        yield [f"{len(x):,}, {name}", found.exact, seconds, peer_seconds, *dropped]


def planted_copies(n: int, device: str) -> Iterator[list[Any]]:
    x, copies = planted(n)
    options = {"metric": "cosine", "exact": False, "device": device}
    found, seconds = harness.timed(partial(torchdp.deduplicate, x, THRESHOLD, **options))
    removed = 1 - np.isin(copies, found.keep).mean()
    cos = np.einsum("ij,ij->i", x[copies], x[found.representative[copies]])
    yield [f"{n:,}", seconds, f"{removed:.2%}", f"{1 - cos.min():.4f}"]


def one_group(sizes: Iterable[int], device: str) -> Iterator[list[Any]]:
    """Time rows that are all near-copies of one, on both sides of the switch of searches."""
    ours = partial(torchdp.deduplicate, threshold=THRESHOLD, metric="cosine", device=device)
    ours(embeddings(1000)[0])
    for n in sizes:
        x = embeddings(n)[0]
        found, seconds = harness.timed(partial(ours, x[0] + 0.01 * x), 3)
        yield [f"{n:,}", found.exact, seconds, len(found.keep)]


def shard_memory(n: int, device: str, limit: int) -> Iterator[list[Any]]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{at}.npy") for at in range(_SHARDS)]
        for path, part in zip(paths, np.array_split(planted(n)[0], _SHARDS)):
            np.save(path, part)
        size = sum(path.stat().st_size for path in paths)
        for name in _CALLS:  # each in a new process, which has no freed memory to use again
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                peak = process.submit(_private_peak, name, paths, device, limit).result()
            yield [name, size >> 20, peak >> 20]


def _private_peak(name: str, paths: list[Path], device: str, limit: int) -> int:
    """Return the most host memory that a call adds, leaving out the files' cached pages."""
    x = torchdp.concat(np.load(path, mmap_mode="r") for path in paths)
    process, done, readings = psutil.Process(), threading.Event(), []

    def watch() -> None:
        while not done.wait(0.005):
            memory = process.memory_info()
            readings.append(memory.rss - memory.shared)

    threading.Thread(target=watch, daemon=True).start()
    _CALLS[name](x, metric="cosine", device=device, memory_limit=limit)
    done.set()
    return max(readings) - readings[0]


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--rows", type=int, help="generated rows, in place of each table's own")
    args = harness.parse(options, ["real", "generated", "planted", "group", "shards"])
    header = ["Rows", "Exact", "Seconds", "SemHash", "Dropped", "SemHash"]
    if "real" in args.tables:
        cases = ((name, harness.load(args.data, f"embeddings/{name}")[0]) for name in REAL)
        harness.print_table(header, beside_semhash(cases, args.device))
    if "generated" in args.tables:
        x = planted(args.rows or 100_000)[0]
        harness.print_table(header, beside_semhash([("generated", x)], args.device))
    if "planted" in args.tables:
        header = ["Rows", "Seconds", "Planted copies removed", "Farthest representative"]
        harness.print_table(header, planted_copies(args.rows or 1_000_000, args.device))
    if "group" in args.tables:
        sizes = [args.rows] if args.rows else [20_000, 40_000, 160_000]
        harness.print_table(["Rows", "Exact", "Seconds", "Kept"], one_group(sizes, args.device))
    if "shards" in args.tables:
        header = ["Call", "MiB in the files", "MiB added under a limit of 64"]
        harness.print_table(header, shard_memory(args.rows or 250_000, args.device, 2**26))


if __name__ == "__main__":
    main()
