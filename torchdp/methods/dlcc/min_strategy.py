"""The min strategy: groups in which every two centers have similar subsets (Alg. 1 to 3).

A list of centers is an array of indices into `LocalCenters`. Overlaps are kept as counts of rows,
since several steps compare sums of them for equality. Where the paper is silent or differs from
the authors' code, the code is followed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from torchdp.methods.dlcc.local_centers import LocalCenters

_ENOUGH_COVERAGE = 0.75


def min_groups(candidates: LocalCenters, n_clusters: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the filtered centers and the group of each, at most `n_clusters` groups."""
    centers = candidates.first_filter()
    if candidates.coverage(centers) >= _ENOUGH_COVERAGE:
        centers = _cut_list(candidates, _reorder(candidates, centers))
    else:
        centers = _extend_list(candidates, centers)
    overlaps = _overlaps(candidates, centers)
    stable = _stable(candidates, centers, overlaps)
    if n_clusters is not None:
        stable = _promote(candidates.depth[centers], overlaps / candidates.size, stable, n_clusters)
    groups = _by_first_member(_assign_to_stable(overlaps, stable))
    kept = np.flatnonzero(groups < (n_clusters or len(stable)))
    kept = _trim(overlaps, groups, kept)
    return centers[kept], _by_first_member(groups[kept])


def _overlaps(candidates: LocalCenters, centers: np.ndarray) -> np.ndarray:
    return candidates.overlaps(centers, centers).toarray()


def _stable(candidates: LocalCenters, centers: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """Alg. 1: return the indices of the centers with no deeper, similar center nearby."""
    size, own = candidates.size, np.arange(len(centers))
    index_of = np.full(candidates.n, -1)
    index_of[candidates.rows[centers]] = own
    near = index_of[candidates.subsets[centers, : max(1, size // 2)]]
    near[:, 0] = -1
    shared = np.where(near >= 0, overlaps[own[:, None], near], -1)
    means = shared.clip(min=0).sum(1) / np.maximum(1, (near >= 0).sum(1))
    partner = near[own, shared.argmax(1)]
    threshold = np.minimum(means, means[partner]).clip(2 * size / 5, 3 * size / 4)
    depth_rank = np.argsort(np.argsort(-candidates.depth[centers], kind="stable"))
    dominated = (shared >= threshold[:, None]) & (depth_rank[near] < depth_rank[:, None])
    stable = np.flatnonzero(~dominated.any(1))
    return stable[np.argsort(candidates.rows[centers[stable]])]


def _assign_to_stable(overlaps: np.ndarray, stable: np.ndarray) -> np.ndarray:
    groups = overlaps[:, stable].argmax(1)
    groups[stable] = np.arange(len(stable))
    return groups


def _by_first_member(groups: np.ndarray) -> np.ndarray:
    _, first, inverse = np.unique(groups, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


class _Margins(NamedTuple):
    """Each center's overlaps with its own group and with the others."""

    min_within: np.ndarray
    min_between: np.ndarray  # the largest, over other groups, of the smallest overlap with one
    max_within: np.ndarray  # with another member; its whole subset if it is alone
    max_between: np.ndarray

    @classmethod
    def of(cls, overlaps: np.ndarray, groups: np.ndarray) -> _Margins:
        _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        own, order = np.arange(len(groups)), np.argsort(groups, kind="stable")
        starts, blocks = np.cumsum(sizes) - sizes, overlaps[:, order]
        smallest = np.minimum.reduceat(blocks, starts, axis=1)
        blocks[order, own] = np.where(sizes[groups[order]] > 1, -1, overlaps[0, 0])
        largest = np.maximum.reduceat(blocks, starts, axis=1)
        min_within, max_within = smallest[own, groups], largest[own, groups]
        smallest[own, groups] = largest[own, groups] = -1
        return cls(min_within, smallest.max(1), max_within, largest.max(1))

    @property
    def violates_min(self) -> np.ndarray:
        """Violations of Eq. 9."""
        return self.min_within < self.min_between

    @property
    def violates_max(self) -> np.ndarray:
        """Violations of Eq. 10."""
        return self.max_within < self.max_between


def _reorder(candidates: LocalCenters, centers: np.ndarray) -> np.ndarray:
    """Of two adjacent centers with equal frequency, put first the one that covers more."""
    centers, uncovered = centers.copy(), np.ones(candidates.n, dtype=bool)
    for at in range(1, len(centers)):
        before, after = centers[at - 1 : at + 1]
        gains = uncovered[candidates.subsets[[before, after]]].sum(1)
        if candidates.frequency[before] == candidates.frequency[after] and gains[1] > gains[0]:
            centers[at - 1 : at + 1] = after, before
        uncovered[candidates.subsets[centers[at - 1]]] = False
    return centers


def _cut_list(candidates: LocalCenters, centers: np.ndarray) -> np.ndarray:
    """Alg. 2: keep the most frequent centers, up to where the groups begin to overlap."""
    overlaps = _overlaps(candidates, centers)
    groups = _assign_to_stable(overlaps, _stable(candidates, centers, overlaps))
    kept = _without_redundant_groups(candidates, centers, overlaps, groups)
    centers, groups, overlaps = centers[kept], groups[kept], overlaps[np.ix_(kept, kept)]

    first_cover = np.unique(candidates.subsets[centers], return_index=True)[1] // candidates.size
    covered = np.bincount(first_cover, minlength=len(centers)).cumsum() / candidates.n
    all_appeared = np.unique(groups, return_index=True)[1].max()
    cut = 1 + max(int(all_appeared), int(np.argmax(covered >= _ENOUGH_COVERAGE)))
    if covered[-1] <= _ENOUGH_COVERAGE or cut >= len(centers) - 1:
        return centers

    def violations(length: int) -> int:
        margins = _Margins.of(overlaps[:length, :length], groups[:length])
        return int(margins.violates_min.sum() + margins.violates_max.sum())

    count = violations(cut)
    for length in range(cut + 1, len(centers) + 1):
        inside = groups[:length] == groups[length - 1]
        members = overlaps[:length, :length][inside]
        sums, outward = members[:, inside].sum(1), members[:, ~inside].max(1, initial=0)
        if sums[-1] == sums.min() and outward[-1] == outward.min():  # Eq. 13 and 14
            count, before = violations(length), count
            if count > before + 1:
                break
            cut = length
    return centers[:cut]


def _without_redundant_groups(
    candidates: LocalCenters, centers: np.ndarray, overlaps: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Drop the groups with few unique neighbors, each with the centers tightly chained to it."""
    kept = np.arange(len(centers))
    while True:
        present = np.unique(groups[kept])
        only_group = candidates.unique_neighbors(centers[kept], groups[kept])
        counts = np.bincount(only_group + 1, minlength=present[-1] + 2)[present + 1]
        if counts.min() >= candidates.size / 10:
            return kept
        dropped = groups[kept] == present[counts.argmin()]
        if dropped.sum() > 1:
            links = overlaps[np.ix_(kept, kept)]
            tightest = np.triu(links[np.ix_(dropped, dropped)], 1).max()
            chains = connected_components(links >= tightest, directed=False)[1]
            chained = np.isin(chains, chains[dropped])
            dropped = dropped if chained.all() else chained
        kept = kept[~dropped]


def _extend_list(candidates: LocalCenters, centers: np.ndarray) -> np.ndarray:
    """Where the centers cover little: keep those clearly in one group (Eq. 15), then fill gaps."""
    overlaps = _overlaps(candidates, centers)
    groups = _assign_to_stable(overlaps, _stable(candidates, centers, overlaps))
    same = groups[:, None] == groups
    within, others = (overlaps * same).sum(1) - candidates.size, same.sum(1) - 1
    listed = centers[within > others * (overlaps * ~same).max(1)].tolist()
    uncovered = np.ones(candidates.n, dtype=np.int32)
    uncovered[candidates.subsets[listed]] = 0
    by_row = np.argsort(candidates.rows)
    target = 0.9 * candidates.coverage(by_row)
    while 1 - uncovered.mean() < target:
        listed.append(by_row[(candidates.membership @ uncovered)[by_row].argmax()])
        uncovered[candidates.subsets[listed[-1]]] = 0
    return np.array(listed)


def _promote(
    depth: np.ndarray, fractions: np.ndarray, stable: np.ndarray, count: int
) -> np.ndarray:
    """Make further centers stable: those far from the stable ones, with many that would follow."""
    deeper = depth[:, None] < depth
    to_deeper = (fractions * deeper).max(1)
    follows = deeper.T & (fractions > to_deeper[:, None])
    while len(stable) < count:
        unstable = ~np.isin(np.arange(len(depth)), stable)
        followers = follows[:, unstable].sum(1) * unstable
        if not followers.any():
            break
        costs = fractions[:, stable].max(1) * np.exp(-0.05 * followers)
        stable = np.append(stable, np.where(followers > 0, costs, np.inf).argmin())
    return stable


def _trim(overlaps: np.ndarray, groups: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Alg. 3: drop centers until Eq. 9 holds, and once those that violate Eq. 10."""

    def margins_of(kept: np.ndarray) -> _Margins:
        return _Margins.of(overlaps[np.ix_(kept, kept)], groups[kept])

    margins = margins_of(kept)
    while True:
        while margins.violates_min.any():
            dropped = []
            for group in np.unique(groups[kept[margins.violates_min]]):
                inside = groups[kept] == group
                members = kept[inside]
                block = overlaps[np.ix_(members, members)]
                dropped.append(members[_best_removal(block, margins.min_between[inside])])
            kept = np.setdiff1d(kept, dropped)
            margins = margins_of(kept)
        if not margins.violates_max.all():
            kept = kept[~margins.violates_max]
            margins = margins_of(kept)
        if not margins.violates_min.any():
            return kept


def _best_removal(overlaps: np.ndarray, between: np.ndarray) -> int:
    """Return the member without which the rest have the widest margins in Eq. 9."""
    smallest, second = np.partition(overlaps, 1, axis=1)[:, :2].T
    gain = np.bincount(overlaps.argmin(1), second - smallest, len(overlaps))
    return int((gain - (smallest - between)).argmax())
