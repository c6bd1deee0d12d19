"""Diagnostics of the choice of centers: the decision graph, sorted gamma, and the gap of LDPS."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchdp.core.inputs import to_host
from torchdp.description.table import plural
from torchdp.plot.drawing import (
    DARK_GRAY,
    GRAY,
    annotate,
    as_float64,
    axes_or_new,
    colors,
    draw_markers,
    log_count_axis,
    result_with,
)

_GRID_SIZE = 300  # along a side: about one to a dot's width
_WIDE_SPAN = 30
_DENSE_RANKS = 1000
_MIN_RANKS = 30
_HIGHLIGHT = "tab:red"


def decision_graph(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw each row's delta against its density, with the centers colored and numbered.

    Rows that would fall on the same spot are drawn once, so no row that stands out is lost. An
    axis is logarithmic if a linear one would press centers against its edge.

    Parameters
    ----------
    result : of `stclu` or `dpc`
    ax : matplotlib Axes, optional
        A new figure by default.

    Examples
    --------
    >>> import torch, torchdp
    >>> from matplotlib.figure import Figure
    >>> from torchdp import plot
    >>> x = torch.randn(80, 2, generator=torch.Generator().manual_seed(0))
    >>> x[40:] += 20
    >>> ax = plot.decision_graph(torchdp.dpc(x, n_clusters=2), ax=Figure().add_subplot())
    >>> ax.get_title()
    'Decision graph: 2 centers'
    """
    result = result_with(result, "delta", "decision_graph", "stclu or dpc")
    ax = axes_or_new(ax)
    points = np.column_stack([as_float64(result.density), as_float64(result.delta)])
    centers = points[to_host(result.center_indices)]
    least = centers.min(0)
    logarithmic = (least > 0) & (points.max(0) > _WIDE_SPAN * least)
    points = points[(points[:, logarithmic] > 0).all(1)]
    placed = points.copy()
    placed[:, logarithmic] = np.log(points[:, logarithmic])
    span = np.ptp(placed, axis=0)
    cells = ((placed - placed.min(0)) / np.where(span > 0, span, 1) * _GRID_SIZE).astype(np.int64)
    shown = points[np.unique(cells @ [_GRID_SIZE + 1, 1], return_index=True)[1]]

    xscale, yscale = np.where(logarithmic, "log", "linear").tolist()
    ax.set(xscale=xscale, yscale=yscale, xlabel="density", ylabel="delta")
    ax.scatter(shown[:, 0], shown[:, 1], s=6, color=GRAY, linewidths=0, rasterized=True)
    draw_markers(ax, centers, colors(np.arange(len(centers))))
    ax.margins(y=0.08)
    ax.set_title(f"Decision graph: {plural(len(centers), 'center')}")
    annotate(ax, centers, np.arange(len(centers)), offset=8)
    return ax


def gamma(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the largest gammas by rank, and the value that each must exceed in the outward test.

    The threshold at rank k is the next gamma times the critical value r_k. The test's answer is
    the last rank above its threshold. The result's own centers are colored, whatever chose them.

    Parameters
    ----------
    result : of `stclu` or `dpc`
        If `dpc` ran no test, there are no thresholds.
    ax : matplotlib Axes, optional
        A new figure by default.

    Examples
    --------
    >>> import torch, torchdp
    >>> from matplotlib.figure import Figure
    >>> from torchdp import plot
    >>> x = torch.randn(80, 2, generator=torch.Generator().manual_seed(0))
    >>> x[40:] += 20
    >>> ax = plot.gamma(torchdp.stclu(x), ax=Figure().add_subplot())
    >>> ax.get_title()
    'Sorted gamma: 2 centers'
    """
    result = result_with(result, "gamma", "gamma", "stclu or dpc")
    ax, values, test = axes_or_new(ax), as_float64(result.gamma), result.test
    critical = np.empty(0) if test is None else as_float64(test.critical_values)
    ordered = _draw_ranked(ax, values, to_host(result.center_indices), len(critical) + 1)
    title = f"Sorted gamma: {plural(result.n_clusters, 'center')}"
    ax.set(yscale="log" if len(ordered) else "linear", ylabel="gamma", title=title)
    if len(tested := _ranks(min(len(critical), len(ordered) - 1))):
        bottom, top = ax.get_ylim()
        ax.set_ylim(bottom, 3 * top)  # the first thresholds can be many decades higher
        thresholds = ordered[tested] * critical[tested - 1]
        ax.plot(tested, thresholds, color=_HIGHLIGHT, linewidth=1, label="threshold of the test")
        found = f"the test finds {test.n_centers:,}"
        ax.axvline(
            test.n_centers + 0.5, color=DARK_GRAY, linewidth=0.8, linestyle="--", label=found
        )
    ax.legend(loc="upper right", fontsize="small")
    return ax


def gap(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the center scores of LDPS by rank, and the gap below the last seed.

    Parameters
    ----------
    result : of `ldps_means`, `ldps_medoids` or `ldps_seeds`
    ax : matplotlib Axes, optional
        A new figure by default.

    Examples
    --------
    >>> import torch, torchdp
    >>> from matplotlib.figure import Figure
    >>> from torchdp import plot
    >>> x = torch.randn(80, 2, generator=torch.Generator().manual_seed(0))
    >>> x[40:] += 20
    >>> ax = plot.gap(torchdp.ldps_seeds(x), ax=Figure().add_subplot())
    >>> ax.get_ylabel()
    'center score'
    """
    result = result_with(result, "clear_gap", "gap", "ldps_means, ldps_medoids or ldps_seeds")
    seeds = getattr(result, "seeds", result)
    ax, scores, rows = (
        axes_or_new(ax),
        as_float64(seeds.center_scores),
        to_host(seeds.center_indices),
    )
    _draw_ranked(ax, scores, rows, 0 if seeds.clear_gap else len(scores) // 2)
    if seeds.clear_gap or len(rows) > 1:  # else `gap` is one that was refused, at another rank
        top = scores[rows].min()
        ax.axhspan(top - seeds.gap, top, color=_HIGHLIGHT, alpha=0.12, linewidth=0, label="gap")
    verdict = "gap" if seeds.clear_gap else "no clear gap"
    title = f"{plural(len(rows), 'seed')}, {verdict} ({seeds.gap:.2f})"
    ax.set(ylim=(0, 1.05), ylabel="center score", title=title)
    ax.legend(loc="lower left", fontsize="small")
    return ax


def _ranks(count: int) -> np.ndarray:
    """Return ranks from 1 to `count`: all the first, then as many as a logarithmic axis shows."""
    if count <= _DENSE_RANKS:
        return np.arange(1, count + 1)
    later = np.geomspace(_DENSE_RANKS, count, _DENSE_RANKS).round().astype(np.int64)
    return np.union1d(np.arange(1, _DENSE_RANKS), later)


def _draw_ranked(ax: Axes, values: np.ndarray, centers: np.ndarray, depth: int) -> np.ndarray:
    """Draw the positive `values` by rank, to `depth` or further, and return them all sorted."""
    order = np.argsort(-values, kind="stable")[: np.count_nonzero(values > 0)]
    rank = np.zeros(len(values), np.int64)
    rank[order] = np.arange(1, len(order) + 1)
    labels = np.flatnonzero(rank[centers])
    depth = min(len(order), max(depth, _MIN_RANKS, 5 * len(centers), rank[centers].max()))
    ranks, ordered = _ranks(depth), values[order]
    ax.scatter(ranks, ordered[ranks - 1], s=12, color=GRAY, linewidths=0, label="other rows")
    draw_markers(
        ax, np.column_stack([rank, values])[centers[labels]], colors(labels), label="centers"
    )
    log_count_axis(ax, 1.15 * max(depth, 2), "rank")
    return ordered
