"""The choice of a level in many dimensions."""

from __future__ import annotations

from torchdp.graph.components import components, count_of
from torchdp.graph.edges import contract
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.hierarchy import Basins, levels
from torchdp.methods.stclu.highdim.linkage import linkage
from torchdp.methods.stclu.highdim.separation import merge_unimodal, split_far_groups
from torchdp.methods.stclu.refine import refine_by_means, refine_by_votes
from torchdp.methods.stclu.scoring import Choice, LevelScores, scores_of


def select(basins: Basins, dimension: float, context: Context) -> Choice:
    """Refine the few best levels, and keep the one that then scores highest.

    A level of the hierarchy has its borders where whole basins end, which costs coarse levels most.
    """
    config, work = context.config, context.work
    edges = contract(context.graph.edges(), basins.of_row, basins.size, work)
    merges, component = linkage(basins, edges, context), components(edges, basins.size, work)
    del edges
    scores = LevelScores(merges, basins, context)
    affordable = min(config.candidates, config.refined_rows // context.n_rows)
    table = levels(merges, scores.candidates(scores.best(2, basins.size), affordable))
    table = split_far_groups(table, component, basins, context)
    counts = (table.amax(1) + 1).tolist()
    compact = refine_by_means(table[:, basins.of_row], counts, context)
    refined = refine_by_votes(compact, counts, context)
    final = scores_of(refined, max(counts), context)
    at = int(final.argmax())
    labels, pieces = refined[at].clone(), compact[at]
    joined = merge_unimodal(pieces, counts[at], dimension, context)
    if joined is not pieces:
        labels = refine_by_votes(joined[None], [count_of(joined)], context)[0]
    return Choice(labels, float(final[at]), "graph", scores)
