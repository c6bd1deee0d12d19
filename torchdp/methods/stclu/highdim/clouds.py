"""A single cloud is one cluster, into however many compact pieces a level cuts it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.graph import Graph
from torchdp.graph.neighborhoods import Neighborhoods
from torchdp.graph.sums import medians_by_label
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.highdim.structure import structure
from torchdp.methods.stclu.margins import borders
from torchdp.methods.stclu.vectors import RowVectors


class _Sample(NamedTuple):
    """Rows of all candidates and sets, whose clusters are numbered through all of those."""

    own: np.ndarray
    rival: np.ndarray
    distance: np.ndarray  # to the border with the rival
    silhouette: np.ndarray


def join_clouds(
    compact: Tensor,
    k: int,
    labels: Tensor,
    island: Tensor | None,
    lists: Neighborhoods,
    graph: Graph,
    vectors: RowVectors,
    config: Config,
) -> Tensor | None:
    """Return for each cluster (c, B, k) of the labels `compact` (c, n) the one that it joins.

    Any cloud can be cut into compact pieces, as k-means leaves them. Either of two signs tells
    touching clusters from such pieces: rows thin out towards the borders, or far fewer edges cross
    them than would between pieces of a cloud with the same silhouette. Few edges cross the long
    axes of a cloud too, so the second sign needs rows with structure. A cluster with a clear margin
    of its own stands in any case. The edges are judged by `labels`, the clusters after votes.
    None means that all stand.
    """
    sets, shape = graph.sets, (len(compact), graph.sets.count, k)
    total, sample = int(np.prod(shape)), _sample(compact, k, vectors, config)
    own, rival = sample.own, sample.rival
    counts = np.bincount(own, minlength=total)
    mean = np.bincount(own, sample.distance, total) / counts.clip(min=1)
    spread = np.bincount(own, np.abs(sample.distance - mean[own]), total)
    clear = (mean * (counts - 2) > config.clear_margin * spread) & (counts > 2)
    touch = ~clear[own] & ~clear[rival]
    if not touch.any():
        return None

    if island is not None:
        sums = torch.stack([sets.by_label(labels, each, k) for each in (None, island)])
        sizes, summed = to_host(sums).reshape(2, -1)
        shore = summed // sizes.clip(min=1)
        touch &= shore[own] == shore[rival]
    links = sparse.coo_array(
        (np.ones(touch.sum(), bool), (own[touch], rival[touch])), (total, total)
    )
    pool = connected_components(links, directed=False)[1]
    first = np.unique(pool, return_index=True)[1]
    of_set, pieces = first // k % sets.count, np.bincount(pool)

    # At even density, a quarter of the rows lie within half the mean distance of a border. Across
    # a Gaussian cloud nearly a third do.
    sampled = np.bincount(pool, counts).clip(min=1)
    near = np.bincount(pool[own], sample.distance < np.abs(mean[own]) / 2, len(first)) / sampled
    error = np.sqrt(0.25 * 0.75 / sampled)
    apart = near < 0.25 - error * config.sure_errors
    if (doubtful := ~apart & (pieces > 1)).any():
        evidence = structure(island, vectors, config)[of_set]
        doubtful &= evidence > 1
        apart |= doubtful & (near < 0.25 - error * config.thinning_errors)
    if (doubtful := doubtful & ~apart).any():
        # Rows that crowd at the borders need better evidence of either kind. For two halves none
        # will do, since few edges cross a cloud's longest axis.
        crowded = near > 0.25 + error * config.thinning_errors / 2
        most = np.where(crowded & (evidence < 2), config.crowded_cut_share, config.cut_share)
        most *= ~crowded | (pieces > 2)
        cut_ratio, rows = _cut_ratios(labels, k, pool, graph)
        silhouette = np.bincount(pool[own], sample.silhouette, len(first)) / sampled
        width, dimension = lists.counts[of_set].clip(min=1), lists.dimension[of_set]
        apart |= doubtful & (
            cut_ratio < most * _cloud_cut_ratio(silhouette, pieces, width, rows, dimension)
        )
    if (stands := (apart | (pieces == 1))[pool]).all():
        return None
    stands |= _mostly_clear(sample, counts, config)
    np.minimum.at(lowest := np.full(len(first), total), pool[~stands], np.flatnonzero(~stands))
    targets = np.where(stands, np.arange(total), lowest[pool]) % k
    return graph.work.upload(targets.reshape(shape))


def _cut_ratios(
    labels: Tensor, k: int, pool: np.ndarray, graph: Graph
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pool's share of edges that cross a border, relative to chance, and its rows."""
    sums = [None, graph.degrees, graph.edges().crossing(labels, graph.work)]
    table = torch.stack([graph.sets.by_label(labels, each, k) for each in sums])
    sizes, volumes, crossing = to_host(table).reshape(3, -1)
    volume = np.bincount(pool, volumes).clip(min=1)
    by_chance = 1 - np.bincount(pool, volumes.astype(np.float64) ** 2) / volume**2
    ratios = np.bincount(pool, crossing) / volume / by_chance.clip(min=1e-9)
    return ratios, np.bincount(pool, sizes).clip(min=1)


def _sample(labels: Tensor, k: int, vectors: RowVectors, config: Config) -> _Sample:
    (rows, real), work = vectors.sample(config.cloud_sample), vectors.work
    own = work.upload(labels[:, rows])
    found = borders(vectors, vectors.moments(labels, k), rows, own)
    table = to_host(torch.cat([own.masked_fill(~work.upload(real), -1)[None].float(), found]))
    firsts, real = k * np.arange(own[..., 0].numel()).reshape(len(own), -1, 1), table[0] >= 0
    own, rival = (table[:2].astype(np.int64) + firsts)[:, real]
    return _Sample(own, rival, *table[2:, real].astype(np.float64))


def _mostly_clear(sample: _Sample, counts: np.ndarray, config: Config) -> np.ndarray:
    """Mark the clusters with a clear margin by medians: a tight group takes in lone rows too."""
    middle = medians_by_label(sample.own, sample.distance, counts)
    deviations = np.abs(sample.distance - middle[sample.own])
    spread = medians_by_label(sample.own, deviations, counts) * counts
    return (middle * (counts - 3) > 2 * config.clear_margin * spread) & (counts > 3)


def _cloud_cut_ratio(
    silhouette: np.ndarray,
    pieces: np.ndarray,
    width: np.ndarray,
    rows: np.ndarray,
    dimension: np.ndarray,
) -> np.ndarray:
    """The least share of edges, relative to chance, that cross between `pieces` of one cloud.

    The curve is a lower envelope over Gaussian and uniform clouds of 4 to 768 dimensions with a
    hundred times as many `rows` as a list is long. With more rows, edges shorten and fewer cross.
    Even a random graph has a cut that spares a share of about 1.4 / sqrt(`width`).
    """
    ratio = (1 - 1.15 * np.maximum(silhouette, 0.002) ** 0.23) * (1.15 - 0.9 / pieces)
    ratio *= np.minimum(100 * width / rows, 1) ** (1 / dimension)
    return ratio.clip(max=1 - 1.4 / width**0.5)
