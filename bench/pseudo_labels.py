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
from examples import pseudo_labels as recipe

CHOSEN_ON = [
    "agnews_e5",
    "banking77_minilm",
    "scenes_dinov2",
    "stackoverflow_minilm",
    "tweet_minilm",
]
CHECKED_ON = ["bbc_minilm", "coil20_dinov2", "hwu64_e5"]
_MAX_ROWS = 5000
_PROTOTYPE_TEMPERATURE = 0.1

Trained = tuple[nn.Module, Any]  # the map of the rows, and the clusters of its outputs


def default_clusters(z: Tensor) -> Any:
    return torchdp.stclu(z, metric="cosine")


def untrained(embed: nn.Module, x: Tensor) -> Trained:
    return embed, default_clusters(embed(x))


def prototype_loop(x: Tensor, cluster: Callable[[Tensor], Any]) -> Trained:
    """The usual loop, with the recipe's head and steps: pull each row to its cluster's mean."""
    head = recipe.Head(x)
    optimizer = torch.optim.SGD(head.parameters(), lr=1.0, momentum=0.9)
    for _ in range(recipe.ROUNDS):
        result = cluster(head(x))
        prototypes = F.normalize(result.centroids) / _PROTOTYPE_TEMPERATURE
        for batch in torch.randint(len(x), (recipe.STEPS, recipe.BATCH_SIZE), device=x.device):
            loss = F.cross_entropy(head(x[batch]) @ prototypes.T, result.labels[batch])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return head, cluster(head(x))


# Each takes the rows and the true number of classes, which only k-means uses.
LOOPS: dict[str, Callable[[Tensor, int], Trained]] = {
    "Frozen": lambda x, k: untrained(nn.Identity(), x),
    "Centered": lambda x, k: untrained(recipe.Head(x), x),
    "Naive loop": lambda x, k: prototype_loop(x, default_clusters),
    "k-means, told k": lambda x, k: prototype_loop(x, lambda z: torchdp.kmeans(z, k)),
    "No pseudo-labels": lambda x, k: recipe.train(x, discount=0.0),
    "Recipe": lambda x, k: recipe.train(x),
}


def trial(x: Tensor, y: Tensor, loop: str, seed: int) -> tuple[float, float, int]:
    """Return the ARI and precision on held-out rows, and the number of clusters."""
    torch.manual_seed(seed)
    rows = torch.from_numpy(np.random.default_rng(seed).permutation(len(x))[:_MAX_ROWS])
    old, new = rows.tensor_split([len(rows) * 3 // 4])
    embed, result = LOOPS[loop](x[old], len(y.unique()))
    return *recipe.score(embed, result, x[old], y[old], x[new], y[new]), result.n_clusters


def table(args: Any) -> Iterator[list[str]]:
    means = []
    for name in args.tables:
        stored = harness.load(args.data, f"embeddings/{name}")
        x, y = (torch.from_numpy(each).to(args.device) for each in stored)
        seeds = range(10, 10 + args.seeds)  # the recipe was chosen on lower ones
        figures = np.array([[trial(x, y, loop, seed) for loop in LOOPS] for seed in seeds])
        means.append(figures.mean(0))
        wins = (figures[:, -1] > figures[:, 0]).sum(0)
        cells = ("{:.3f} / {:.3f} ({:.0f})".format(*each) for each in means[-1])
        yield [name, *cells, f"{wins[0]} / {wins[1]} of {args.seeds}"]
    yield ["Mean", *("{:.3f} / {:.3f}".format(*each) for each in np.mean(means, 0)), ""]


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    args = harness.parse(options, CHOSEN_ON + CHECKED_ON)
    harness.print_table(["Set", *LOOPS, "Seeds on which the recipe beats frozen"], table(args))


if __name__ == "__main__":
    main()
