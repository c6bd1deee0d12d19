"""Islands: groups of rows that lie clearly apart from all others. No candidate spans two.

The score hardly notices a group that holds a thousandth of the rows, and among a dozen rows it
notices nothing. So each group that no close edge joins to the rest gets a test of its own.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.keys import MAX_INDEX, index_of
from torchdp.graph.components import count_of
from torchdp.graph.graph import Graph
from torchdp.graph.neighborhoods import Neighborhoods
from torchdp.graph.sets import Sets
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.vectors import Moments, RowVectors
from torchdp.space.base import take, true_indices


def find_islands(
    labels: Tensor,
    k: int,
    weights: Tensor,
    lists: Neighborhoods,
    graph: Graph,
    vectors: RowVectors,
    config: Config,
) -> Tensor | None:
    """Return each row's island, numbered through all sets, or None if no set has two.

    The parts that close edges connect are tested against the cluster in `labels` (n,) that they lie
    next to, not against the whole part that holds it, which may be far wider.
    """
    sets, work = graph.sets, graph.work
    # Along a curve or a sheet, chance leaves gaps that would be clear ones in many dimensions.
    thin = (sets.sizes > config.few_rows) & (lists.dimension_across_gaps <= config.lowdim_dimension)
    part = _parts(thin, weights, lists, graph, config)
    if (n_parts := count_of(part)) == sets.count:
        return None
    # Among few rows, a cluster within a part is most likely a piece of it.
    most = np.where(sets.sizes <= config.few_rows, sets.sizes, lists.counts)
    sizes = sum_by_label(part, None, n_parts)[part]
    small = sizes <= sets.each(most)
    keys, piece = torch.add(labels.masked_fill(small, 0), part, alpha=k).unique(return_inverse=True)
    count, part_of = len(keys), keys // k
    # A small part's lists lead to its neighbors. A large one has only its cluster's main piece.
    labels, asking = sets.offset(labels, k), true_indices(small)
    rival = largest_piece(labels, sets.count * k, piece, sum_by_label(piece, None, count))[labels]
    rival[asking] = graph.first_outside(asking, piece)
    # Nothing can be further than a tie at the metric's bound, or than a row left out of the means.
    own = torch.arange(sets.n, device=part.device)
    far = (lists.outlier_proxies(config.outlier_factor) != own) & (weights.maximum(sizes) >= 3)
    rival = piece.where(small & (lists.bounded(-1) | far), rival)
    pairs = torch.add(rival, piece, alpha=count).unique()
    first, second = pairs // count, pairs % count
    dimension = np.maximum(2 * lists.dimension, ~thin * config.island_dimension).clip(max=vectors.d)
    local, counts = _within_sets(piece[None], count, sets)
    size = int(counts.max())
    place = torch.zeros_like(keys).scatter_(0, piece, sets.offset(local[0], size))
    dimensions = sets.tensor(dimension)[place[first] // size]
    apart = _lie_apart(
        vectors.moments(local, size), place[first], place[second], dimensions, config
    )
    a, b = to_host(part_of[torch.stack([first, second.where(~apart, first)])].int())
    links = sparse.csr_array((np.ones(len(a)), (a, b)), (n_parts, n_parts))
    n_islands, island = connected_components(links, directed=False)
    return work.upload(island.astype(np.int64))[part] if n_islands > sets.count else None


def within_islands(
    labels: Tensor, k: int, island: Tensor, lists: Neighborhoods, config: Config
) -> tuple[Tensor, np.ndarray]:
    """Cut the clusters in `labels` (c, n) at the islands' shores, and count them (c, B).

    A piece with fewer rows than a list joins its island's largest, unless it is the main piece of
    its cluster on an island that has room for two.
    """
    sets, (c, n) = lists.sets, labels.shape
    which = torch.arange(c, device=labels.device)[:, None]
    keys = torch.add(labels, island, alpha=k).add_(which, alpha=n * k)
    keys, piece, sizes = keys.unique(return_inverse=True, return_counts=True)
    # From here on, tensors have an entry for each piece.
    own, shores = torch.arange(len(keys), device=keys.device), keys // k
    of_set = torch.zeros_like(island).scatter_(0, island, sets.of_item)[shores % n]
    lines = torch.add(of_set, shores // n, alpha=sets.count)
    clusters = torch.add(keys % k, lines, alpha=k)
    main = largest_piece(clusters, c * sets.count * k, own, sizes)[clusters] == own
    least, total = (sets.tensor(each)[of_set] for each in (lists.counts, sets.sizes))
    around = sum_by_label(island, None, n)[shores % n]
    roomy = around >= (2 * least).clamp(max=config.island_rows)
    stays = (sizes >= least) | (main & roomy) | (around == total)
    into = own.where(stays, largest_piece(shores, c * n, own, sizes)[shores])
    used = torch.zeros_like(own).index_fill_(0, into, 1)
    counts = sum_by_label(lines, used, c * sets.count)
    names = used.cumsum(0)[into] - 1 - (counts.cumsum(0) - counts)[lines]
    return names[piece], to_host(counts).reshape(c, sets.count)


def largest_piece(groups: Tensor, n_groups: int, piece: Tensor, sizes: Tensor) -> Tensor:
    """Return the largest piece, by their `sizes`, that has items in each of the `groups`."""
    keys = torch.add(MAX_INDEX - piece, sizes[piece], alpha=2**32)
    return MAX_INDEX - index_of(keys.new_zeros(n_groups).scatter_reduce_(0, groups, keys, "amax"))


def _within_sets(pieces: Tensor, count: int, sets: Sets) -> tuple[Tensor, np.ndarray]:
    """Number `pieces` (c, n), which rise from set to set, from 0 within each, and count them."""
    of_row = sets.of_item.expand_as(pieces)
    lowest = pieces.new_full((len(pieces), sets.count), count)
    lowest.scatter_reduce_(1, of_row, pieces, "amin")
    labels, counts = sets.renumbered(pieces - sets.each(lowest), min(count, sets.width))
    return labels, to_host(counts)


def _parts(
    thin: np.ndarray, weights: Tensor, lists: Neighborhoods, graph: Graph, config: Config
) -> Tensor:
    """Return the components of the close edges, or in the `thin` sets those of all."""
    sets, work = graph.sets, graph.work
    if thin.all():
        return graph.components()
    # Fewer than three rows are outliers, unless all rows are few.
    fewest = sets.each(3 - (sets.sizes <= config.few_rows) - (sets.sizes <= 8 * config.few_rows))
    lone = lists.lonelier(config.list_jump**2) & (weights >= fewest)
    lone |= lists.bounded(0) & (weights >= fewest.clamp(min=2))
    close = graph.lines.weights[:, : config.island_neighbors]
    part = lists.close_parts(
        close, 3, config.island_jump, fewest.clamp(min=2).expand(sets.n), lone, work
    )
    if not thin.any():
        return part
    part = torch.where(sets.each(thin), graph.components(), part)
    return sets.offset(part, sets.n).unique(return_inverse=True)[1]


def _lie_apart(
    pieces: Moments, first: Tensor, second: Tensor, dimension: Tensor, config: Config
) -> Tensor:
    """Whether the rows of two pieces are further apart than those of the wider one can be.

    In D dimensions, squared radii scatter by sqrt(2 / D) of their mean, and so does the variance of
    a piece with two rows.
    """
    device, means, sizes = first.device, pieces.means.flatten(0, 2), pieces.sizes.flatten()
    first, second, dimension = (each.to(sizes.device) for each in (first, second, dimension))
    variances, freedom = pieces.variances().flatten(), (sizes - 1).clamp_(min=1)
    between = take(means, first).sub_(take(means, second)).square_().sum(1)
    between += variances[first] + variances[second]
    unbiased = variances * sizes / freedom
    wider = unbiased[first].maximum(unbiased[second])
    scatter = (1 + 2 / freedom[first].maximum(freedom[second])).mul_(2 / dimension).sqrt_()
    needed = scatter.mul_(config.island_errors).exp_().mul_(wider)
    return (between > 2 * needed).to(device)
