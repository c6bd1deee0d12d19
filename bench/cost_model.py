"""Estimate what a rank of `stclu` needs for 100 million and a billion rows, from counts on few.

Nothing of that size is run. The counts are those of `bench.distributed`, with approximate search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bench import distributed, harness
from bench.distributed import Count
from bench.synthetic import embeddings

_COUNTED = 4, 8  # ranks
_SIZES = (10**8, 8), (10**8, 64), (10**9, 64)  # rows and ranks
_LIST_ROWS, _BRANCHING, _SHORTLIST, _FLAT = 192, 24, 384, 1024  # of the IVF quantizer
_ROUTINGS = 4  # times that each coarser list is compared with all finer ones


class Model(NamedTuple):
    """A rank's costs: for each own row, or for each row of all ranks."""

    flops: float  # own, without finding the lists
    received_own: float  # own, of those that move
    received_all: float  # all, of those on other ranks
    memory_own: float
    memory_all: float

    @classmethod
    def of(cls, n: int, d: int, counts: list[Count], peak: int) -> Model:
        """Fit the `counts` for `n` x `d`, and the `peak` of memory on the fewer ranks."""
        ranks, replicated = np.array(_COUNTED), counts[0].replicated
        elsewhere = n * (ranks - 1) / ranks
        parts = np.column_stack([elsewhere / ranks, elsewhere])
        own, everyone = np.linalg.solve(parts, [each.received for each in counts])
        flops = counts[-1].flops * ranks[-1] / n - routing_flops(n, d)
        return cls(flops, own, everyone, (peak - replicated) * ranks[0] / n, replicated / n)

    def estimate(self, n: int, d: int, ranks: int) -> list[str]:
        own, elsewhere = n / ranks, (ranks - 1) / ranks
        amounts = (
            elsewhere * (self.received_own * own + self.received_all * n),
            4 * d * own,
            self.memory_own * own,
            self.memory_all * n,
        )
        flops = own * (self.flops + routing_flops(n, d))
        return [f"{n:,}", str(ranks), f"{flops:.0e}", *(f"{each / 1e9:,.0f}" for each in amounts)]


def routing_flops(n: int, d: int) -> float:
    """Return the FLOPs a row of finding its lists, which is the only cost that grows with `n`."""
    lists, centers = n // _LIST_ROWS, 0.0
    while lists > _FLAT:
        centers += _SHORTLIST + _ROUTINGS * lists * (lists // _BRANCHING) / n
        lists //= _BRANCHING
    return 2 * d * (centers + lists)


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--rows", type=int, default=200_000, help="how many rows to count on")
    options.add_argument("--columns", type=int, default=128)
    args = options.parse_args()
    n, d = args.rows, args.columns
    shards = [np.array_split(embeddings(n, d)[0], size) for size in _COUNTED]
    counts = [Count(*distributed.busiest(distributed.count, ["stclu"], each)[0]) for each in shards]
    report(n, d, counts, distributed.busiest(distributed.peak, ["stclu"], shards[0])[0])


def report(n: int, d: int, counts: list[Count], peak: int) -> None:
    model = Model.of(n, d, counts, peak)
    print(f"Counted for {n:,} x {d}, a row:\n")
    harness.print_table(Model._fields, [[f"{each:,.0f}" for each in model]])
    print("Estimated for each rank:\n")
    amounts = ("Received", "Own rows", "Own lists and edges", "Replicated")
    header = ["Rows", "Ranks", "FLOPs", *(f"{each} (GB)" for each in amounts)]
    harness.print_table(header, (model.estimate(rows, d, ranks) for rows, ranks in _SIZES))


if __name__ == "__main__":
    main()
