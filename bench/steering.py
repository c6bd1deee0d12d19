"""What known classes, links and earlier labels do for `stclu` on the embeddings.

hints: the ARI of the rows without a label, and the clusters found. drift: ten rounds in
which the rows move a little, with the share of the rows that change their id in a round.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.nn import functional as F

import torchdp
from bench import harness
from torchdp.scores import ari

SETS = [
    "agnews_e5",
    "banking77_minilm",
    "bbc_minilm",
    "coil20_dinov2",
    "hwu64_e5",
    "scenes_dinov2",
    "stackoverflow_minilm",
    "tweet_minilm",
]
#: The share of the classes that are known, their labelled rows (a share, or a count), wrong labels.
LABELS = {"A tenth": (0.75, 0.1, 0.0), "Some wrong": (0.75, 0.1, 0.1), "Five rows": (0.5, 5, 0.0)}
_LINKS = 1000  # of each kind
_ROUNDS, _DRIFT_ROWS = 10, 3000
_STEP = 0.1  # a row's move in a round, as a share of its distance to its tenth neighbor


def some_labels(y: np.ndarray, kind: str, seed: int) -> np.ndarray:
    (share, rows, wrong), rng = LABELS[kind], np.random.default_rng(seed)
    classes, known = (
        rng.permutation(y.max() + 1)[: round(share * (y.max() + 1))],
        np.full_like(y, -1),
    )
    for each in classes:
        own = rng.permutation(np.flatnonzero(y == each))
        known[own[: int(rows) or max(round(rows * len(own)), 1)]] = each
    labelled = rng.permutation(np.flatnonzero(known >= 0))
    for row in labelled[: round(wrong * len(labelled))]:
        known[row] = rng.choice(classes[classes != y[row]])
    return known


def some_links(x: np.ndarray, y: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """Draw true pairs of both kinds, among the rows that have no equal."""
    _, first, counts = np.unique(x, return_index=True, return_counts=True, axis=0)
    pairs = np.random.default_rng(seed).choice(first[counts == 1], (200 * _LINKS, 2))
    same = np.equal(*y[pairs.T])
    return {"must_link": pairs[same][:_LINKS], "cannot_link": pairs[~same][:_LINKS]}


def hinted(x: np.ndarray, y: np.ndarray, args: Any) -> list[float]:
    """Return the ARI and k without hints, with each kind of labels, and with links."""
    options = {"metric": "cosine", "device": args.device}
    options["neighbors"] = torchdp.knn(x, 30, **options)
    plain, figures = torchdp.stclu(x, **options), []
    for seed in range(args.seeds):
        drawn = [some_labels(y, kind, seed) for kind in LABELS]
        fits = [(plain, drawn[0] < 0)]
        fits += [(torchdp.stclu(x, known=each, **options), each < 0) for each in drawn]
        fits += [(torchdp.stclu(x, **some_links(x, y, seed), **options), y >= 0)]
        figures.append([(ari(y[rows], fit.labels[rows]), fit.n_clusters) for fit, rows in fits])
    return np.mean(figures, 0).ravel().tolist()


def drifting(x: np.ndarray, y: np.ndarray, args: Any) -> list[float]:
    """Return the mean ARI and share of changed ids, for aligned new fits and then with `init`."""
    rng = torch.Generator().manual_seed(0)
    rows = torch.randperm(len(x), generator=rng)[:_DRIFT_ROWS]
    z, y = F.normalize(torch.from_numpy(x).float()[rows]).to(args.device), y[rows.numpy()]
    step = _STEP * torchdp.knn(z, 10).distances[:, -1:]
    last, figures = [torchdp.stclu(z, metric="cosine").labels] * 2, []
    for _ in range(_ROUNDS):
        z = F.normalize(z + step * F.normalize(torch.randn(z.shape, generator=rng)).to(z.device))
        options = {"metric": "cosine", "neighbors": torchdp.knn(z, 30, metric="cosine")}
        fits = [torchdp.stclu(z, init=init, **options) for init in (None, last[1])]
        now = [torchdp.align(fit.labels, old) for fit, old in zip(fits, last)]
        figures.append([(ari(y, a), (a != b).float().mean().item()) for a, b in zip(now, last)])
        last = now
    return np.mean(figures, 0).ravel().tolist()


def table(args: Any, drift: bool) -> Iterator[list[str]]:
    lines = []
    for name in SETS:
        x, y = harness.load(args.data, f"embeddings/{name}")
        classes, y = np.unique(y, return_inverse=True)
        pairs = np.reshape((drifting if drift else hinted)(x, y, args), (-1, 2))
        form = "{:.3f}, {:.1%}" if drift else "{:.3f} ({:.0f})"
        yield [f"{name} ({len(classes)})", *(form.format(*each) for each in pairs)]
        if not drift:
            pairs[:, 1] = abs(pairs[:, 1] / len(classes) - 1)
        lines.append(pairs)
    form = "{:.3f}, {:.1%}" if drift else "{:.3f} (off by {:.0%})"
    yield ["Mean", *(form.format(*each) for each in np.mean(lines, 0))]


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--seeds", type=int, default=3)
    args = harness.parse(options, ["hints", "drift"])
    if "hints" in args.tables:
        harness.print_table(["Set", "No hints", *LABELS, "Links"], table(args, False))
    if "drift" in args.tables:
        harness.print_table(["Set", "New fits, aligned", "With init"], table(args, True))


if __name__ == "__main__":
    main()
