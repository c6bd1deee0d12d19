"""Draw the manual's pictures: python -m bench.figures [method] [speed] [quality].

The two charts show the tables of docs/benchmarks.md, and time nothing. Each file
records the figures in it, so that a test can tell when a table has changed.
"""

from __future__ import annotations

import json
import re
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.manifold import TSNE

import torchdp
from bench import harness
from torchdp import plot

DOCS = Path(__file__).parents[1] / "docs"
OURS, PEER, GRAY = "#0072B2", "#D55E00", "#777777"
PEER_STYLES = [(PEER, "s"), ("#E69F00", "^"), ("#009E73", "D"), ("#CC79A7", "v"), ("#56B4E9", "P")]

Series = dict[str, dict[str, float]]  # by line of the chart, then by row of the table


def table(page: str, *start: str) -> list[list[str]]:
    """Return the cells of the table on `page` whose header begins with the cells `start`."""
    for block in re.findall(r"(?:^\|.*\n)+", (DOCS / page).read_text("utf-8"), re.MULTILINE):
        header, _, *rows = (
            [c.strip() for c in line.split("|")[1:-1]] for line in block.splitlines()
        )
        if tuple(header[: len(start)]) == start:
            return [header, *rows]
    raise ValueError(f"docs/{page} has no table whose header begins with {' | '.join(start)}.")


def number(cell: str) -> float:
    """Return the number that a cell such as ``0.714 (4)`` or ``20,000`` begins with."""
    return float(cell.split()[0].replace(",", ""))


def speed_series() -> Series:
    _, *cpu = table("benchmarks.md", "Rows x 384", "Seconds", "EVoC", "Ratio")
    return {
        "EVoC, 2 CPU cores": {row[0]: number(row[2]) for row in cpu},
        "torchdp, 2 CPU cores": {row[0]: number(row[1]) for row in cpu},
        "ratio": {row[0]: number(row[3]) for row in cpu},
    }


def quality_series() -> Series:
    header, *rows = table("benchmarks.md", "Set (classes)", "torchdp")
    return {
        name: {row[0]: number(row[at]) for row in rows if row[0] != "Mean AMI"}
        for at, name in enumerate(header)
        if at > 0 and name != "torchdp, told k"
    }


def speed(series: Series) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    times, ratios = figure.subplots(1, 2, width_ratios=(3, 2))
    *lines, (_, ratio) = series.items()
    for (name, seconds), color in zip(lines, (PEER, OURS), strict=True):
        sizes, values = [*map(number, seconds)], [*seconds.values()]
        times.loglog(sizes, values, "o-", color=color, label=name, markersize=4)
        end, offset = (sizes[-1], values[-1]), {"xytext": (6, -3), "textcoords": "offset points"}
        times.annotate(f"{end[1]:.3g} s", end, color=color, **offset)
    times.set(xlabel="rows of 384 columns", ylabel="seconds", title="The default call, warm")
    times.set_xlim(right=4 * sizes[-1])
    times.xaxis.set_major_formatter("{x:,.0f}")
    times.yaxis.set_major_formatter("{x:g}")
    times.legend(frameon=False)

    shares = [*ratio.values()]
    bars = ratios.barh([*ratio], shares, color=[OURS if share < 1 else PEER for share in shares])
    ratios.bar_label(bars, fmt="%.2f", label_type="center", color="white")
    ratios.axvline(1, color=GRAY, linewidth=1)
    ratios.set(xlabel="above 1, EVoC is faster", ylabel="rows", title="Our CPU time over EVoC's")
    ratios.invert_yaxis()
    for ax in (times, ratios):
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def quality(series: Series) -> Figure:
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    ax = figure.subplots()
    (_, ours), *peers = series.items()
    lines = np.arange(len(ours))
    ax.scatter([*ours.values()], lines, 110, color=OURS, label=f"torchdp: {ours['Mean ARI']:.2f}")
    for (name, scores), (color, marker) in zip(peers, PEER_STYLES, strict=True):
        label = f"{name}: {scores['Mean ARI']:.2f}"
        ax.scatter([*scores.values()], lines, 36, color=color, marker=marker, label=label)
    ax.set_yticks(lines, [*ours])
    ax.axhline(len(ours) - 1.5, color=GRAY, linewidth=1)
    ax.set(xlim=(-0.02, 1), xlabel="adjusted Rand index (higher is better)", axisbelow=True)
    ax.set_title("Text and image embeddings, with their number of classes")
    ax.grid(axis="y", color="#DDDDDD")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False, title="Mean ARI")
    return figure


def method() -> Figure:
    """The stages of one fit on handwritten digits; t-SNE only lays the rows out."""
    x = load_digits(n_class=7).data[::3]
    result, xy = torchdp.stclu(x), TSNE(perplexity=40, random_state=0).fit_transform(x)
    graph, hierarchy = result._state.graph, result._state.model.hierarchy
    figure = Figure(figsize=(13, 3.7), layout="constrained")
    edges, basins, merges, clusters = figure.subplots(1, 4)

    weights = graph.weights.flatten().numpy() / graph.weights.max().item()
    pairs = np.stack(np.broadcast_arrays(xy[:, None], xy[graph.indices.numpy()]), 2)
    lines = LineCollection(pairs.reshape(-1, 2, 2), color=GRAY, alpha=0.03 + 0.5 * weights**2)
    edges.add_collection(lines).set_linewidth(0.5)
    edges.scatter(*xy.T, 4, color="black", zorder=3)

    parents = hierarchy.ascent_parent.numpy()
    basins.add_collection(LineCollection(np.stack([xy, xy[parents]], 1), color=OURS, linewidth=0.8))
    basins.scatter(*xy.T, 3, color=OURS)
    basins.scatter(*xy[parents == np.arange(len(x))].T, 9, color=PEER, zorder=3)

    plot.hierarchy(result, ax=merges)
    plot.clusters(result, xy, ax=clusters)
    for ax, caption in {
        edges: "an edge weighs more if its\nends share neighbors",
        basins: "each row follows a denser\nneighbor, up to a peak (orange)",
        clusters: "rows at the borders move to\ntheir neighbors' cluster",
    }.items():
        ax.set(xticks=[], yticks=[], ylabel="", aspect="auto")
        ax.set_xlabel(caption, size="large")
        ax.spines[:].set_visible(False)
    edges.set_title("1. Join nearest neighbors")
    basins.set_title(f"2. Find {hierarchy.n_basins} density peaks")
    merges.set_title("3. Merge, and score each level")
    clusters.set_title(f"4. Refine the best: {result.n_clusters} clusters")
    return figure


CHARTS = {"speed": (speed_series, speed), "quality": (quality_series, quality)}


def draw(name: str, folder: Path) -> None:
    if name in CHARTS:
        read, chart = CHARTS[name]
        figure, record = chart(read()), json.dumps(read())
    else:
        figure, record = method(), None
    figure.savefig(folder / f"{name}.png", dpi=130, metadata={"Description": record})


def main() -> None:
    args = harness.parse(harness.parser(__doc__), ["method", *CHARTS])
    for name in args.tables:
        draw(name, DOCS / "images")
        print(f"Wrote docs/images/{name}.png")


if __name__ == "__main__":
    main()
