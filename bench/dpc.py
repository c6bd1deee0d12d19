"""`dpc` beside pydpc, its memory at 100,000 rows, and `dpc_knn` beside plain torch."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchdp
from bench import harness
from torchdp import scores

CLUSTERS = 15


def blobs(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Float64 rows in the plane, in Gaussian groups on a grid."""
    rng = np.random.default_rng(0)
    labels = rng.integers(0, CLUSTERS, n)
    return 8.0 * np.stack(np.divmod(labels, 4), 1) + rng.normal(size=(n, 2)), labels


def beside_pydpc(device: str, n: int = 10_000) -> Iterator[list[Any]]:
    """Whole calls with a halo, each choosing its own cutoff; centers compared at pydpc's."""
    import pydpc

    x, truth = blobs(n)

    def peer() -> Any:
        fit = pydpc.Cluster(x, fraction=0.02, autoplot=False)
        fit.assign(fit.density.mean(), 4.0)
        return fit

    fit, peer_seconds = harness.timed(peer, 3)
    yield ["pydpc, float64", peer_seconds, "1.0", scores.ari(truth, fit.membership), "-"]
    options = {"min_density": fit.density.mean(), "min_delta": 4.0}
    for dtype in (torch.float64, torch.float32):
        rows = torch.tensor(x, dtype=dtype, device=device)
        _, seconds = harness.timed(lambda r=rows: torchdp.dpc(r, halo=True, **options), 5)
        same = torchdp.dpc(rows, cutoff=fit.kernel_size, **options)
        agree = sorted(same.center_indices.tolist()) == sorted(fit.clusters.tolist())
        name = f"dpc, {str(dtype).removeprefix('torch.')}"
        yield [
            name,
            seconds,
            f"{peer_seconds / seconds:.1f}",
            scores.ari(truth, same.labels),
            agree,
        ]


def at_scale(device: str, n: int = 100_000) -> Iterator[list[Any]]:
    x, truth = blobs(n)
    rows = torch.tensor(x, dtype=torch.float32, device=device)
    (r, seconds), peak = harness.peak_memory(
        lambda: harness.timed(lambda: torchdp.dpc(rows)), device
    )
    yield [f"{n:,} x 2", seconds, peak >> 20, r.n_clusters, scores.ari(truth, r.labels)]


def plain_dpc_knn(batch: Tensor, k: int, n_neighbors: int = 5) -> Tensor:
    """The few lines that a model would otherwise carry, with the density of `dpc_knn`."""
    distances = torch.cdist(batch, batch)
    nearest = distances.topk(n_neighbors + 1, largest=False).values[:, :, 1:]
    squares = nearest.square().mean(2)
    density = (-squares / batch.shape[2]).exp()  # the tokens have variance 1
    denser = density[:, None, :] > density[:, :, None]
    delta = torch.where(denser, distances, distances.amax((1, 2), keepdim=True)).amin(2)
    centers = (density * delta).topk(k).indices
    return distances.gather(1, centers[:, :, None].expand(-1, -1, batch.shape[1])).argmin(1)


def tokens(device: str, k: int = 64) -> Iterator[list[Any]]:
    generator = torch.Generator().manual_seed(0)
    truth = torch.arange(576) % k
    batch = torch.randn(64, k, 768, generator=generator)[:, truth] * 0.8
    batch = (batch + 0.6 * torch.randn(batch.shape, generator=generator)).to(device)
    calls = {
        "cdist + topk + masked minimum": lambda: plain_dpc_knn(batch, k),
        "dpc_knn": lambda: torchdp.dpc_knn(batch, k).labels,
    }
    for name, call in calls.items():
        labels, seconds = harness.timed(call, 5)
        yield [name, seconds, float(np.mean([scores.ari(truth, each) for each in labels]))]


TABLES = {
    "pydpc": (beside_pydpc, ["10,000 x 2", "seconds", "speed-up", "ARI", "same centers"]),
    "scale": (at_scale, ["dpc, float32", "seconds", "peak MiB", "clusters", "ARI"]),
    "tokens": (tokens, ["64 x 576 x 768, 64 clusters", "seconds", "ARI"]),
}


def main() -> None:
    args = harness.parse(harness.parser(__doc__), TABLES)
    for name in args.tables:
        rows, header = TABLES[name]
        harness.print_table(header, rows(args.device))


if __name__ == "__main__":
    main()
