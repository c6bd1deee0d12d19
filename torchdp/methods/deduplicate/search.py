"""Finding the pairs that the greedy rule needs, without ever listing all pairs of a large group.

There are two ways. Short neighbor lists hold all close pairs wherever groups are small. Halving
takes groups of any size, since it compares rows only with kept rows.
"""

from __future__ import annotations

import itertools

import numpy as np
import torch
from torch import Tensor

from torchdp.core.options import check_pairs
from torchdp.graph.components import components
from torchdp.graph.edges import Edges
from torchdp.methods.deduplicate.greedy import Cover, Pairs, greedy_cover
from torchdp.neighbors.exact import SPARE, has_few_columns, nearest_columns
from torchdp.neighbors.find import exact_is_affordable, find_neighbors
from torchdp.space.base import Space, evenly, true_indices
from torchdp.space.vectors import Vectors

_NEIGHBORS = 8  # longer lists cost more for all rows, and leave fewer to halving
_SAMPLE_ROWS = 64
_CROWDED_SHARE = 0.5
_PAIR_BYTES = 96  # of a tile in which all pairs are close: their ends, distances and masks
_MIN_APPROXIMATE = 4096  # with fewer rows or columns, building an index costs more than it saves


def choose_exact(space: Space, exact: bool | None) -> bool:
    """Return whether to search exactly, unless that would never end."""
    if exact is None:
        exact = exact_is_affordable(space, _NEIGHBORS)
    if not exact and not isinstance(space, Vectors):
        raise ValueError(
            "exact=False needs metric='euclidean' or 'cosine', or Hamming distance between bits; "
            "this metric has no approximate search. Pass exact=True or exact=None."
        )
    if exact and not has_few_columns(space):
        way_out = "pass exact=False with metric='euclidean' or 'cosine'"
        check_pairs(space.n_rows**2, "The exact search", way_out)
    return exact


def representatives(space: Space, radius: float, exact: bool, rng: np.random.Generator) -> Tensor:
    """Return each row's nearest kept row (n,).

    A row of the fitted `space` is kept unless an earlier kept row is within `radius`.
    """
    n = space.n_rows
    # Lists save nothing where no index helps, nor where most rows would go on to halving.
    if not has_few_columns(space) and (exact or _is_crowded(space, radius)):
        return _Halving(space, radius, exact, rng).cover().nearest
    pairs, is_full = _listed_pairs(space, radius, exact, rng)
    if not is_full.any():
        return greedy_cover(pairs, n).nearest
    # A pair that no list holds has a full list at both ends, so it lies among these rows.
    crowded = _connected_to(is_full, pairs, space)
    nearest = greedy_cover(pairs.where(~crowded[pairs.rows]), n).nearest
    del pairs
    rows = true_indices(crowded)
    index = space.work.upload(rows)
    cover = _Halving(space.select(index, index), radius, exact, rng).cover()
    return nearest.index_copy_(0, rows, rows[cover.nearest.to(rows.device)])


def _is_crowded(space: Space, radius: float) -> bool:
    """Whether most rows, going by a sample, have more close rows than a list holds."""
    sample = evenly(space.numbers(slice(0, space.n_rows)), _SAMPLE_ROWS)
    view, counts = space.select(sample), torch.zeros_like(sample)
    for rows, cols in view.tiles(16):
        counts[rows] += (view.lower_bound(view.approximate_scores(rows)(cols)) <= radius).sum(1)
    return int((counts > _NEIGHBORS).sum()) > _CROWDED_SHARE * len(sample)


def _listed_pairs(
    space: Space, radius: float, exact: bool, rng: np.random.Generator
) -> tuple[Pairs, Tensor]:
    """Return the close pairs in the neighbor lists, both ways round, and which lists are full."""
    k = min(_NEIGHBORS, space.n_rows - 1)
    distances, indices = find_neighbors(space, k, exact=exact, rng=rng).lists
    close = distances <= radius
    at = true_indices(close)
    rows, cols = at // max(k, 1), indices.take(at)
    pairs = Pairs(torch.cat([rows, cols]), torch.cat([cols, rows]), distances.take(at).repeat(2))
    return pairs, close.all(1)


def _connected_to(marked: Tensor, pairs: Pairs, space: Space) -> Tensor:
    """Return which rows a path of `pairs` joins to a `marked` row."""
    ends = pairs.cols[:, None]
    edges = Edges(pairs.rows, ends, torch.ones_like(ends, dtype=torch.bool))
    labels = components(edges, len(marked), space.work.beside(marked.device))
    return torch.zeros_like(marked).index_fill_(0, labels[marked], True)[labels]


class _Halving:
    """Decide the first half of the rows, drop what its kept rows cover, then decide the rest."""

    def __init__(self, space: Space, radius: float, exact: bool, rng: np.random.Generator) -> None:
        self.space, self.radius, self.exact, self.rng = space, radius, exact, rng
        enlarged = space.select()
        enlarged.work = space.work.with_large_tiles()
        self.side = min(blocks[0].stop for blocks in enlarged.blocks(_PAIR_BYTES))
        self._bar = iter(space.work.track(range(space.n_rows), "duplicates"))

    def cover(self) -> Cover:
        cover = self._cover(self.space.numbers(slice(0, self.space.n_rows)))
        self._report(1)  # a step past its end closes the bar
        return cover

    def _report(self, decided: int) -> None:
        next(itertools.islice(self._bar, decided, decided), None)

    def _cover(self, rows: Tensor) -> Cover:
        """Apply the rule among `rows`, which rise. The answer counts positions in `rows`."""
        if len(rows) <= self.side:
            self._report(len(rows))
            return greedy_cover(self._all_pairs(rows), len(rows))
        half = len(rows) // 2
        early = self._cover(rows[:half])
        later = torch.arange(half, len(rows), device=rows.device)
        unreached = torch.full_like(later, torch.inf, dtype=self.space.dtype)
        cover = Cover(torch.cat([early.nearest, later]), torch.cat([early.distances, unreached]))
        self._offer(cover, rows, later, true_indices(early.is_kept()))
        is_kept = cover.is_kept()
        rest = later[is_kept[half:]]
        self._report(len(later) - len(rest))
        if len(rest):
            late = self._cover(rows[rest])
            cover.nearest[rest], cover.distances[rest] = rest[late.nearest], late.distances
            self._offer(cover, rows, true_indices(~is_kept), rest[late.is_kept()])
        return cover

    def _offer(self, cover: Cover, rows: Tensor, asking: Tensor, kept: Tensor) -> None:
        """Give each of `asking` its nearest of `kept`, if that is close and beats its own."""
        if not len(asking):
            return
        view = self.space.select(rows[asking], rows[kept])
        if self.exact or min(len(asking), len(kept)) < _MIN_APPROXIMATE:
            lists = nearest_columns(view, 1)
        else:  # spare candidates, since products can rank close rows wrongly
            lists = find_neighbors(view, 1 + SPARE, exact=False, rng=self.rng).lists
        distances, indices = (each[:, 0].to(rows.device) for each in lists)
        better = true_indices((distances <= self.radius) & (distances < cover.distances[asking]))
        cover.nearest[asking[better]] = kept[indices[better]]
        cover.distances[asking[better]] = distances[better]

    def _all_pairs(self, rows: Tensor) -> Pairs:
        """Return the close pairs among `rows`, which fit one tile."""
        view, everything = self.space.select(rows, rows), slice(0, len(rows))
        bounds = view.lower_bound(view.approximate_scores(everything)(everything))
        at = true_indices((bounds <= self.radius).fill_diagonal_(False))
        here, there, distances = at // len(rows), at % len(rows), bounds.take(at).to(view.dtype)
        if not view.scores_are_exact and len(at):
            distances = view.exact_pairs(here, there[:, None])[:, 0]
        return Pairs(here, there, distances).where(distances <= self.radius)
