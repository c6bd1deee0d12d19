"""The tuned constants of `stclu_batch`, each with what it trades."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Config:
    """`stclu_batch` uses the defaults. Tests pass others to `fit`, to switch a step off."""

    # The graph
    #: K is this times the root of the rows. More smooths the density, and blurs small clusters.
    neighbors_per_root: float = 0.7
    #: Fewer neighbors would let chance cut the graph.
    min_neighbors: int = 5
    #: Edge weights cost K^2 a row.
    max_neighbors: int = 30
    #: The least factor between two consecutive distances that ends a list.
    list_jump: float = 1.25
    #: Minus the log of the chance of such a jump among even rows.
    list_surprise: float = 8
    #: The share of a row's squared distance to its nearest that counts as its own noise.
    hub_share: float = 0.5
    #: A row's nearest rows, up to this share of the set, count as equally far. More discounts
    #: longer runs of near-copies, and blurs larger clusters unless a jump sets them apart.
    near_share: float = 0.03

    # The hierarchy
    #: Basins for each root of the rows. They bound the clusters, and the scores cost their cube.
    basins_per_root: float = 2.5
    #: A silhouette above this earns no more, or one far cluster would hide the gaps among the rest.
    clear_silhouette: float = 0.5
    #: The best levels that are refined and scored again. More costs time, and gains little.
    candidates: int = 2
    #: Rounds of k-means. More evens out sizes, rightly or not.
    mean_rounds: int = 2

    # Pieces of one cloud
    #: By how many standard errors two clusters must lie further apart than a cloud's halves. Lower
    #: parts overlapping clusters, and splits clouds.
    separation_errors: float = 2
    #: The share of a cluster's edge weight that, if it crosses to another, is no evidence.
    usual_cut: float = 0.05
    #: The separation that e times fewer crossing edges are worth. More cuts thin curves.
    cut_in_separation: float = 0.1
    #: Rounds of merges. Merged pieces are larger, and so give a surer test.
    merge_rounds: int = 2

    # Lone rows
    #: Up to this many rows, a single one can be a cluster,
    few_rows: int = 50
    #: if its squared distance to every mean is this many times the usual one,
    lone_factor: float = 2
    #: plus this over the dimension, since radii scatter more in few dimensions.
    lone_scatter: float = 16
    #: Up to this many distinct rows are a cluster each, if most are repeated.
    few_values: int = 16


DEFAULT = Config()
