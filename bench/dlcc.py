"""DLCC's speed: the exact kernel's rate, the cheaper routes, and the paper's timing curves.

    python -m bench.dlcc --data DIR [rate routes scale curves]

Quality on the paper's sets is in configs/dlcc.
"""

from __future__ import annotations

import argparse
import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import torchdp
from bench import harness
from torchdp.scores import ari


def mixture(n: int, d: int, k: int = 10) -> tuple[np.ndarray, np.ndarray]:
    """Return `k` unit Gaussians whose centers are about 8 apart, and their labels."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(n) % k
    centers = rng.normal(size=(k, d)) * 8 / np.sqrt(2 * d)
    return (centers[labels] + rng.normal(size=(n, d))).astype(np.float32), labels


def rate(args: argparse.Namespace) -> None:
    """The exact spatial similarity, at 2 n^3 d flops, beside a plain float32 product."""
    n, d, side, repeats = 1000, 600, 2048, 20
    x = torch.from_numpy(mixture(n, d)[0]).to(args.device)
    square = x.flatten().repeat(7)[: side**2].view(side, side)
    out = torch.empty_like(square)

    def products() -> float:  # seconds of them, before and after, since a CPU's speed drifts
        return harness.timed(lambda: [torch.mm(square, square, out=out) for _ in range(repeats)])[1]

    before = products()
    seconds = harness.timed(lambda: torchdp.depth_similarity(x, exact=True))[1]
    product = 4 * repeats * side**3 / (before + products())
    ours = 2 * n**3 * d / seconds
    header = ["similarity", "seconds", "GFLOP/s", "product's GFLOP/s", "share"]
    harness.print_table(
        header, [[f"{n} x {d}", seconds, ours / 1e9, product / 1e9, ours / product]]
    )


def routes(args: argparse.Namespace) -> None:
    """Yale B by both routes. The exact similarity has no seed, so it is computed once."""
    x, y = harness.load(args.data, "dlcc/yaleb")
    fit = partial(
        torchdp.dlcc, x, subset_size=200, strategy="min", classifier="forest", device=args.device
    )
    similarity, shared = harness.timed(
        lambda: torchdp.depth_similarity(x, exact=True, device=args.device)
    )

    def row(extra: float, **options: Any) -> list[Any]:
        runs = [
            harness.timed(partial(fit, random_state=seed, **options)) for seed in range(args.seeds)
        ]
        scores = [ari(y, result.labels) for result, _ in runs]
        seconds = extra + statistics.median(each for _, each in runs)
        return [runs[0][0].route, seconds, statistics.median(scores), min(scores), max(scores)]

    header = ["Yale B", "seconds", "median ARI", "least", "most"]
    harness.print_table(header, [row(shared, similarity=similarity), row(0)])


def scale(args: argparse.Namespace) -> None:
    """100,000 rows under both strategies, beside Pendigits at the paper's settings."""
    large = mixture(100_000, 64)
    cases = [
        ("100,000 x 64", large, {"subset_size": 10_000, "strategy": "min"}),
        ("100,000 x 64", large, {"subset_size": 30, "strategy": "max"}),
        ("100,000 x 64", large, {}),
        (
            "Pendigits",
            harness.load(args.data, "dlcc/pendigits"),
            {"subset_size": 1000, "strategy": "min"},
        ),
    ]

    def rows() -> Iterator[list[Any]]:
        for name, (x, y), settings in cases:
            call = partial(torchdp.dlcc, x, device=args.device, **settings)
            (result, seconds), peak = harness.peak_memory(partial(harness.timed, call), args.device)
            figures = [result.n_clusters, ari(y, result.labels), seconds, peak // 2**20]
            yield [name, settings or "none", result.route, *figures]

    harness.print_table(["data", "settings", "route", "k", "ARI", "seconds", "added MiB"], rows())


def curves(args: argparse.Namespace) -> None:
    """The paper's Figure 8: time against rows at 30 columns, and against columns at 1,000 rows."""

    def row(n: int, d: int) -> list[Any]:
        x, y = mixture(n, d, 4)
        cells: list[Any] = [n, d]
        for options in ({"exact": True}, {"exact": False}, {"depth": "mahalanobis"}):
            if options.get("exact") and n > args.exact_rows:
                cells.append("-")
                continue
            call = partial(
                torchdp.dlcc, x, subset_size=100, strategy="max", n_clusters=4, **options
            )
            result, seconds = harness.timed(partial(call, device=args.device))
            cells.append(f"{seconds:.1f} ({ari(y, result.labels):.2f})")
        return cells

    shapes = [(500, 30), (1000, 30), (2000, 30), (5060, 30), (1000, 100), (1000, 300), (1000, 1000)]
    header = ["n", "d", "spatial, exact: seconds (ARI)", "spatial, anchors", "Mahalanobis"]
    harness.print_table(header, (row(*shape) for shape in shapes))


def main() -> None:
    parts = {part.__name__: part for part in (rate, routes, scale, curves)}
    options = harness.parser(__doc__)
    options.add_argument("--seeds", type=int, default=5, help="for routes")
    options.add_argument("--exact-rows", type=int, default=2000, help="the exact curve's end")
    args = harness.parse(options, parts)
    for name in args.tables:
        parts[name](args)


if __name__ == "__main__":
    main()
