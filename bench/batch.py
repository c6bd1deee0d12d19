"""`stclu_batch` beside a loop over `stclu`, on batches of 64 sets of 20 to 400 rows."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_rand_score

import torchdp
from bench import harness

Labelled = tuple[np.ndarray, np.ndarray]
#: A name, a metric, and how to draw one set.
Case = tuple[str, str, Callable[[np.random.Generator], Labelled]]

_SETS, _MIN_ROWS, _MAX_ROWS, _MAX_GROUPS, _MIN_GROUP = 64, 20, 400, 8, 3


def draw_labels(rng: np.random.Generator, most: int, unevenness: float) -> np.ndarray:
    """Return the labels of 1 to `most` groups, whose sizes are log-normal."""
    n, k = rng.integers(_MIN_ROWS, _MAX_ROWS + 1), rng.integers(1, most + 1)
    weights, least = rng.lognormal(0, unevenness, k), min(_MIN_GROUP, n // k)
    sizes = least + rng.multinomial(n - least * k, weights / weights.sum())
    return rng.permutation(np.repeat(np.arange(k), sizes))


def gaussians(d: int, uneven: bool, most: int, rng: np.random.Generator) -> Labelled:
    """Round groups, whose nearest two centers are ``5 + 1.5 d^(1/4)`` deviations apart or more."""
    y = draw_labels(rng, most, 0.7 * uneven)
    k = y.max() + 1
    centers, spreads = rng.normal(size=(k, d)), rng.uniform(1 - uneven / 2, 1 + uneven / 2, k)
    gaps = 2 * np.linalg.norm(centers[:, None] - centers, axis=2) / (spreads[:, None] + spreads)
    if k > 1:
        centers *= (5 + 1.5 * d**0.25) / gaps[gaps > 0].min()
    return centers[y] + spreads[y, None] * rng.normal(size=(len(y), d)), y


def curves(rng: np.random.Generator) -> Labelled:
    draw = make_moons if rng.random() < 0.5 else partial(make_circles, factor=0.5)
    return draw(int(rng.integers(100, _MAX_ROWS + 1)), noise=0.05, random_state=rng.integers(2**31))


def classes(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Labelled:
    """Rows of 1 to 8 of the classes that have 20 rows or more."""
    known = np.flatnonzero(np.bincount(y[y >= 0]) >= _MIN_ROWS)
    sizes = np.bincount(draw_labels(rng, min(_MAX_GROUPS, len(known)), 0.5))
    chosen = zip(rng.permutation(known), sizes)
    rows = np.concatenate([rng.permutation(np.flatnonzero(y == c))[:size] for c, size in chosen])
    rows = rng.permutation(rows)
    return x[rows], y[rows]


def excerpt(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Labelled:
    """Consecutive windows of a recording. Those without a label are clustered, but not scored."""
    while True:
        n = rng.integers(_MIN_ROWS, _MAX_ROWS + 1)
        rows = np.arange(n) + rng.integers(len(x) - n)
        if np.count_nonzero(y[rows] >= 0) >= _MIN_ROWS:
            return x[rows], y[rows]


def sample(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Labelled:
    rows = rng.permutation(len(x))[:_MAX_ROWS]
    return x[rows], y[rows]


def synthetic(data: Path | None) -> Iterator[Case]:
    for d in 2, 32, 768:
        yield f"Gaussians, d={d}", "euclidean", partial(gaussians, d, False, _MAX_GROUPS)
    for d in 2, 256:
        yield f"uneven Gaussians, d={d}", "euclidean", partial(gaussians, d, True, _MAX_GROUPS)
    yield "Gaussians, d=128, cosine", "cosine", partial(gaussians, 128, False, _MAX_GROUPS)
    yield (
        "one cloud, d=2 to 256",
        "euclidean",
        lambda rng: gaussians(2 ** rng.integers(1, 9), False, 1, rng),
    )
    yield "moons and circles", "euclidean", curves


def embeddings(data: Path | None) -> Iterator[Case]:
    for name in harness.names(data, "embeddings"):
        yield name, "cosine", partial(classes, *harness.load(data, name))


def features(data: Path | None) -> Iterator[Case]:
    speakers = harness.load(data, "features/xvec_ami")
    yield "x-vectors, sampled", "cosine", partial(classes, *speakers)
    yield "x-vectors, excerpts", "cosine", partial(excerpt, *speakers)
    yield "MNIST pixels", "euclidean", partial(classes, *harness.load(data, "features/mnist5k"))
    names = "aggregation", "compound", "flame", "jain", "pathbased", "spiral"
    shapes = [harness.load(data, f"papers/{name}") for name in names]
    yield (
        "shapes in the plane",
        "euclidean",
        lambda rng: sample(*shapes[rng.integers(len(shapes))], rng),
    )


def quality(found: list[np.ndarray], truth: list[np.ndarray]) -> tuple[float, float]:
    """Return the share of the sets with the true number of clusters, and the mean ARI."""
    right = [len(set(a)) == len(set(y[y >= 0])) for a, y in zip(found, truth)]
    scores = [adjusted_rand_score(y[y >= 0], a[y >= 0]) for a, y in zip(found, truth)]
    return float(np.mean(right)), float(np.mean(scores))


def timed(call: Callable[[], Any]) -> tuple[Any, float, float]:
    """Return the result of `call`, its seconds, and those that all threads spent on it."""
    start = time.process_time()
    result, seconds = harness.timed(call)
    return result, seconds, time.process_time() - start


def compare(case: Case, device: str) -> list:
    name, metric, draw = case
    rng = np.random.default_rng(0)
    drawn, truth = zip(*(draw(rng) for _ in range(_SETS)))
    width = max(x.shape[1] for x in drawn)
    sets = [
        torch.tensor(
            np.pad(x, ((0, 0), (0, width - x.shape[1]))), dtype=torch.float32, device=device
        )
        for x in drawn
    ]
    batch = torch.nn.utils.rnn.pad_sequence(sets, batch_first=True)
    mask = np.arange(batch.shape[1]) < np.array([len(x) for x in sets])[:, None]
    torchdp.stclu(sets[0], metric=metric)  # to load the code
    torchdp.stclu_batch(batch[:2], mask=mask[:2], metric=metric)
    result, seconds, cpu = timed(lambda: torchdp.stclu_batch(batch, mask=mask, metric=metric))
    loop, loop_seconds, loop_cpu = timed(lambda: [torchdp.stclu(x, metric=metric) for x in sets])
    found = [row[real] for row, real in zip(result.labels.cpu().numpy(), mask)]
    alone = [each.labels.cpu().numpy() for each in loop]
    same = np.mean([adjusted_rand_score(*pair) == 1 for pair in zip(found, alone)])
    scores = *quality(found, truth), quality(alone, truth)[1], same
    return [name, *scores, seconds, loop_seconds / seconds, loop_cpu / cpu]


def main() -> None:
    tables = {"synthetic": synthetic, "embeddings": embeddings, "features": features}
    args = harness.parse(harness.parser(__doc__), tables)
    header = ["Sets", "True k", "ARI", "Loop", "Same labels", "Seconds", "Speedup", "In CPU time"]
    for table in args.tables:
        rows = [compare(case, args.device) for case in tables[table](args.data)]
        harness.print_table(header, [*rows, ["mean", *np.mean([row[1:] for row in rows], 0)]])


if __name__ == "__main__":
    main()
