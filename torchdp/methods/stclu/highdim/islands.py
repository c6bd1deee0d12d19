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
from torchdp.space.base import true_indices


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
    sizes = sum_by_label(part, None, n_parts).int()[part]
    small = sizes <= sets.each(most)
    keys, piece = torch.add(labels.masked_fill(small, 0), part, alpha=k).unique(return_inverse=True)
    count, part_of = len(keys), keys // k
    # Nothing can be further than a tie at the metric's bound, or than a row left out of the means.
    far = lists.outlier_proxies(config.outlier_factor) != torch.arange(sets.n, device=part.device)
    far = small & (lists.bounded(-1) | (far & (weights.maximum(sizes) >= 3)))
    del part, sizes
    # A small part's lists lead to its neighbors. A large one has only its cluster's main piece.
    labels, asking = sets.offset(labels, k), true_indices(small)
    rival = _largest_piece(labels, sets.count * k, piece, sum_by_label(piece, None, count))[labels]
    rival[asking] = graph.first_outside(asking, piece)
    pairs = piece.where(far, rival).add_(piece, alpha=count).unique()
    del rival
    ends = torch.stack([pairs // count, pairs % count])
    dimension = np.maximum(2 * lists.dimension, ~thin * config.island_dimension).clip(max=vectors.d)
    local, counts = _within_sets(piece, count, sets)
    size = int(counts.max())
    place = torch.zeros_like(keys).scatter_(0, piece, sets.offset(local, size))
    places = place[ends]
    measures = _measures(vectors.moments(local[None], size), places).to(ends.device)
    table = torch.cat([part_of[ends].int(), places[:1].int(), measures.view(torch.int32)])
    (a, b, at), floats = np.split(to_host(table), [3])
    b = np.where(_lie_apart(floats.view(np.float32), dimension[at // size], config), a, b)
    links = sparse.csr_array((np.ones(len(a)), (a, b)), (n_parts, n_parts))
    n_islands, island = connected_components(links, directed=False)
    return work.upload(island.astype(np.int64))[part_of][piece] if n_islands > sets.count else None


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
    of_set = torch.empty_like(keys).scatter_(0, piece.flatten(), sets.of_item.repeat(c))
    # From here on, arrays have an entry for each piece.
    pairs, counts, owner = to_host(torch.stack([keys, sizes, of_set]))
    own, shores = np.arange(len(pairs)), np.unique(pairs // k, return_inverse=True)[1]
    lines = pairs // (n * k) * sets.count + owner

    def largest(groups: np.ndarray) -> np.ndarray:
        items, pieces, rows = map(torch.from_numpy, (groups, own, counts))
        return _largest_piece(items, int(groups.max()) + 1, pieces, rows).numpy()[groups]

    least, around = lists.counts[owner], np.bincount(shores, counts)[shores]
    roomy = around >= (2 * least).clip(max=config.island_rows)
    main = largest(lines * k + pairs % k) == own
    stays = (counts >= least) | (main & roomy) | (around == sets.sizes[owner])
    used, names = np.unique(np.where(stays, own, largest(shores)), return_inverse=True)
    found = np.bincount(lines[used], minlength=c * sets.count)
    names -= (found.cumsum() - found)[lines]
    return torch.from_numpy(names).to(piece.device)[piece], found.reshape(c, sets.count)


def _largest_piece(groups: Tensor, n_groups: int, piece: Tensor, sizes: Tensor) -> Tensor:
    """Return the largest piece, by their `sizes`, that has items in each of the `groups`."""
    keys = torch.add(MAX_INDEX - piece, sizes[piece], alpha=2**32)
    return MAX_INDEX - index_of(keys.new_zeros(n_groups).scatter_reduce_(0, groups, keys, "amax"))


def _within_sets(pieces: Tensor, count: int, sets: Sets) -> tuple[Tensor, np.ndarray]:
    """Number `pieces` (n,), which rise from set to set, from 0 within each, and count them."""
    if sets.count == 1:
        return pieces, np.array([count])
    lowest = pieces.new_full((sets.count,), count).scatter_reduce_(0, sets.of_item, pieces, "amin")
    return pieces - sets.each(lowest), np.diff(to_host(lowest), append=count)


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


def _measures(pieces: Moments, pairs: Tensor) -> Tensor:
    """Return (5, m) for `pairs` (2, m): their means' squared distance, variances and sizes."""
    pairs = pairs.to(pieces.sizes.device)
    first, second = pieces.means.flatten(0, 2)[pairs]
    between = first.sub_(second).square_().sum(1)[None]
    variances, sizes = pieces.variances().take(pairs), pieces.sizes.take(pairs)
    return torch.cat([between, variances, sizes.float()])


def _lie_apart(measures: np.ndarray, dimension: np.ndarray, config: Config) -> np.ndarray:
    """Whether the rows of two pieces are further apart than those of the wider one can be.

    In D dimensions, squared radii scatter by sqrt(2 / D) of their mean, and so does the variance of
    a piece with two rows.
    """
    (between,), variances, sizes = np.split(measures.astype(np.float64), [1, 3])
    freedom = (sizes - 1).clip(min=1)
    scatter = np.sqrt((1 + 2 / freedom.max(0)) * 2 / dimension)
    wider = (variances * sizes / freedom).max(0)
    return between + variances.sum(0) > 2 * np.exp(config.island_errors * scatter) * wider
