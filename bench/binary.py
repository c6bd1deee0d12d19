"""`stclu` on the signs of centered embeddings: packed, unpacked, and taken for plain numbers."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import torchdp
from bench import harness


def signs(data: Path | None, device: str) -> Iterator[list[Any]]:
    """Yield each set's ARI in four forms, and the packed form's time over the unpacked one's."""
    torchdp.stclu(np.eye(300), device=device)  # imports stay off the clock
    table = []
    for name in harness.names(data, "embeddings"):
        x, y = harness.load(data, name)
        bits = x > x.mean(0)
        packed = np.packbits(bits, axis=1)
        forms = [(x, "cosine"), (np.float32(bits), "euclidean")]
        forms += [(packed, "packed_hamming"), (packed, "euclidean")]
        scores, seconds = [], []
        for rows, metric in forms:
            start = time.process_time()
            labels = torchdp.stclu(rows, metric=metric, device=device).labels
            seconds.append(time.process_time() - start)
            scores.append(torchdp.scores.ari(y, labels))
        table.append([*scores, seconds[2] / seconds[1]])
        yield [name.partition("/")[2], *table[-1]]
    yield ["mean", *np.mean(table, 0).tolist()]


def main() -> None:
    args = harness.parse(harness.parser(__doc__), ["signs"])
    header = ["Set", "Floats", "Unpacked bits", "Packed", "Bytes as numbers", "CPU time, packed"]
    harness.print_table(header, signs(args.data, args.device))


if __name__ == "__main__":
    main()
