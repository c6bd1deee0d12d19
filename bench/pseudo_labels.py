"""The recipe of examples/pseudo_labels.py, beside other ways to train the same head.

Each seed draws up to 5,000 rows, trains on three quarters and scores the rest. A cell has the mean
ARI, the precision of the 10 nearest neighbors, and the number of clusters.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

import torchdp
from bench import harness
from bench.steering import SETS
from examples import pseudo_labels as recipe

_MAX_ROWS = 5000

Trained = tuple[nn.Module, Any]  # the map of the rows, and the clusters of its outputs


def fitted(embed: nn.Module, x: Tensor, init: Tensor | None = None) -> Trained:
    return embed, torchdp.stclu(embed(x), metric="cosine", init=init)


def naive_loop(x: Tensor) -> Trained:
    """The usual loop, with the recipe's head and steps: pull each row to its cluster's mean."""
    head, prototypes = recipe.Head(x), torchdp.nn.Prototypes()
    optimizer = torch.optim.SGD(head.parameters(), lr=1.0, momentum=0.9)
    for _ in range(recipe.ROUNDS):
        prototypes.refresh(head(x))
        for batch in torch.randint(len(x), (recipe.STEPS, recipe.BATCH_SIZE), device=x.device):
            loss = F.cross_entropy(prototypes(head(x[batch])), prototypes.labels[batch])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return fitted(head, x, prototypes.labels)


LOOPS: dict[str, Callable[[Tensor], Trained]] = {
    "Frozen": lambda x: fitted(nn.Identity(), x),
    "Naive loop": naive_loop,
    "No pseudo-labels": lambda x: fitted(recipe.train(x, discount=0.0)[0], x),
    "Recipe": recipe.train,
}


def trial(x: Tensor, y: Tensor, loop: str, seed: int) -> tuple[float, float, int]:
    """Return the ARI and precision on held-out rows, and the number of clusters."""
    torch.manual_seed(seed)
    rows = torch.from_numpy(np.random.default_rng(seed).permutation(len(x))[:_MAX_ROWS])
    old, new = rows.tensor_split([len(rows) * 3 // 4])
    embed, result = LOOPS[loop](x[old])
    return *recipe.score(embed, result, x[old], y[old], x[new], y[new]), result.n_clusters


def table(args: Any) -> Iterator[list[str]]:
    means = []
    for name in args.tables:
        stored = harness.load(args.data, f"embeddings/{name}")
        x, y = (torch.from_numpy(each).to(args.device) for each in stored)
        seeds = range(10, 10 + args.seeds)  # the recipe was chosen on lower ones
        figures = np.array([[trial(x, y, loop, seed) for loop in args.loops] for seed in seeds])
        means.append(figures.mean(0))
        wins = (figures[:, -1] > figures[:, 0]).sum(0)
        cells = ("{:.3f} / {:.3f} ({:.0f})".format(*each) for each in means[-1])
        yield [name, *cells, f"{wins[0]} / {wins[1]} of {args.seeds}"]
    yield ["Mean", *("{:.3f} / {:.3f}".format(*each) for each in np.mean(means, 0)), ""]


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--loops", nargs="+", choices=LOOPS, default=list(LOOPS))
    args = harness.parse(options, SETS)
    header = ["Set", *args.loops, "Seeds on which the last beats the first"]
    harness.print_table(header, table(args))


if __name__ == "__main__":
    main()
