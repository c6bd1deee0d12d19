"""The choice in up to three dimensions, where a cluster may have any shape.

No score of means can judge a spiral, so here each border must be significant on its own.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.sets import Sets
from torchdp.methods.stclu.axes import principal_coordinates
from torchdp.methods.stclu.clustering import Clustering
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.hierarchy import Basins, Hierarchy, join_components, levels
from torchdp.methods.stclu.lowdim.gaps import split_at_gaps
from torchdp.methods.stclu.lowdim.line import join_along_line
from torchdp.methods.stclu.lowdim.mixture import mixture_labels
from torchdp.methods.stclu.lowdim.outward import outward_labels
from torchdp.methods.stclu.lowdim.rounding import spread_copies
from torchdp.methods.stclu.lowdim.valleys import merge_across_valleys, merge_within
from torchdp.methods.stclu.refine import refine_by_weights
from torchdp.methods.stclu.rows import Rows, paper_k
from torchdp.methods.stclu.scoring import scores_of


def select(rows: Rows, alpha: float | None) -> Clustering:
    """Choose each set's clusters. `alpha` is the level of the outward test, or None for no test."""
    sets, config = rows.sets, rows.config
    radius = to_host(sets.median(rows.lists.column(rows.lists.width)))
    points, axes = principal_coordinates(rows.vectors, radius)
    weights = to_host(rows.peaks.weights)
    copies = [spread_copies(points[span], weights[span], config) for span in sets.spans()]
    if any(map(len, copies)):
        hierarchy, labels, by_test = _of_rounded(rows, points, copies, axes, alpha)
    else:
        hierarchy, labels, by_test = _clusters(rows, points, axes, alpha)
    found, counts = sets.renumbered(rows.work.upload(labels), int(labels.max()) + 1)
    scores = scores_of(found[None], int(labels.max()) + 1, rows.graph, rows.vectors, config)
    return Clustering(
        hierarchy=hierarchy,
        labels=found,
        counts=to_host(counts),
        score=scores.total(config)[0],
        clarity=scores.clarity(config)[0],
        scored=None,
        low_dimensional=True,
        by_edges=np.zeros(sets.count, bool),
        by_outward_test=by_test,
    )


def _clusters(
    rows: Rows, points: np.ndarray, axes: np.ndarray, alpha: float | None
) -> tuple[Hierarchy, np.ndarray, np.ndarray]:
    """Part clusters at valleys and at gaps. Also say (B,) where the outward test's stand."""
    sets, config, source, peaks = rows.sets, rows.config, rows.source, rows.peaks
    lists, graph = rows.lists.gathered(), rows.graph.gathered()  # the merges run on the host
    if not rows.has_paper_peaks and sets.width <= config.max_tested_rows:
        peaks = source.peaks(rows.lists if alpha is None else source.search(paper_k(sets.sizes)))
    parents = graph.ascent_parents(peaks.ranks, config.ascent_neighbors)
    basins = Basins.of(parents, sets)
    across, counts = merge_across_valleys(basins, lists, graph, axes, config)
    merges = join_components(rows.work.upload(across), basins, peaks)

    level = levels(merges, basins.sets, counts[None])[:, basins.of_row]
    found, by_test = level[0], np.zeros(sets.count, bool)
    if counts.max() > 1:
        found = refine_by_weights(level, int(counts.max()), graph, config)[0]
        tested = alpha and outward_labels(rows, peaks, lists, graph, points, counts, alpha)
        if tested:
            found, by_test = tested[0].where(sets.each(tested[1]), found), tested[1]
    labels, ranks = to_host(torch.stack([found, peaks.ranks - sets.first]))
    radii, copies = to_host(torch.stack([lists.distances[:, -1], rows.peaks.weights]))
    for at, span in enumerate(sets.spans()):
        before, own = labels[span], (ranks[span], radii[span], copies[span])
        after = _beyond_valleys(before, points[span, : axes[at]], *own, config)
        labels[span], by_test[at] = after, by_test[at] and after is before
    return Hierarchy(ascent_parent=parents, merges=merges), labels, by_test


def _beyond_valleys(
    labels: np.ndarray,
    points: np.ndarray,
    ranks: np.ndarray,
    radii: np.ndarray,
    copies: np.ndarray,
    config: Config,
) -> np.ndarray:
    """Apply to one set the tests for lines, for groups too small for a valley, and for overlaps."""
    by_density = np.argsort(ranks)
    if points.shape[1] == 1:
        labels = join_along_line(labels, points[:, 0], config.line_level)
    labels = split_at_gaps(labels, points, by_density, radii, copies, config)
    return labels if labels.any() else mixture_labels(points, by_density, config)


def _of_rounded(
    rows: Rows, points: np.ndarray, copies: list[np.ndarray], axes: np.ndarray, alpha: float | None
) -> tuple[Hierarchy, np.ndarray, np.ndarray]:
    """Cluster each set with its spread `copies`, and order its own merges to suit."""
    sets, config = rows.sets, rows.config
    more = Sets(sets.sizes + [len(each) for each in copies], sets.device)
    points = np.concatenate(
        [part for span, own in zip(sets.spans(), copies) for part in (points[span], own)]
    )
    source = rows.source.of_points(points[:, : axes.max()], more)
    _, labels, by_test = _clusters(
        Rows.of(source, torch.ones(more.n, device=sets.device), config), points, axes, alpha
    )
    labels = labels[np.arange(more.n) - more.starts[more.on_host] < sets.sizes[more.on_host]]
    lists, graph = rows.lists.gathered(), rows.graph.gathered()
    parents = graph.ascent_parents(rows.peaks.ranks, config.ascent_neighbors)
    basins = Basins.of(parents, sets)
    of_basin = labels[to_host(rows.peaks.densest(basins.of_row, basins.sets.n))]
    merges: Tensor = rows.work.upload(merge_within(of_basin, basins, lists, graph, config))
    return (
        Hierarchy(ascent_parent=parents, merges=join_components(merges, basins, rows.peaks)),
        labels,
        by_test,
    )
