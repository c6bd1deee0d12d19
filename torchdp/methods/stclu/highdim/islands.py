"""Islands: groups of rows that lie clearly apart from all others. No cluster spans two.

The scores hardly notice a group that holds a thousandth of the rows, and among a dozen rows they
notice nothing. So each group that no close edge joins to the rest gets a test of its own.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.keys import MAX_INDEX, index_of
from torchdp.graph.components import components, count_of, renumbered
from torchdp.graph.edges import Edges
from torchdp.graph.knn_graph import dimension_across_gaps
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.moments import Moments
from torchdp.space.base import take, true_indices

_OWN_NEIGHBORS = 3  # that a row is joined to even if their own lists end nearer
_FEW_ROWS = 50  # that show no shape
_MIN_ROWS = 3  # fewer are outliers, unless all rows are few:
_MAX_ROWS_BESIDE = _FEW_ROWS, 400  # up to so many, one row or two can be an island
_MIN_DIMENSION = 64  # that embeddings' radii have, about, though few rows cannot show it


def find_islands(
    labels: Tensor, k: int, distances: Tensor, dimension: float, context: Context
) -> Tensor | None:
    """Return each row's island, or None if there is only one.

    The parts that close edges connect are tested against the cluster in `labels` that they lie
    next to, not against the whole part that holds it, which may be far wider.
    """
    n, work, width = len(labels), context.work, distances.shape[1]
    placement, few = context.graph.placement, context.config.lowdim_dimension
    # Along a curve or a sheet, chance leaves gaps that would be clear ones in many dimensions.
    thin = n > _FEW_ROWS and dimension_across_gaps(distances, placement=placement) <= few
    part = components(
        _weighted_edges(context) if thin else _close_edges(distances, context), n, work
    )
    if (n_parts := count_of(part)) == 1:
        return None
    small = (sum_by_label(part, None, n_parts) <= width)[part]
    keys, piece = torch.add(labels.masked_fill(small, 0), part, alpha=k).unique(return_inverse=True)
    count, part_of = len(keys), keys // k
    # A small part's lists lead to its neighbors. A large one has only its cluster's main piece.
    asking = true_indices(small)
    some, lines = placement.select(asking)
    theirs = piece[context.graph.indices[lines]]
    other = (theirs != piece[some.own(asking), None]).max(1, True).indices
    rival = largest_piece(labels, k, piece, count)[labels]
    rival[asking] = some.collect(theirs.gather(1, other)[:, 0])
    pairs = torch.add(rival, piece, alpha=count).unique()
    first, second = pairs // count, pairs % count
    dimension = min(max(2 * dimension, 0 if thin else _MIN_DIMENSION), context.vectors.space.d)
    pieces = context.vectors.moments(piece[None], count)
    apart = _lie_apart(pieces, first, second, dimension, context)
    a, b = to_host(part_of[torch.stack([first, second.where(~apart, first)])].int())
    links = sparse.csr_array((np.ones(len(a)), (a, b)), (n_parts, n_parts))
    n_islands, island = connected_components(links, directed=False)
    return work.upload(island.astype(np.int64))[part] if n_islands > 1 else None


def within_islands(labels: Tensor, k: int, island: Tensor, smallest: int, room: int) -> Tensor:
    """Cut the `k` clusters at the islands' shores.

    A piece of fewer than `smallest` rows joins its island's largest, unless it is the main piece of
    its cluster on an island of at least `room` rows.
    """
    keys, piece = torch.add(labels, island, alpha=k).unique(return_inverse=True)
    count = len(keys)
    sizes, around = (sum_by_label(each, None, count)[each] for each in (piece, island))
    main = largest_piece(labels, k, piece, count)[labels] == piece
    stays = (sizes >= smallest) | (main & (around >= room))
    return renumbered(piece.where(stays, largest_piece(island, count, piece, count)[island]))


def largest_piece(groups: Tensor, n_groups: int, piece: Tensor, count: int) -> Tensor:
    """Return the largest of the `count` pieces that have rows in each of the `groups`."""
    keys = torch.add(MAX_INDEX - piece, sum_by_label(piece, None, count)[piece], alpha=2**32)
    return MAX_INDEX - index_of(keys.new_zeros(n_groups).scatter_reduce_(0, groups, keys, "amax"))


def _weighted_edges(context: Context) -> Edges:
    """Return the edges before each list's jump. The others become loops."""
    rows, ends, weights = context.graph.edges()
    return context.graph.placement.edges(ends.where(weights > 0, rows[:, None].int()), weights)


def _close_edges(distances: Tensor, context: Context) -> Edges:
    """Return the edges that neither end finds long. The others become loops."""
    config, work, n = context.config, context.work, context.n_rows
    ends = context.graph.indices[:, : config.modularity_neighbors].clone()
    placement, width = context.graph.placement, ends.shape[1]
    rows, weights = placement.rows(work.device), placement.own(context.peaks.weights)
    fewest = _MIN_ROWS - sum(n <= most for most in _MAX_ROWS_BESIDE)
    nearest, radius = distances[:, 0], placement.around(ends, distances[:, -1].contiguous())
    (theirs,) = placement.fetch(ends[:, 0], nearest)
    lone = (nearest > config.list_jump * theirs) & (weights >= fewest)
    sure = max(fewest - 1, 1)
    for some in work.slices(len(rows), 32 * width):
        near = distances[some, :width]
        kept = near <= take(radius, ends[some].flatten()).view_as(near)
        kept[:, :_OWN_NEIGHBORS] = True
        jumps = near[:, sure:] > config.island_jump * near[:, sure - 1 : -1]
        kept[:, sure:] &= jumps.cumsum(1) == 0
        ends[some] = ends[some].where(kept & ~lone[some, None], rows[some, None])
    return placement.edges(ends, ends)


def _lie_apart(
    pieces: Moments, first: Tensor, second: Tensor, dimension: float, context: Context
) -> Tensor:
    """Whether the rows of two pieces are further apart than those of the wider one can be.

    In D dimensions, squared radii scatter by sqrt(2 / D) of their mean, and so does the variance of
    a piece with two rows.
    """
    first, second = first.to(pieces.sizes.device), second.to(pieces.sizes.device)
    variances, freedom = pieces.variances(), (pieces.sizes - 1).clamp_(min=1)
    between = context.vectors.gaps(pieces, first, second).square_()
    between += variances[first] + variances[second]
    unbiased = variances * pieces.sizes / freedom
    wider = unbiased[first].maximum(unbiased[second])
    scatter = (1 + 2 / freedom[first].maximum(freedom[second])).mul_(2 / dimension).sqrt_()
    needed = scatter.mul_(context.config.island_errors).exp_().mul_(wider)
    return (between > 2 * needed).to(context.work.device)
