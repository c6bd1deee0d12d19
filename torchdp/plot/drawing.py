"""What the plots share: their axes, the clusters' colors, and numbers that do not collide."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS, hsv_to_rgb, to_rgba_array

from torchdp.core.inputs import Array, to_host

GRAY = (0.72, 0.72, 0.72)
DARK_GRAY = (0.15, 0.15, 0.15)

# Matplotlib's usual colors without their gray, then some that differ from those in lightness.
_FIRST_COLORS = to_rgba_array(
    [
        *(name for name in TABLEAU_COLORS if name != "tab:gray"),
        *("navy", "gold", "springgreen", "deeppink", "darkgreen", "lightskyblue", "maroon", "tan"),
    ]
)[:, :3]
_GOLDEN_ANGLE = 0.381966
MAX_NUMBERS = 200
_FONT_SIZE = 8


def result_with(result: Any, field: str, plot: str, methods: str) -> Any:
    """Return `result`, or an estimator's, if it has the `field` that `plot` draws."""
    result = getattr(result, "result_", result)
    if not hasattr(result, field):
        raise ValueError(
            f"plot.{plot} cannot draw this {type(result).__name__}. "
            f"Pass a result of {methods}, or its fitted estimator."
        )
    return result


def axes_or_new(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure. Only the latter touches pyplot."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"ax is a {type(ax).__name__}. Pass one matplotlib Axes, or leave it out.")
    return ax


def as_float64(values: Array) -> np.ndarray:
    return to_host(values).astype(np.float64)


def colors(labels: np.ndarray) -> np.ndarray:
    """Return the RGB color of each label, (n, 3): the same in every plot, and gray for -1."""
    hue = labels * _GOLDEN_ANGLE % 1
    saturation, value = np.array([[0.9, 0.85], [0.55, 0.95], [0.8, 0.6]])[labels % 3].T
    rgb = hsv_to_rgb(np.column_stack([hue, saturation, value]))
    first = labels < len(_FIRST_COLORS)
    rgb[first] = _FIRST_COLORS[labels[first]]
    rgb[labels < 0] = GRAY
    return rgb


def draw_markers(ax: Axes, points: np.ndarray, rgb: Any, **style: Any) -> None:
    """Draw outlined markers, the smaller the more there are."""
    size = float(np.clip(250 / max(1, len(points)) ** 0.5, 6, 55))
    style.update(s=size, edgecolors=[DARK_GRAY], linewidths=size / 70, zorder=3)
    ax.scatter(points[:, 0], points[:, 1], color=rgb, **style)


def annotate(ax: Axes, points: np.ndarray, labels: np.ndarray, offset: float) -> None:
    """Write `labels` at `points`, `offset` points higher, skipping any that would hide an earlier.

    Call it once the limits of `ax` are final.
    """
    ax.autoscale_view()
    ax.apply_aspect()
    spots = ax.transData.transform(points) * 72 / ax.figure.dpi
    room = _FONT_SIZE * np.array([0.7 * len(str(labels.max(initial=0))) + 1, 1.6])
    free, halo = np.isfinite(spots).all(1), patheffects.withStroke(linewidth=2.5, foreground="w")
    for _ in range(MAX_NUMBERS):
        if not free.any():
            break
        at = int(free.argmax())
        free &= (np.abs(spots - spots[at]) > room).any(1)
        ax.annotate(
            str(labels[at]),
            tuple(points[at]),
            xytext=(0, offset),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=_FONT_SIZE,
            color=DARK_GRAY,
            path_effects=[halo],
            zorder=4,
        )


def log_count_axis(ax: Axes, limit: float, title: str) -> None:
    """Make x a logarithmic axis of whole numbers, from 1 to `limit`."""
    ax.set(xscale="log", xlim=(0.85, limit), xlabel=title)
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if limit < 1000 else (1,)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
