"""Choose the centers by eye on the decision graph, as Rodriguez and Laio do.

    python examples/decision_graph.py
    python examples/decision_graph.py --min-density 10 --min-delta 2.5

The first run draws decision_graph.png. Centers stand apart at its upper right: they are dense, and
far from any denser row. Rows at the upper left are outliers. Read off a density and a delta that
fence the centers in, and pass them to the second run, which draws the clusters too.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import torchdp
from torchdp import plot


def sample():
    """Five groups of unequal size and spread, in uniform noise."""
    rng = np.random.default_rng(0)
    groups = [((0, 0), 1.2, 500), ((5, 1), 0.7, 250), ((1, 6), 0.8, 250)]
    groups += [((7, 6), 0.5, 100), ((-5, 4), 0.6, 120)]
    parts = [rng.normal(center, spread, (size, 2)) for center, spread, size in groups]
    return np.concatenate([*parts, rng.uniform((-9, -5), (11, 10), (100, 2))])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--min-density", type=float)
    parser.add_argument("--min-delta", type=float)
    args = parser.parse_args()
    x = sample()
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")

    if args.min_density is None and args.min_delta is None:
        result = torchdp.dpc(x, n_clusters=1)  # the graph is the same for any choice of centers
        print("row  density  delta")
        for row in np.argsort(-result.delta)[:10]:
            print(f"{row:4} {result.density[row]:7.1f} {result.delta[row]:6.2f}")
    else:
        result = torchdp.dpc(x, min_density=args.min_density, min_delta=args.min_delta)
        print(f"{result.n_clusters} clusters, of sizes {result.sizes.tolist()}")

    plot.decision_graph(result, ax=left)
    plot.clusters(result, x, ax=right)
    figure.savefig("decision_graph.png")
    plt.close(figure)
    print("Wrote decision_graph.png")


if __name__ == "__main__":
    main()
