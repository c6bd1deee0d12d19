"""The tuned constants of `stclu`, each with what it trades."""

from __future__ import annotations

from dataclasses import dataclass

from torchdp.core.result import Record


@dataclass(frozen=True, kw_only=True)
class Config(Record):
    """`stclu` uses the defaults, and a result keeps its own. See `call.with_config` for others."""

    # The graph
    #: K is this times the root of the rows. More smooths the density, and blurs small clusters.
    neighbors_per_root: float = 0.7
    #: Fewer neighbors would let chance cut the graph.
    min_neighbors: int = 5
    #: Edge weights cost K^2 a row.
    max_neighbors: int = 30
    #: The least factor between two consecutive distances that ends a list. Lower frees small groups
    #: sooner, and cuts clouds.
    list_jump: float = 1.25
    #: Minus the log of the chance of such a jump among even rows; the same trade.
    list_surprise: float = 11
    #: A row is stranded if its squared distances are this many times its neighbors'.
    stranded_spacing: float = 1.7
    #: Below this share, stranded rows are outliers, and not worth a search of their own.
    stranded_share: float = 0.02
    #: The nearest rows that a row may follow. More makes fewer basins, and more that straddle two
    #: clusters.
    ascent_neighbors: int = 2
    #: A row this many times as far from its neighbors as is usual is left out of means.
    outlier_factor: float = 20
    #: Up to so many rows show no shape, and one of them can be a cluster.
    few_rows: int = 50
    #: Up to this many distinct rows that form one cloud are a cluster each, if each is repeated.
    few_values: int = 16

    # Near-copies
    #: Rows this near, as a share of the usual delta, are equal for all purposes.
    jitter: float = 1e-4
    #: Rows this near are near-copies.
    close_copies: float = 0.05
    #: So are rows this near in a crowd. More catches looser copies, and thins dense clusters.
    loose_copies: float = 0.55
    #: But only so near that at most this share of evenly spread rows would be.
    chance_copies: float = 0.01
    #: A delta below this share of the upper sextile does not count towards the usual one.
    ordinary_delta: float = 0.7
    #: Copies beyond this share of the rows come from one process, and their groups are a level.
    many_copies: float = 0.2
    #: Then a link up to the first of these times their usual one counts, and none past the second.
    alike_copies: tuple[float, float] = (1.3, 4)
    #: The least factor by which the next row is further away than a row's last of a few copies.
    copy_step: float = 1.3
    #: A tight group with so many rows can be a class.
    least_class: int = 10
    #: Where such groups hold this share as many spare rows as smaller ones, those are classes too.
    large_share: float = 0.4
    #: Up to so many such groups among other rows are bursts of copies,
    bursts: int = 10
    #: if a row's fifth neighbor is under this many times as far as its second.
    even_noise: float = 1.067
    #: Near-copies stand aside from this many pairs of them a row. Lower costs a second search.
    copy_pairs: float = 0.1
    #: More rows than this are a dense cluster, and no group of copies.
    largest_group: int = 128
    #: Nor is a larger share of the rows.
    largest_share: float = 0.1
    #: Fewer tight groups than this are classes.
    least_groups: int = 20
    #: The most that the usual link in tight groups can be, as a share of the distance between them.
    #: More takes faces for copies.
    loosest_group: float = 0.6
    #: Clusters with fewer rows than this on average may be views of one row, however loose.
    most_views: float = 8
    #: Groups that form one cloud are classes only with this clarity. A cloud's pieces have less.
    class_clarity: float = 0.35
    #: How much it counts against tight groups that they have more siblings than rows.
    group_power: float = 0.25

    # The branch
    #: The share of the variance beyond three axes, up to which the rows are taken as they are.
    lowdim_residual: float = 0.002
    #: The local dimension above which they are not.
    lowdim_dimension: float = 3.6
    #: Axes with up to this share of the clusters' variance are dropped. More admits shapes under
    #: stronger noise, and data that has no valleys.
    faint_share: float = 0.02
    #: A few columns are huge if, within clusters, they spread this many times as far as all others.
    huge_spread: float = 3
    #: They are not looked for where three axes leave out a larger share of the variance.
    huge_residual: float = 0.7

    # Merges in many dimensions
    #: The share of the groups that may merge in a round of average linkage. More is faster, and
    #: further from the sequential order.
    sparse_round_share: float = 0.4
    #: Groups that are compared all with all, by their means. More clusters than this are so small
    #: that the edges place rows as well as means do.
    dense_groups: int = 1000
    #: The last so many merge one pair at a time, on the host. More is slower, and steadier.
    greedy_groups: int = 256
    #: 1 is Ward's rule, which favors equal sizes; 0 leaves outliers to the last.
    size_power: float = 0.65
    #: How much shared edges cheapen a merge, for each order of merges. 0 goes by the means alone.
    edge_powers: tuple[float, ...] = (0.15, 8)
    #: The edge weight, relative to chance, that unconnected groups are given.
    edge_floor: float = 0.01

    # The score
    #: A row's margin weighs as its cluster's size to this power. At 1, pairs of rows count alike.
    margin_weight: float = 0.75
    #: The weight of the entropy beside the margin. More favors many even clusters.
    entropy_power: float = 1 / 3
    #: Up to so many columns it has half that weight, and at twice as many four fifths.
    few_columns: float = 5
    #: Rows that it adds to each cluster for each neighbor that a small set's lists lack.
    entropy_floor: float = 4
    #: The weight of the isolation. More favors the graph's view over that of the means.
    isolation_power: float = 1 / 6
    #: A share of the edges, relative to chance, below which clusters count as wholly isolated.
    least_cut: float = 0.03
    #: The ratio between scored levels. Finer costs time.
    grid_step: float = 1.15
    #: Fine levels with under this share of the best modularity are not worth scoring.
    least_modularity: float = 0.6
    #: If the score falls by this share within two steps, the levels between steps are scored too.
    sharp_fall: float = 0.04
    #: Rows on which levels are compared. More is steadier and slower.
    level_sample: int = 1024
    #: The same for refined candidates.
    sample: int = 8192
    #: The most levels that are refined and scored again. More is better and slower.
    candidates: int = 6
    #: The factor by which the edges' order, or damped columns, must win for `cut` to go by edges.
    edge_order_lead: float = 1.05
    #: The least ratio between two candidates.
    candidate_step: float = 1.12
    #: And between two that a result lists.
    distinct_levels: float = 1.5
    #: The share by which the score must fall beside a level for that to be listed first.
    level_dip: float = 0.03

    # Refinement
    #: Rounds of k-means. More evens out sizes, rightly or not.
    mean_rounds: int = 4
    #: Rounds of votes with equal weights. More straightens borders, and wears small clusters down.
    vote_rounds: int = 3
    #: Rounds of votes with the edge weights.
    weighted_vote_rounds: int = 3
    #: Past so many rows there are two candidates, and a third of the rounds.
    refined_rows: int = 100_000

    # Islands and single clouds
    #: The nearest rows whose edges can join a group to the rest.
    island_neighbors: int = 10
    #: A step between consecutive distances that parts a group. Lower gives more groups to test.
    island_jump: float = 1.2
    #: Standard deviations by which the log squared distance to an island exceeds that within a
    #: cluster. Lower frees small groups sooner, and splits a handful of rows by chance.
    island_errors: float = 2
    #: The dimension that embeddings' radii have, about, though few rows cannot show it.
    island_dimension: int = 64
    #: A smaller island is one cluster.
    island_rows: int = 24
    #: Rows on which clouds are tested.
    cloud_sample: int = 4096
    #: Standard errors by which rows must thin out towards a border. Lower splits clouds.
    thinning_errors: float = 1.25
    #: The same where the rows have no more structure than a Gaussian with their covariance.
    sure_errors: float = 2.6
    #: They have more if Hopkins' statistic exceeds 0.5 by this,
    least_structure: float = 0.07
    #: and by this over the root of the rows,
    structure_errors: float = 0.8
    #: of which it takes up to so many.
    structure_sample: int = 320
    #: With structure, the most edges that may cross, as a share of those in a cloud.
    cut_share: float = 1.2
    #: The same where rows crowd at the borders, unless they have twice that structure.
    crowded_cut_share: float = 0.6
    #: A cluster stands if its mean distance to the border is so many mean deviations. A cloud's
    #: piece has 2.
    clear_margin: float = 5

    # Valleys in few dimensions
    #: A basin has no inner border to measure; this share of its edges stands in.
    basin_width: float = 0.1
    #: How much a narrow neck adds to a valley's depth. More cuts bridges, and thin curves.
    neck_in_depth: float = 0.3
    #: How much a low overlap does. More parts the arms of a spiral, and the fringe of a cloud.
    overlap_in_depth: float = 1.45
    #: The overlap that adds nothing. Higher finds shallower valleys.
    level_overlap: float = 0.285
    #: Standard errors that a depth must exceed, times the root of the log of the number of rows.
    depth_errors: float = 2.7
    #: About how many independent rows an edge across a border stands for.
    rows_per_edge: float = 0.13
    #: Past this many rows, lists of sqrt(n) neighbors cost more than the outward test is worth.
    max_tested_rows: int = 20_000
    #: The dip and overlap that bear out two of the outward test's centers. Lower admits ripples.
    outward_thinning: float = 0.05
    #: The share of the outward test's clusters that they must part, for its answer to stand.
    outward_agreement: float = 0.7
    #: What its last centers must add, as a share of a cluster's mean part in the score.
    #: Lower keeps spare ones.
    spare_center: float = 0.1
    #: About the chance that a border along a line, or a gap, stands within one cloud.
    line_level: float = 0.01
    #: Deviations within groups that a gap must span. Lower splits small clouds.
    gap_deviations: float = 4.5
    #: The log of the factor by which that grows, if the deviation has one degree of freedom.
    gap_doubt: float = 2
    #: A group behind a gap has this many rows, or a twelfth of the mean group's.
    gap_rows: int = 5
    #: The most Gaussians tried where no valley is found.
    mixture_components: int = 8
    #: Nats a row that each must gain. Tiling a uniform cloud gains up to 0.1.
    mixture_gain: float = 0.12
    #: The dip in log density that the mixture must have between two means.
    mixture_dip: float = 0.1
    #: The least density at its second summit, beside the first. Lower splits the tail of a cloud.
    second_summit: float = 0.1

    # Steering
    #: The share by which a new fit must outscore the earlier labels, if those still suit all rows.
    init_lead: float = 0.1
    #: A row leaves its earlier cluster for one with this many times its edges. More is steadier,
    #: and follows a drift later.
    row_lead: float = 2
    #: The edges across a new border, relative to chance, below which it stands. Higher finds a
    #: split sooner, and keeps more that one fit made by chance.
    clear_border: float = 0.12
    #: Above this an old border is gone. Between the two, the earlier labels stand.
    lost_border: float = 0.3
    #: In few dimensions it is also gone above this density, relative to that within.
    lost_valley: float = 0.95
    #: A cluster is new if it has under this share of its due of rows with an earlier label.
    unseen_share: float = 0.5
    #: The levels that known classes and links add to the candidates. More is better and slower.
    steered_levels: int = 6
    #: The share by which such a level must agree better with the hints, beyond chance.
    hint_lead: float = 0.05
    #: A class claims a further cluster where labels are this share as dense as in its main one.
    #: Lower joins more of its parts, and swallows new classes.
    claim_share: float = 0.5
    #: And only with so many rows: fewer may be strays.
    claim_rows: int = 3
    #: Labelled rows claim nothing if they are so many deviations further from their cluster's mean
    #: than its rows are. Lower frees more new classes, and robs classes labelled at their edge.
    fringe: float = 0.75
    #: And so many standard errors more.
    fringe_errors: float = 1.5
    #: How much it counts against a level that its new classes differ in size from the known.
    even_power: float = 0.15
    #: The nearest rows that vote after the means. More smooths borders, and erodes small classes.
    known_voters: int = 20
    #: Their rounds; the same trade.
    known_rounds: int = 2
    #: With so many labelled rows, their mean counts as much as their cluster's. Fewer follows the
    #: labels sooner, and their noise.
    trusted_rows: float = 20
    #: Links sway the score as if there were so many more that tell nothing.
    spare_links: float = 20
    #: Fewer must-links than this move rows, and join no clusters.
    joining_links: int = 3
    #: Nor do they unless they are this share as dense between two clusters as within them.
    joining_share: float = 0.7

    # Noise
    #: A group is close if its ball would hold this many rows at its K-NN density. Higher spares
    #: looser groups, and rows that lie together by chance.
    chance_rows: float = 0.4
    #: Rows closer than this share of the usual distance say nothing about density.
    noise_copies: float = 1e-3
    #: Nor do close copies in a group of more rows than this, which is too large for an identity.
    many_rows: int = 40
    #: Below this local dimension, background merges with the clusters' tails.
    noise_dimension: float = 10
    #: The least ratio of the other rows' density to the background's. A box has 2 at its faces.
    background_contrast: float = 3.3
    #: Standard errors by which a valley between two modes of the spacings lies below both sides.
    #: Lower finds thinner background, and chance valleys. A large mode needs up to twice as many.
    mode_errors: float = 2.5
    #: The most rows in such a valley, as a share of those on either side. The same trade.
    mode_depth: float = 0.6
    #: The clusters' tails reach under the mode, the more so the higher the valley and the larger
    #: the mode. By this factor, up to a tenth of it is left unmarked for their sake.
    conceded_share: float = 0.3
    #: Hopkins' statistic above which a mode has structure,
    mode_hopkins: float = 0.68
    #: and the fewer rows beyond the fences.
    tail_hopkins: float = 0.76
    #: The variance of the squared radii, over that of the rows' products, is 0 on a sphere, 0.8 in
    #: a box and 2 in a Gaussian. These two lie between them.
    hollow_shape: float = 0.55
    peaked_shape: float = 1.3
    #: The squared distance between two means, over a cloud's variance, up to which they are one.
    mean_offset: float = 0.1
    #: A cluster's fence lies above its upper quartile by so many steps from its median to that.
    fence_steps: float = 2.25
    #: The share of the rows that the fences may take, unless those rows are background.
    tail_share: float = 0.035

    # Outliers
    #: The factor within which a cluster's reference distance follows that of all rows.
    reference_factor: float = 1.5
    #: The nearest fitted rows that vote in `predict`, and that show whether a new row is novel.
    predict_neighbors: int = 10

    # Updates
    #: A new row is novel below this share of its expected old neighbors. Higher finds more of a new
    #: topic's border, and takes more rows from its neighbors.
    novel_share: float = 2 / 3
    #: The share of a novel group's links to new rows that must stay within it.
    novel_closure: float = 0.75
    #: Further evidence that it needs, in nats. Lower finds smaller topics, and some by chance.
    novel_surprise: float = 2
    #: The fewest rows of such a group.
    novel_rows: int = 4
    #: The weight of a row's own share beside its new neighbors'. Lower smooths more.
    novel_own_weight: float = 0.2
    #: The rounds of that smoothing.
    novel_rounds: int = 3
    #: Earlier rows that a small update tests again with its own. More finds slower topics, and
    #: costs their search.
    waiting_rows: int = 256
    #: They lie within so many edges of its rows.
    waiting_hops: int = 3
    #: The share of the score by which new topics must gain from a level twice as fine, times their
    #: share of the rows.
    coarse_lead: float = 0.03
    #: An added cluster is searched for hidden topics from this size on,
    review_rows: int = 32
    #: so many times as it doubles. More finds them sooner, and costs fits of its rows.
    reviews: int = 2
    #: The edges out of such a topic, relative to chance. Higher also parts subtopics.
    review_border: float = 0.2
    #: The factor by which the rows grow before `partial_fit` fits again. Lower follows one fit more
    #: closely; all fits together cost up to f / (f - 1) times the last.
    refit_growth: float = 1.25

    # Stability
    #: Entries of the graph's lists for each that a half needs. With fewer, there is a new search.
    spare_neighbors: float = 1.6
    #: The least `greedy_groups` of a run, which otherwise has twice the result's clusters,
    run_greedy_groups: int = 32
    #: and the least `dense_groups`. More makes the runs more like the fit, and as slow.
    run_dense_groups: int = 256
    #: The level of the outward test in the runs, where that test chose the result.
    run_alpha: float = 0.05

    # The tree and samples
    #: The levels among which each coarser one is chosen.
    coarser_levels: int = 16
    #: Clusters at which the top level is coarse enough.
    top_clusters: int = 6
    #: The factor from a level to the next finer one, if the fit listed none.
    level_growth: int = 3
    #: The least mean size of the clusters of such a level.
    least_mean_size: int = 4
    #: The most density that counts, over the median. More draws picks into crowds of loose copies.
    pick_density: float = 1.5


DEFAULT = Config()
