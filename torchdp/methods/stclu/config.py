"""The tuned constants of the graph route, each with what it trades."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Config:
    """`stclu` uses the defaults. Benchmarks and tests pass others to `call.with_config`."""

    # The graph
    #: K is this times the root of the rows. More smooths the density, and blurs small clusters.
    neighbors_per_root: float = 0.7
    #: Fewer neighbors would let chance cut the graph.
    min_neighbors: int = 5
    #: Edge weights cost K^2 a row.
    max_neighbors: int = 30
    #: The least factor between two consecutive distances that ends a list. Lower frees small groups
    #: sooner, and cuts clouds.
    list_jump: float = 1.5
    #: Minus the log of the chance of such a jump among even rows; the same trade.
    list_surprise: float = 11
    #: The nearest rows that a row may follow. More makes fewer basins, and more that straddle two
    #: clusters.
    ascent_neighbors: int = 2
    #: A row this many times as far from its neighbors as is usual is left out of means.
    outlier_factor: float = 20

    # Hubs and near-copies
    #: A hub is in this many times as many lists as usual,
    hub_lists: float = 4
    #: and within this share of the usual distance from the center of all rows.
    hub_radius: float = 0.6
    #: Rows this near, as a share of the usual delta, are equal for all purposes.
    jitter: float = 1e-4
    #: Rows this near are near-copies.
    close_copies: float = 0.05
    #: So are rows this near in a crowd. More catches looser copies, and thins dense clusters.
    loose_copies: float = 0.55
    #: But only so near that at most this share of evenly spread rows would be.
    chance_copies: float = 0.01
    #: Near-copies stand aside from this many pairs of them a row. Lower costs a second search.
    copy_pairs: float = 0.1
    #: More rows than this are a dense cluster, and no group of copies.
    largest_group: int = 128
    #: Nor is a larger share of the rows, which is also too much for hubs.
    largest_share: float = 0.1
    #: A tight group's diameter, as a share of the distance between groups.
    tight_group: float = 0.75
    #: And the most that its rows' usual delta can be. More takes faces for copies.
    loosest_group: float = 0.67
    #: Tight groups are copies if they form clusters of at least so many groups on average.
    groups_per_cluster: int = 10

    # The branch
    #: The share of the variance beyond three axes, up to which the rows are taken as they are.
    lowdim_residual: float = 0.002
    #: The local dimension above which they are not.
    lowdim_dimension: float = 3.6
    #: Axes with up to this share of the clusters' variance are dropped. More admits shapes under
    #: stronger noise, and data that has no valleys.
    faint_share: float = 0.02
    #: Up to this many distinct rows that form one cloud are a cluster each, if each is repeated.
    few_values: int = 16

    # Merges in many dimensions
    #: The share of the groups that may merge in a round of average linkage. More is faster, and
    #: further from the sequential order.
    sparse_round_share: float = 0.4
    #: Groups that are compared all with all, by their means. More is slower, and keeps broad
    #: classes together better.
    dense_groups: int = 1000
    #: The last so many merge one pair at a time, on the host. More is slower, and steadier.
    greedy_groups: int = 256
    #: 1 is Ward's rule, which favors equal sizes; 0 leaves outliers to the last.
    size_power: float = 0.65
    #: How much shared edges cheapen a merge. 0 goes by the means alone.
    edge_power: float = 0.15
    #: The edge weight, relative to chance, that unconnected groups are given.
    edge_floor: float = 0.01

    # Scores of levels
    #: The nearest rows whose edges count for modularity. More favors coarse levels.
    modularity_neighbors: int = 10
    #: The ratio between scored levels. Finer costs time.
    grid_step: float = 1.15
    #: From this many clusters on, where a level is costly to score,
    coarse_grid_from: int = 256
    #: the ratio is this.
    coarse_grid_step: float = 1.8
    #: Rows on which levels are compared. More is steadier and slower.
    level_sample: int = 1024
    #: The same for refined candidates, and for the test of single clouds.
    sample: int = 4096
    #: The most levels that are refined and scored again. More is better and slower.
    candidates: int = 8
    #: The share of the best score that a level over twice as fine needs to be among them.
    #: Refinement lifts coarse levels most, and costs most on fine ones.
    finer_candidate_share: float = 0.9
    #: Candidates times rows stays within this. With more rows, rounds are cut too.
    refined_rows: int = 100_000

    # Refinement
    #: Rounds of k-means. More evens out sizes, rightly or not.
    mean_rounds: int = 3
    #: Past this many clusters they are so small that the edges place rows as well as means do.
    max_means: int = 1024
    #: Rounds of votes with equal weights. More straightens borders, and wears small clusters down.
    vote_rounds: int = 8
    #: Votes end early once no larger share of the rows moves. More saves rounds.
    settled_share: float = 0.001
    #: Rounds of votes with the edge weights.
    weighted_vote_rounds: int = 3

    # Islands and single clouds
    #: Standard deviations by which the log squared distance to an island exceeds that within a
    #: cluster. Lower frees small groups sooner, and splits a handful of rows by chance.
    island_errors: float = 2
    #: A step between consecutive distances that parts a group. Lower gives more groups to test.
    island_jump: float = 1.2
    #: Standard errors by which rows must thin out towards a border. Lower splits clouds.
    thinning_errors: float = 1.25
    #: Or the most edges that may cross, as a share of those in a cloud. Higher splits clouds.
    cut_share: float = 1
    #: A cluster stands if its mean margin is this many mean deviations. A cloud's piece has 2.
    clear_margin: float = 5

    # Valleys in few dimensions
    #: A basin has no inner border to measure; this share of its edges stands in.
    basin_width: float = 0.1
    #: About the chance that a border along a line stands within one cloud.
    line_level: float = 0.01
    #: Past this many rows, lists of sqrt(n) neighbors cost more than the outward test is worth.
    max_tested_rows: int = 20_000
    #: The share of the outward test's clusters that valleys must part, for its answer to stand.
    outward_agreement: float = 0.7
    #: The most Gaussians tried where no valley is found.
    mixture_components: int = 8
    #: Rows that they are fitted to.
    mixture_sample: int = 1500
    #: Nats a row that each must gain. Tiling a uniform cloud gains up to 0.1.
    mixture_gain: float = 0.12
    #: The dip in log density that the mixture must have between two means.
    mixture_dip: float = 0.1

    # Outliers
    #: The factor within which a cluster's reference distance follows that of all rows.
    reference_factor: float = 1.5
    #: The nearest fitted rows that vote in `predict`.
    predict_neighbors: int = 10

    # Updates
    #: A new row is novel below this share of its expected old neighbors. Higher finds more of a new
    #: topic's border, and takes more rows from its neighbors.
    novel_share: float = 2 / 3
    #: The share of a novel group's links to new rows that must stay within it.
    novel_closure: float = 0.75
    #: Further evidence that it needs, in nats. Lower finds smaller topics, and some by chance.
    novel_surprise: float = 2


DEFAULT = Config()
