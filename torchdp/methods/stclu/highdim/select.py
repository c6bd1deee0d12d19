"""The choice of a level in many dimensions."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchdp.graph.components import count_of
from torchdp.graph.edges import coarsen
from torchdp.graph.knn_graph import local_dimension
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.hierarchy import Basins, levels
from torchdp.methods.stclu.highdim.islands import find_islands, within_islands
from torchdp.methods.stclu.highdim.linkage import linkage
from torchdp.methods.stclu.highdim.separation import merge_unimodal
from torchdp.methods.stclu.refine import refine_by_means, refine_by_votes
from torchdp.methods.stclu.scoring import Choice, LevelScores, scores_of


def select(basins: Basins, distances: Tensor, context: Context) -> Choice:
    """Refine the few best levels, and keep the one that then scores highest.

    A level of the hierarchy has its borders where whole basins end, which costs coarse levels most.
    """
    config, work = context.config, context.work
    edges = coarsen(context.graph.edges(), basins.of_row, basins.size, work)
    merges = linkage(basins, edges, context)
    del edges
    scores = LevelScores(merges, basins, context)
    affordable = min(config.candidates, config.refined_rows // context.n_rows)
    table = levels(merges, scores.candidates(scores.best(2, basins.size), affordable))
    counts = (table.amax(1) + 1).tolist()
    compact = refine_by_means(table[:, basins.of_row], counts, context)
    refined = refine_by_votes(compact, counts, context)
    if affordable > 1 or counts[0] not in scores.found:
        final = scores_of(refined, max(counts), context)
    else:  # no rival is left to compare with
        final = np.array([scores.found[counts[0]]])
    at = int(final.argmax())
    labels = refined[at].clone()
    del refined
    labels = _corrected(labels, compact[at], counts[at], distances, context)
    return Choice(labels, float(final[at]), "graph", scores)


def _corrected(
    labels: Tensor, compact: Tensor, k: int, distances: Tensor, context: Context
) -> Tensor:
    """Part the islands and join each cloud's pieces. `compact` is `labels` before the votes."""
    dimension, smallest = local_dimension(distances, context.graph.placement), distances.shape[1]
    island = find_islands(labels, k, distances, dimension, context)

    def parted(labels: Tensor, k: int, room: int) -> Tensor:
        return labels if island is None else within_islands(labels, k, island, smallest, room)

    if island is not None:
        context = context.within(island)
    room = 2 * min(smallest, context.config.modularity_neighbors + 2)
    pieces = parted(compact, k, room)
    joined = merge_unimodal(pieces, dimension, context)
    if joined is not pieces:  # a level that cuts clouds also cuts islands too small for that test
        room = 2 * smallest
    if (count := count_of(joined)) != k or joined is not pieces:
        labels = refine_by_votes(joined[None], [count], context)[0]
    return parted(labels, count, room)
