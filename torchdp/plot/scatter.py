"""The rows in 2-D, colored by cluster."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import as_rows, as_tensor, to_host
from torchdp.core.options import check_choice
from torchdp.core.parts import Concat
from torchdp.description.table import plural
from torchdp.plot.drawing import (
    MAX_NUMBERS,
    annotate,
    axes_or_new,
    colors,
    draw_markers,
    result_with,
)
from torchdp.plot.projection import MAX_ROWS, label_position, project, read_rows, sample_rows

_AXIS_TITLES = {"pca": "principal component", "tsne": "t-SNE", "layout": "map"}
_TINT = 0.72
_FEW_CLUSTERS = 30  # more are so small that a number on top would hide one


@public_call
def clusters(
    result: Any, x: Any = None, *, projection: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the rows in 2-D, colored by cluster. Noise is gray.

    Up to 200 clusters are numbered, the largest first. Of many rows a sample is drawn, in which
    small clusters have more than their share.

    Parameters
    ----------
    result : of any method
    x : (n, ...), optional
        The rows, or any other coordinates for them, such as UMAP's. Two columns are drawn as they
        are, and one against the row's index. By default the fitted rows, if the result keeps them.
    projection : "layout", "pca" or "tsne", optional
        How more columns become two. "layout" is ``result.layout()``, and the default for a result
        of `stclu` unless `x` is given. "pca", the default otherwise, may hide clusters. Both draw
        up to 30,000 rows. "tsne" draws up to 4,000 rows and needs scikit-learn.
    ax : matplotlib Axes, optional
        A new figure by default.

    Examples
    --------
    >>> import torch, torchdp
    >>> from matplotlib.figure import Figure
    >>> from torchdp import plot
    >>> x = torch.randn(80, 2, generator=torch.Generator().manual_seed(0))
    >>> x[40:] += 20
    >>> ax = plot.clusters(torchdp.stclu(x), ax=Figure().add_subplot())
    >>> ax.get_title()
    '2 clusters'
    """
    result = result_with(result, "_fit", "clusters", "a clustering method")
    if projection is None:
        projection = "layout" if x is None and hasattr(result, "layout") else "pca"
    ax, sample, points = _project_sample(result, x, projection, ax, "clusters")
    labels = to_host(result.labels)
    noise = np.count_nonzero(labels < 0)
    title = plural(result.n_clusters, "cluster") + (f", {noise:,} as noise" if noise else "")
    ax.set_title(title + _sample_note(sample, labels))
    labels = labels[sample]
    order = np.argsort(labels >= 0, kind="stable")  # noise lies below
    _scatter(ax, points[order], colors(labels[order]))
    largest = np.argsort(-to_host(result.sizes), kind="stable")[:MAX_NUMBERS]
    largest = largest[np.isin(largest, labels)]
    positions = np.reshape([label_position(points[labels == each]) for each in largest], (-1, 2))
    annotate(ax, positions, largest, offset=0 if result.n_clusters <= _FEW_CLUSTERS else 8)
    return ax


@public_call
def local_centers(
    result: Any, x: Any = None, *, projection: str = "pca", ax: Axes | None = None
) -> Axes:
    """Draw DLCC's local centers as white diamonds, and its initial clusters in full color.

    The rows that the classifier labelled are pale.

    Parameters
    ----------
    result : of `dlcc`
    x, projection, ax
        As in `clusters`.

    Examples
    --------
    >>> import torch, torchdp
    >>> from matplotlib.figure import Figure
    >>> from torchdp import plot
    >>> x = torch.randn(80, 2, generator=torch.Generator().manual_seed(0))
    >>> x[40:] += 20
    >>> ax = plot.local_centers(torchdp.dlcc(x, strategy="min"), ax=Figure().add_subplot())
    >>> ax.get_xlabel()
    'column 0'
    """
    result = result_with(result, "local_centers", "local_centers", "dlcc")
    centers, labels = to_host(result.local_centers), to_host(result.labels)
    ax, sample, points = _project_sample(result, x, projection, ax, "local_centers", centers)
    later = to_host(result.initial_labels)[sample] < 0
    rgb = colors(labels[sample])
    rgb[later] += _TINT * (1 - rgb[later])
    _scatter(ax, points, rgb)
    draw_markers(ax, points[np.isin(sample, centers)], "white", marker="D")
    title = f"{plural(len(centers), 'local center')} in {plural(result.n_clusters, 'cluster')}"
    ax.set_title(title + _sample_note(sample, labels))
    return ax


def _project_sample(
    result: Any,
    x: Any,
    projection: str,
    ax: Axes | None,
    plot: str,
    needed: np.ndarray | None = None,
) -> tuple[Axes, np.ndarray, np.ndarray]:
    """Return titled axes, the rows to draw, and their coordinates."""
    check_choice("projection", projection, MAX_ROWS)
    if projection == "layout" and not hasattr(result, "layout"):
        raise ValueError(
            f"projection='layout' needs the graph of stclu, which a {type(result).__name__} lacks. "
            "Pass 'pca' or 'tsne'."
        )
    rows, labels = _rows(result, x, plot), to_host(result.labels)
    width = rows[0].numel()
    sample = sample_rows(labels, MAX_ROWS[projection if width > 2 else "pca"], needed)
    if width > 2:
        if projection == "layout":
            points = to_host(result.layout())[sample]
        else:
            points = project(rows, sample, result._fit.metric, projection)
        titles = [f"{_AXIS_TITLES[projection]} {axis}" for axis in (1, 2)]
    elif width == 2:
        points, titles = read_rows(rows, sample), ["column 0", "column 1"]
    else:
        points, titles = np.column_stack([read_rows(rows, sample), sample]), ["column 0", "row"]
    ax = axes_or_new(ax)
    ax.set(xlabel=titles[0], ylabel=titles[1])
    if width > 2:  # such coordinates have no unit
        ax.set(xticks=[], yticks=[])
    return ax, sample, points


def _rows(result: Any, x: Any, plot: str) -> Tensor:
    if x is None:
        if result._fit.rows is None:
            raise ValueError(
                f"This result does not keep its rows. Pass them: plot.{plot}(result, x)."
            )
        return result._fit.checked_rows(f"plot.{plot}")
    rows: Any = x
    if not isinstance(x, Concat):  # only its sample is read
        rows = as_tensor(x)
        rows = as_rows(rows, ndim=max(2, rows.ndim))
    if len(rows) != len(result.labels):
        raise ValueError(
            f"x has {len(rows)} rows, but the result has {len(result.labels)} labels. "
            "Pass the fitted rows, or one point for each of them."
        )
    return rows


def _scatter(ax: Axes, points: np.ndarray, rgb: np.ndarray) -> None:
    size = float(np.clip(350 / len(points) ** 0.5, 2, 30))
    ax.scatter(points[:, 0], points[:, 1], s=size, c=rgb, linewidths=0, rasterized=True)


def _sample_note(sample: np.ndarray, labels: np.ndarray) -> str:
    return f" ({len(sample):,} of {len(labels):,} rows)" if len(sample) < len(labels) else ""
