"""The IVF quantizer that all ranks share, and the rank that owns each of its lists."""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.distributed.group import Group
from torchdp.distributed.sharding import Sharding
from torchdp.distributed.shards import Shards
from torchdp.neighbors.ivf_quantizer import Quantizer
from torchdp.space.lloyd import cluster_means
from torchdp.space.vectors import Vectors

_WITNESSES_PER_LIST = 8  # rows whose probes show which lists are neighbors
_SLACK = 0.03  # of a rank's load, by which a cut may move to spare a cluster
_STRAIGHTENINGS = 6


class SharedQuantizer(Quantizer):
    """The same centers on all ranks. Each rank places its own rows, and all call each method."""

    def own(self, space: Vectors) -> Vectors:
        return _shards(space).own_rows()[0]

    def positions(self, space: Vectors) -> np.ndarray:
        return _shards(space).row_split().positions

    def lines(self, space: Vectors, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        wanted, inverse = np.unique(rows.ravel(), return_inverse=True)
        some, own = Sharding.of(_shards(space).row_split()).select(torch.from_numpy(wanted))
        return some.collect(torch.from_numpy(table)[own].long()).numpy()[
            inverse.reshape(rows.shape)
        ]

    def sizes(self, space: Vectors, lists: np.ndarray, count: int) -> np.ndarray:
        return count_by_list(lists, count, _shards(space).group)

    def _means(self, space: Vectors, labels: Tensor) -> tuple[Tensor, Tensor]:
        group = _shards(space).group
        means, sizes = cluster_means(self.own(space), labels, len(self.centers))
        sums = group.sum(torch.cat([means.mul_(sizes[:, None]), sizes[:, None]], 1))
        return sums[:, :-1] / sums[:, -1:], sums[:, -1].to(sizes.dtype)

    def _shortlists(self, space: Vectors, coarse: Tensor) -> np.ndarray:
        mine, counts = _shards(space).work.parts(len(coarse))
        table = super()._shortlists(self.own(space), coarse[mine])
        return _shards(space).group.gather(torch.from_numpy(table), counts).numpy()


def _shards(space: Vectors) -> Shards:
    assert isinstance(space, Shards)
    return space


def count_by_list(lists: np.ndarray, count: int, group: Group) -> np.ndarray:
    """Return how often all ranks together name each of `count` `lists`."""
    return to_host(group.sum(torch.from_numpy(np.bincount(lists.ravel(), minlength=count))))


def list_owners(probes: np.ndarray, sizes: np.ndarray, group: Group) -> np.ndarray:
    """Return the rank (int16) that owns each list, given this rank's `probes` and all `sizes`.

    Lists that rows probe together are put next to each other, and that order is cut into runs of
    equal load. A list's load is its share of the pairs to score, plus that of the rows to hold.
    """
    count = len(sizes)
    named = [np.bincount(each.ravel(), minlength=count) for each in (probes[:, 0], probes)]
    at_home, probed = to_host(group.sum(torch.from_numpy(np.stack(named))))
    held, pairs = sizes + at_home, sizes * probed.astype(np.float64)
    load = pairs / max(pairs.sum(), 1) + held / held.sum()
    step = max(1, int(at_home.sum()) // (_WITNESSES_PER_LIST * count))
    probes = group.gather_all(torch.from_numpy(probes[::step].copy()))[0].numpy()
    load *= group.size / load.sum()
    owners = cut_into_runs(neighborly_order(probes, count), probes, load, group.size)
    return straighten(owners, probes, load, group.size)


def cut_into_runs(order: np.ndarray, probes: np.ndarray, load: np.ndarray, size: int) -> np.ndarray:
    """Return each list's run. Each cut lies near a `load` of 1, where fewest `probes` cross it."""
    count, positions = len(order), np.argsort(order)
    own, other = positions[probes[:, :1]], positions[probes[:, 1:]]
    low, high = np.minimum(own, other).ravel(), np.maximum(own, other).ravel()
    crossing = np.cumsum(np.bincount(low, minlength=count) - np.bincount(high, minlength=count))
    filled, ends = load[order].cumsum(), []
    for run in range(1, size):
        off = np.abs(filled - run)
        ends.append(np.where(off <= max(_SLACK, off.min()), crossing + off, np.inf).argmin())
    return np.searchsorted(ends, positions).astype(np.int16)


def straighten(owners: np.ndarray, probes: np.ndarray, load: np.ndarray, size: int) -> np.ndarray:
    """Hand each list to the rank with which it shares most `probes`, while that rank has room."""
    a, b = _links(probes)
    filled = np.bincount(owners, load, size)
    for _ in range(_STRAIGHTENINGS):
        border = np.unique(a[owners[a] != owners[b]])
        shared = sparse.csr_array((np.ones(len(a)), (a, owners[b])), (len(owners), size))
        shared = shared[border].toarray()
        gains = shared.max(1) - shared[np.arange(len(border)), owners[border]]
        best = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains)]
        for one, rank in zip(border[best], shared[best].argmax(1)):
            if filled[rank] + load[one] <= 1 + _SLACK:
                filled[[owners[one], rank]] += -load[one], load[one]
                owners[one] = rank
    return owners


def _links(probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of a row's own list and one that it probes, both ways."""
    a, b = probes[:, :1].repeat(probes.shape[1] - 1), probes[:, 1:].ravel()
    return np.r_[a, b], np.r_[b, a]


def neighborly_order(probes: np.ndarray, count: int) -> np.ndarray:
    """Order `count` lists as the leaves of a tree, which joins those that share rows of `probes`.

    In each round, every group of lists joins the one with which it shares most for their volumes.
    """
    a, b = _links(probes)
    shared = np.ones(len(a))
    volumes, levels = np.bincount(a, shared, count), [np.arange(count)]
    while len(a):
        shape = len(volumes), len(volumes)
        links = sparse.csr_array((shared, (a, b)), shape).tocoo()
        a, b, shared = links.row, links.col, links.data
        falling = np.lexsort((-shared / volumes[b], a))
        best = falling[np.diff(a[falling], prepend=-1) > 0]
        forest = sparse.csr_array((shared[best], (a[best], b[best])), shape)
        joined = connected_components(forest, directed=False)[1]
        levels.append(joined[levels[-1]])
        apart, volumes = joined[a] != joined[b], np.bincount(joined, volumes)
        a, b, shared = joined[a[apart]], joined[b[apart]], shared[apart]
    return np.lexsort(levels)
