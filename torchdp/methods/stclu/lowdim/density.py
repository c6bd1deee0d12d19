"""The peaks and the graph of rows that count once each, found with a search of their own."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.graph.components import renumbered, roots
from torchdp.graph.placement import Placement
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.hierarchy import Basins, ascent_parents
from torchdp.methods.stclu.rows import graph_of, graph_width, paper_k
from torchdp.neighbors.exact import nearest_columns
from torchdp.neighbors.find import find_neighbors
from torchdp.neighbors.lists import Lists
from torchdp.peaks.decision import Peaks, find_peaks
from torchdp.peaks.links import follow_parents, strongest
from torchdp.peaks.outward import outward_test
from torchdp.space.base import Space
from torchdp.space.duplicates import RowGroups, restricted
from torchdp.space.vectors import Vectors


class Density(NamedTuple):
    """A density estimate on a graph, with its basins: what the choice of clusters reads."""

    basins: Basins
    distances: Tensor  # (m, K) behind the graph
    context: Context
    centers: Tensor | None  # of the outward test, if it ran on these peaks


def with_paper_peaks(distances: Tensor, alpha: float | None, context: Context) -> Density:
    """Keep the graph, but find the peaks again: with the paper's K if there is a test to run."""
    k = distances.shape[1] if alpha is None else paper_k(context.n_rows)
    peaks = _peaks(context.space, _lists(context.space, k), k, context.work)
    return _with_basins(distances, alpha, replace(context, peaks=peaks))


def of_rows(rows: Tensor, alpha: float | None, context: Context) -> Density:
    """Estimate the density of other `rows`, under the settings of `context`."""
    config, work, n = context.config, context.work, len(rows)
    space = Vectors.of(rows, context.space.work)
    width = min(graph_width(n, None, config), n - 1)
    alpha = alpha if n <= config.max_tested_rows else None
    k = width if alpha is None else paper_k(n)
    lists = _lists(space, max(k, width))
    distances = lists.distances[:, :width].to(work.device)
    graph = graph_of(distances, lists.indices[:, :width], Placement(n), work, config)
    peaks = _peaks(space, lists, k, work)
    return _with_basins(distances, alpha, Context(space, graph, peaks, None, work, config))


def outward_trees(density: Density, coordinates: np.ndarray, alpha: float) -> tuple[Tensor, Tensor]:
    """Return each row's center, the strongest being 0, and that of each further center's parent.

    If `density` has no centers, the test runs on an even sample, whose nearest row others follow.
    """
    _, _, context, centers = density
    if centers is not None:
        trees = follow_parents(context.peaks.parent, centers)
        return trees, trees[context.peaks.parent[centers[1:]]]
    work = context.space.work
    space = Vectors.of(work.upload(coordinates, torch.float32), work)
    sample = work.upload(context.vectors.sample(context.config.max_tested_rows)).sort().values
    among, k = restricted(space, sample), paper_k(len(sample))
    peaks = _peaks(among, _lists(among, k), k, context.work)
    centers = _centers(peaks, alpha)
    trees = follow_parents(peaks.parent, centers)
    nearest = nearest_columns(space.select(None, sample), 1, stage="delta").indices[:, 0]
    return trees[nearest.to(trees.device)], trees[peaks.parent[centers[1:]]]


def _with_basins(distances: Tensor, alpha: float | None, context: Context) -> Density:
    parents = ascent_parents(context.graph, context.peaks.ranks, context.config.ascent_neighbors)
    basins = Basins.of(renumbered(roots(parents)), context)
    centers = None if alpha is None else _centers(context.peaks, alpha)
    return Density(basins, distances, context, centers)


def _lists(space: Space, k: int) -> Lists:
    return find_neighbors(space, k, exact=True, rng=np.random.default_rng(0)).lists


def _peaks(space: Space, lists: Lists, k: int, work: Workspace) -> Peaks:
    rows = torch.arange(space.n_rows, device=work.device)
    groups = RowGroups(rows, rows, torch.ones_like(rows, dtype=torch.float32))
    return find_peaks(space, lists, groups, k, True, work)


def _centers(peaks: Peaks, alpha: float) -> Tensor:
    return strongest(peaks.gamma, peaks.parent, outward_test(to_host(peaks.gamma), alpha).n_centers)
