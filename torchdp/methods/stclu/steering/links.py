"""``must_link=`` and ``cannot_link=``: how well clusters suit them, and making them all hold."""

from __future__ import annotations

import itertools

import numpy as np
import torch
from scipy.sparse import csgraph
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.components import count_of, renumbered
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.membership import strengths
from torchdp.methods.stclu.state import Fitted
from torchdp.methods.stclu.steering.cells import Cells, majority
from torchdp.methods.stclu.steering.ties import Ties, pair_graph
from torchdp.methods.stclu.vectors import products

_CHOICES = 16  # the nearest clusters to which a row may give way, before it starts a new one
_OWN_CLUSTER = 0.25  # a group with this share of a usual cluster's rows starts one instead


def link_agreement(theirs: Tensor, sizes: Tensor, ties: Ties, spare: float) -> np.ndarray:
    """Return the share (c,) of the links that hold beyond chance, with `spare` more that do not.

    `theirs` (c, t) are the clusters of the tied rows, which have the `sizes` (c, k).
    """
    chance = to_host((sizes / sizes.sum(1, True)).square_().sum(1))
    must, cannot = (
        to_host(torch.eq(*theirs[:, torch.from_numpy(pairs).to(theirs.device)].unbind(2)).sum(1))
        - chance * len(pairs)
        for pairs in (ties.must, ties.cannot)
    )
    return (must - cannot) / (len(ties.must) + len(ties.cannot) + spare)


def joined(labels: Tensor, ties: Ties, n_classes: int, config: Config) -> Tensor:
    """Join the clusters of `labels` (m,) between which must-links are about as dense as within.

    Cannot-links count against that, and known classes stay apart.
    """
    k, theirs = count_of(labels), to_host(labels[torch.from_numpy(ties.rows).to(labels.device)])
    sizes = to_host(sum_by_label(labels, None, k)).astype(np.float64)
    must = pair_graph(theirs[ties.must], k)
    within, links = must.diagonal(), must - pair_graph(theirs[ties.cannot], k)
    links = (links + links.T).tocoo()
    a, b = links.row, links.col
    due = (within[a] + within[b]) * 2 * sizes[a] * sizes[b] / (sizes[a] ** 2 + sizes[b] ** 2)
    needed = np.maximum(config.joining_share * due, config.joining_links)
    strong = (a > b) & (a >= n_classes) & (links.data >= needed)
    cells = Cells(a[strong], b[strong], links.data[strong])
    into = cells.main_labels(k)
    into = np.where(into < 0, np.arange(k), into)
    for _ in range(k.bit_length()):
        into = into[into]
    return renumbered(torch.from_numpy(into).to(labels.device))[labels]


def enforced(labels: Tensor, ties: Ties, most: int, fitted: Fitted) -> Tensor:
    """Move tied rows of `labels` (m,) until all links hold, in `most` clusters if that is found.

    A group goes where its rows are most firmly. Of two that must part, the less firm one gives
    way, to the nearest that it may join.
    """
    upload, k, count = fitted.work.upload, count_of(labels), len(ties.classes)
    rows, group = upload(ties.rows), upload(ties.group)
    held = strengths(labels, fitted.graph)[rows].nan_to_num_(0)
    first = to_host(majority(group, labels[rows][None], count, k, (1 + 64 * held).long())[0])
    first = np.where(ties.classes < 0, first, ties.classes)
    pairs = ties.group[ties.cannot]
    if np.equal(*first[pairs.T]).any():
        held *= labels[rows] == upload(first)[group]
        firmness = np.where(ties.classes < 0, to_host(sum_by_label(group, held, count)), np.inf)
        spokes = ties.rows[np.unique(ties.group, return_index=True)[1]]
        choices = np.column_stack([first, _nearest_clusters(labels, k, upload(spokes), fitted)])
        large = np.bincount(ties.group) >= max(_OWN_CLUSTER * len(labels) / k, 2)
        apart = np.column_stack(
            [first, np.where(large, k + large.cumsum() - 1, first), choices[:, 1:]]
        )
        first = _colors(apart, pairs, np.argsort(-firmness, kind="stable"), k + large.sum())
        if k + len(np.unique(first[first >= k])) > most:
            first = _colors(choices, pairs, _outwards(pairs, firmness), k)
    return renumbered(labels.index_copy(0, rows, upload(first)[group]), max(k, first.max() + 1))


def _nearest_clusters(labels: Tensor, k: int, rows: Tensor, fitted: Fitted) -> np.ndarray:
    vectors = fitted.vectors
    means = vectors.moments(labels[None], k).means[0]
    norms = means.square().sum(2, True).mT

    def nearest(points: Tensor, _: object) -> Tensor:
        scores = products(points, means, vectors.work).mul_(2).sub_(norms)
        return scores[0].topk(min(k, _CHOICES)).indices

    return to_host(vectors.map(rows[None], nearest, 16 * k))


def _outwards(pairs: np.ndarray, firmness: np.ndarray) -> np.ndarray:
    """Order the groups by their steps from the firmest of their component.

    Each then follows a partner, so two clusters suffice wherever they can.
    """
    graph, order = pair_graph(pairs, len(firmness)), np.argsort(-firmness, kind="stable")
    component = csgraph.connected_components(graph, directed=False)[1]
    starts = order[np.unique(component[order], return_index=True)[1]]
    starts = np.union1d(starts, np.flatnonzero(np.isinf(firmness))).astype(np.int32)
    steps = csgraph.dijkstra(graph, False, starts, unweighted=True, min_only=True)
    return order[np.argsort(steps[order], kind="stable")]


def _colors(choices: np.ndarray, pairs: np.ndarray, order: np.ndarray, k: int) -> np.ndarray:
    """Give each group the first of its `choices` that no partner before it in `order` has.

    After them come new clusters, from `k` on. They choose one by one: rounds in which many choose
    would be as many as a chain of links is long.
    """
    late, early = order[np.sort(order.argsort()[pairs], axis=1)].T[::-1]
    before = pair_graph(np.column_stack([late, early]), len(order))
    starts, partners, colors = (
        before.indptr.tolist(),
        before.indices.tolist(),
        choices[:, 0].tolist(),
    )
    for group in order[np.diff(before.indptr)[order] > 0].tolist():
        taken = {colors[each] for each in partners[starts[group] : starts[group + 1]]}
        if colors[group] in taken:
            offered = itertools.chain(choices[group].tolist(), itertools.count(int(k)))
            colors[group] = next(each for each in offered if each not in taken)
    return np.array(colors)
