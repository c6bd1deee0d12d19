"""The hierarchy behind `stclu`, and the scores of its levels."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy import sparse

from torchdp.core.inputs import to_host
from torchdp.description.table import plural
from torchdp.graph.sets import Sets
from torchdp.methods.stclu.hierarchy import levels
from torchdp.plot.drawing import DARK_GRAY, axes_or_new, colors, log_count_axis, result_with

_MIN_LEAVES, _MAX_LEAVES = 12, 600
_MIN_PURITY = 0.8  # the share of a branch's rows in one cluster at which it takes that one's color
_SCORE_FLOOR, _SCORE_HEIGHT = 1.06, 0.3  # the scores' band, above a tree of height 1


def hierarchy(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the top of the merge tree against the number of clusters, and each level's score above.

    A vertical line at k crosses k branches; ``result.cut(k)`` starts from those and then moves rows
    at their borders. A branch is as thick as it is large, and has a cluster's color if 80% of its
    rows are in it. The result's own level is a solid line, and its other `levels` are dotted.

    Parameters
    ----------
    result : of `stclu`, unless it had ``selection="outward"``
    ax : matplotlib Axes, optional
        A new figure by default.

    Examples
    --------
    >>> import torch, torchdp
    >>> from matplotlib.figure import Figure
    >>> from torchdp import plot
    >>> x = torch.randn(80, 2, generator=torch.Generator().manual_seed(0))
    >>> x[40:] += 20
    >>> ax = plot.hierarchy(torchdp.stclu(x), ax=Figure().add_subplot())
    >>> ax.get_title()
    'Hierarchy: 2 clusters'
    """
    result = result_with(result, "levels", "hierarchy", "stclu")
    model = result._state.model
    if model is None:
        raise ValueError(
            "This result has no hierarchy: it was fitted with selection='outward', or on one "
            "distinct row. Use plot.gamma, or fit with selection='graph'."
        )
    ax, tree = axes_or_new(ax), model.hierarchy
    marked = sorted({result.n_clusters, *(each.n_clusters for each in result.levels)})
    limit = max(_MIN_LEAVES, 2 * result.n_clusters, round(1.3 * marked[-1]))
    n_leaves = min(limit, _MAX_LEAVES, tree.n_basins)
    n_hidden = tree.n_basins - n_leaves
    leaves = to_host(
        levels(tree.merges, Sets.one(tree.n_basins, tree.merges.device), np.array([[n_leaves]]))[0]
    )
    row_leaves = leaves[to_host(tree.basins()[result._state.peaks.inverse])]
    labels = to_host(result.labels)
    table = sparse.coo_array((np.ones(len(labels)), (row_leaves, labels + 1))).tocsr()
    ax.add_collection(_branches(leaves[to_host(tree.merges[n_hidden:])], table))

    shown = model.scored <= limit
    best = float(model.scores[shown].max(initial=0)) or 1.0
    heights = _SCORE_FLOOR + _SCORE_HEIGHT * model.scores[shown] / best
    ax.plot(model.scored[shown], heights, ".-", color=DARK_GRAY, linewidth=1, markersize=3)
    ax.axhline(_SCORE_FLOOR, color=DARK_GRAY, linewidth=0.5)
    top = _SCORE_FLOOR + _SCORE_HEIGHT
    for k in marked:
        own = k == result.n_clusters
        ax.plot([k, k], [0, top + 0.03], "-" if own else ":", color=DARK_GRAY, linewidth=0.9)
        if own or abs(np.log(k / result.n_clusters)) > 0.05 * np.log(limit):
            weight = "bold" if own else "normal"
            ax.text(k, top + 0.04, f"{k:,}", ha="center", va="bottom", size="small", weight=weight)
    log_count_axis(ax, limit + 0.5, "number of clusters")
    ax.set_yticks([_SCORE_FLOOR, top], ["0", f"{best:.2g}"])
    ax.set_ylabel("score", y=(_SCORE_FLOOR + top) / 2 / (top + 0.13))
    ax.set(ylim=(0, top + 0.13), title=f"Hierarchy: {plural(result.n_clusters, 'cluster')}")
    return ax


def _branches(merges: np.ndarray, table: sparse.csr_array) -> LineCollection:
    """Lay out the tree of `merges`, pairs of leaves; `table` counts each leaf's rows by label."""
    n_leaves = len(merges) + 1
    root, members = np.arange(n_leaves), [[leaf] for leaf in range(n_leaves)]
    sizes, children = table.sum(1).tolist(), []
    for pair in merges:
        a, b = sorted(root[pair].tolist(), key=sizes.__getitem__)  # the larger lies on top
        children.append((a, b))
        members.append(members[a] + members[b])
        sizes.append(sizes[a] + sizes[b])
        root[members[-1]] = len(members) - 1

    # Half of the height is shared equally among the leaves, and half by their sizes.
    order, shares = members[-1], np.array(sizes) / sizes[-1]
    room = (shares[order] + 1 / n_leaves) / 2
    y = np.empty(len(members))
    y[order] = room.cumsum() - room / 2
    splits = np.concatenate([np.full(n_leaves, n_leaves), np.arange(n_leaves - 1, 0, -1)]) + 0.5
    starts = np.full((len(members), 2), 0.5)
    for node, (a, b) in enumerate(children, n_leaves):
        y[node] = (y[a] + y[b]) / 2
        starts[[a, b]] = splits[node], y[node]
    starts[-1, 1] = y[-1]
    lines = [[(x0, y0), (x0, y1), (x1, y1)] for (x0, y0), x1, y1 in zip(starts, splits, y)]

    counts = (table[each].sum(0) for each in members)
    labels = [
        each.argmax() - 1 if each.max() >= _MIN_PURITY * each.sum() else -1 for each in counts
    ]
    widths = min(1, 6 / n_leaves**0.5) + 3 * np.sqrt(shares)
    return LineCollection(lines, colors=colors(np.array(labels)), linewidths=widths)
