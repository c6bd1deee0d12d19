"""The choice in many dimensions: rules propose candidates, and the score decides."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.methods.stclu.clustering import Clustering
from torchdp.methods.stclu.hierarchy import Basins, Hierarchy, levels
from torchdp.methods.stclu.highdim.clouds import join_clouds
from torchdp.methods.stclu.highdim.islands import find_islands, within_islands
from torchdp.methods.stclu.highdim.linkage import linkage
from torchdp.methods.stclu.highdim.shortlist import best_apart, scored_levels
from torchdp.methods.stclu.level_scores import LevelScorer, Scored
from torchdp.methods.stclu.refine import refine_by_means, refine_by_votes
from torchdp.methods.stclu.rows import Rows
from torchdp.methods.stclu.scoring import scores_of


def select(rows: Rows) -> Clustering:
    """Refine the few best levels of each set, and keep the one that then scores highest."""
    # The vectors come first: they read the nearest rows, which the graph's lists may replace.
    vectors, graph, config, sets = rows.vectors, rows.graph, rows.config, rows.sets
    parents = graph.ascent_parents(rows.peaks.ranks, config.ascent_neighbors)
    basins = Basins.of(parents, sets)
    merges, groups = linkage(basins, graph, rows.peaks, vectors, config)
    scorer = LevelScorer(merges, basins, graph, vectors, config, groups)
    scored = scored_levels(scorer, basins.sets.width, config)
    del scorer, groups
    count = np.clip(
        3 * config.refined_rows // sets.width, min(2, config.candidates), config.candidates
    )
    picked = best_apart(scored, int(count), config)
    table = levels(merges, basins.sets, picked.counts, picked.trees)
    labels, counts = _refined(table, basins, picked, rows)

    scores = scores_of(labels, int(counts.max()), graph, vectors, config)
    totals, each_set = scores.total(config), np.arange(sets.count)
    winner = totals.argmax(0)
    tree = picked.trees[(totals / config.edge_order_lead ** (picked.trees > 0)).argmax(0), each_set]
    of_merge = sets.tensor(tree.repeat(basins.sets.sizes - 1) if sets.count > 1 else tree)
    merges = merges.gather(0, of_merge[None, :, None].expand(1, *merges.shape[1:]))[0]
    return Clustering(
        hierarchy=Hierarchy(ascent_parent=parents, merges=merges),
        labels=labels.gather(0, sets.each(winner).expand(1, sets.n))[0],
        counts=counts[winner, each_set],
        score=totals[winner, each_set],
        clarity=scores.clarity(config)[winner, each_set],
        scored=scored._replace(scores=scored.scores * (scored.trees == tree)),
        low_dimensional=False,
        by_edges=tree > 0,
        by_outward_test=np.zeros(sets.count, bool),
    )


def _refined(
    table: Tensor, basins: Basins, picked: Scored, rows: Rows
) -> tuple[Tensor, np.ndarray]:
    """Turn the `picked` levels, in `table` (c, basins), into candidates, and count their clusters.

    A level has its borders where whole basins end, overlooks small far groups, and cuts clouds.
    """
    lists, graph, vectors, config = rows.lists, rows.graph, rows.vectors, rows.config
    counts, k = picked.counts, int(picked.counts.max())
    labels = _compact(table, basins, picked, rows)
    island = find_islands(labels[0], k, rows.peaks.weights, lists, graph, vectors, config)
    if island is not None:
        labels, counts = within_islands(labels, k, island, lists, config)
        graph, k = graph.within(island), int(counts.max())
    voted = refine_by_votes(labels, k, counts[0], graph, config)
    if 1 < k <= config.dense_groups:
        joined = join_clouds(labels, k, voted, island, lists, graph, vectors, config)
        voted = voted if joined is None else rows.sets.at_label(joined, voted)
    del labels, island
    voted, found = rows.sets.renumbered(voted, k)
    return voted, to_host(found)


def _compact(table: Tensor, basins: Basins, picked: Scored, rows: Rows) -> Tensor:
    """Return the rows' labels (c, n) after k-means, save in the edges' order: it misleads there."""
    by_means, lines = picked.trees == 0, list(table[:, basins.of_row])
    if len(some := np.flatnonzero(by_means.any(1))):
        before, k = torch.stack([lines[at] for at in some]), int(picked.counts[some].max())
        after = refine_by_means(before, k, rows.graph, rows.vectors, rows.config)
        if not by_means[some].all():
            after = after.where(rows.sets.each(by_means[some]), before)
        for at, line in zip(some, after):
            lines[at] = line
    return torch.stack(lines)
