"""Time and memory of each method at a usual size and at ten times that, beside its stated cost.

python -m bench.complexity [--device cuda] [--scale 10] [METHOD ...]
"""

from __future__ import annotations

import ctypes
import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchdp
from bench import harness

_COLUMNS, _GROUPS, _SET_ROWS = 16, 10, 200


class Job(NamedTuple):
    rows: int
    cost: str  # of the time, in the number of rows n
    call: Callable[[Tensor], Any]


JOBS = {
    "knn": Job(3_000, "n²", partial(torchdp.knn, k=10)),
    "knn, exact=False": Job(10_000, "n", partial(torchdp.knn, k=10, exact=False)),
    "stclu": Job(10_000, "n², past 30,000 rows n", torchdp.stclu),
    "stclu, outward": Job(2_000, "n²", partial(torchdp.stclu, selection="outward")),
    "dpc": Job(2_000, "n²", torchdp.dpc),
    "dpc_knn": Job(20_000, "n", lambda x: torchdp.dpc_knn(x.view(-1, _SET_ROWS, _COLUMNS), 10)),
    "ldps_means": Job(1_500, "n²", torchdp.ldps_means),
    "ldps_medoids": Job(1_500, "n²", torchdp.ldps_medoids),
    "kmeans": Job(50_000, "n", partial(torchdp.kmeans, n_clusters=_GROUPS)),
    "kmedoids": Job(3_000, "n² / k", partial(torchdp.kmedoids, n_clusters=_GROUPS)),
    "gmeans": Job(20_000, "n log n", torchdp.gmeans),
    "xmeans": Job(10_000, "n", torchdp.xmeans),
    "dipmeans": Job(1_000, "n², past 2,000 rows a cluster n", torchdp.dipmeans),
    "dlcc": Job(1_000, "n³, past 2,000 rows n", torchdp.dlcc),
    "dbca": Job(500, "n² log n", torchdp.dbca),
    "spatial_depth": Job(2_000, "n²", lambda x: torchdp.spatial_depth(x, x)),
    "mahalanobis_depth": Job(100_000, "n", lambda x: torchdp.mahalanobis_depth(x, x)),
}


def gaussians(n: int, device: str) -> Tensor:
    """Return `n` float32 rows in separate groups."""
    rng = np.random.default_rng(0)
    centers = 4 * rng.standard_normal((_GROUPS, _COLUMNS), np.float32)
    x = centers[rng.integers(_GROUPS, size=n)] + rng.standard_normal((n, _COLUMNS), np.float32)
    return torch.from_numpy(x).to(device)


def measure(job: Job, n: int, device: str) -> tuple[float, int]:
    """Return the seconds and the added MiB of one call on `n` rows."""
    call = partial(job.call, gaussians(n, device))
    if sys.platform == "linux":  # what earlier calls freed would otherwise hide this one's memory
        getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)(0)
    (_, seconds), peak = harness.peak_memory(partial(harness.timed, call), device)
    return seconds, math.ceil(peak / 2**20)


def rows(names: list[str], scale: int, device: str) -> Iterator[list[Any]]:
    for name in names:
        job = JOBS[name]
        job.call(gaussians(_SET_ROWS, device))  # loads the libraries
        n = scale * job.rows
        (short, small), (long, large) = (measure(job, size, device) for size in (n, 10 * n))
        times = [f"{short:.2f}", f"{long:.2f}", f"{long / short:.0f}"]
        yield [f"`{name}`", job.cost, f"{n:,}", *times, small, large]


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--scale", type=int, default=1, help="multiplies all sizes")
    args = harness.parse(options, JOBS)
    header = ["Method", "Cost", "n", "Seconds", "At 10 n", "Ratio", "MiB", "At 10 n"]
    harness.print_table(header, rows(args.tables, args.scale, args.device))


if __name__ == "__main__":
    main()
