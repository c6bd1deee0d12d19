"""How far rows lie from the borders between clusters.

A row's *margin* is its place on the line from its cluster's mean to another's: 1 at its own mean
and 0 halfway, for the other mean that gives least. Unlike a silhouette it is blind to the spread
across that line, so noise in many columns does not blur it, and small clumps do not raise it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.methods.stclu.vectors import Moments, RowVectors, products
from torchdp.space.base import Index

_TINY = 1e-30


class _Places(NamedTuple):
    """Some rows' squared distances, for c labellings of B sets."""

    own: Tensor  # (c, B, t, 1) their clusters
    inner: Tensor  # (c, B, t, 1) to the own mean
    leads: Tensor  # (c, B, t, k) to each other mean, less `inner`; infinite at the own
    gaps: Tensor  # (c, B, t, k) from the own mean to each


def mean_margins(
    vectors: RowVectors, clusters: Moments, own: Tensor, most: int, size_power: float
) -> Tensor:
    """Return the mean margin (c, B), from 0 to 1, on up to `most` rows of each set.

    `own` (c, B, s) holds the clusters of ``vectors.sample(most)``. A lone row has the margin 0.
    Rows weigh as their cluster's size to the `size_power`, since a wrong border in a large one
    parts more pairs.
    """
    rows, real = vectors.sample(most)

    def least(places: _Places) -> Tensor:
        return places.leads.div_(places.gaps).amin(3)

    own, real = vectors.work.upload(own), vectors.work.upload(real)
    margins = _of_places(vectors, clusters, rows, own, least).clamp_(0, 1)
    sizes = clusters.sizes.gather(2, own) * real
    weights = sizes.float().pow_(size_power)
    return margins.mul_(weights).mul_(sizes > 1).sum(2) / weights.sum(2).clamp_(min=1)


def borders(vectors: RowVectors, clusters: Moments, rows: Tensor, own: Tensor) -> Tensor:
    """Return (3, c, B, s): the nearest other cluster, the way to its border, the silhouette."""
    spreads = clusters.variances() * clusters.sizes / (clusters.sizes - 1).clamp_(min=1)

    def measured(places: _Places) -> Tensor:
        lead, rival = places.leads.min(3, True)
        distance = lead / (2 * places.gaps.gather(3, rival).sqrt_())
        inner = places.inner[..., 0] + spreads.gather(2, places.own[..., 0])
        outer = (places.inner + lead)[..., 0] + spreads.gather(2, rival[..., 0])
        silhouette = (outer - inner).div_(outer.maximum(inner))
        return torch.stack([rival[..., 0].float(), distance[..., 0], silhouette]).nan_to_num_(0, 0)

    return _of_places(vectors, clusters, rows, vectors.work.upload(own), measured)


def _of_places(
    vectors: RowVectors,
    clusters: Moments,
    rows: Tensor,
    own: Tensor,
    function: Callable[[_Places], Tensor],
) -> Tensor:
    """Return ``function(places)`` (..., s) for the `rows` (B, s), a tile at a time.

    In many dimensions a row pulls its cluster's mean towards itself enough to fake a margin, so
    that pull, and the noise in the means, are taken out of the distances.
    """
    work, (means, _, sizes), (c, count, k, d) = vectors.work, clusters, clusters.means.shape
    norms, others = means.square().sum(3), (sizes - 1).clamp_(min=1)
    noise, pull = (clusters.squares - norms).clamp_(min=0) / others, sizes / others
    clean = norms - noise
    offsets = clean.masked_fill(sizes == 0, torch.inf)[:, :, None]
    terms = torch.stack([noise, pull.square(), noise * pull], 3)
    side_by_side = means.transpose(0, 1).flatten(1, 2) * -2

    def gaps_from(some: Tensor, theirs: Tensor) -> Tensor:
        gaps = products(some, means, work).mul_(-2).add_(clean[:, :, None])
        return gaps.add_(theirs[..., None]).clamp_(min=_TINY)

    few = k <= rows.shape[1] and 16 * c * count * k * k <= work.usable // 4
    table = gaps_from(means, clean) if few else None

    def tile(points: Tensor, at: Index) -> Tensor:
        mine = own[:, :, at, None]
        leads = products(points, side_by_side, work).unflatten(2, (c, k)).permute(2, 0, 1, 3)
        leads = leads.add_(offsets).add_(points.square().sum(2, True))
        extra, factor, less = terms.gather(2, mine.expand(-1, -1, -1, 3)).split(1, 3)
        inner = leads.gather(3, mine).add_(extra).mul_(factor).sub_(less)
        if table is None:
            near = means.gather(2, mine.expand(-1, -1, -1, d))
            gaps = gaps_from(near, clean.gather(2, mine[..., 0]))
        else:
            lines = (
                torch.arange(0, c * count * k, k, device=mine.device).view(c, count, 1, 1) + mine
            )
            gaps = table.view(-1, k).index_select(0, lines.flatten()).view(*mine.shape[:3], k)
        leads.sub_(inner).scatter_(3, mine, torch.inf)
        return function(_Places(mine, inner, leads, gaps)).movedim(-1, 0)

    return vectors.map(rows, tile, c * count * (12 * k + 80 + 12 * d * (not few))).movedim(0, -1)
