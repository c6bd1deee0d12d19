"""``known=``: the known classes take over the clusters of a level, and the rest are new classes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.components import count_of, renumbered
from torchdp.graph.sums import sum_by_label
from torchdp.graph.votes import keep_clusters
from torchdp.methods.stclu.hierarchy import Basins
from torchdp.methods.stclu.refine import refine_by_weights
from torchdp.methods.stclu.state import Fitted
from torchdp.methods.stclu.steering.cells import Cells, spread
from torchdp.space.base import Index
from torchdp.space.means import nearest_means


class Known(NamedTuple):
    """The distinct rows that have a class. Each class has some."""

    rows: Tensor  # (p,)
    classes: Tensor  # (p,)
    n_classes: int

    def pinned(self, labels: Tensor) -> Tensor:
        """Return the `labels` (c, m) with each of these rows in its class."""
        return labels.index_copy(1, self.rows, self.classes.expand(len(labels), -1))

    def weights(self, labels: Tensor) -> np.ndarray:
        """Return how many rows of `labels` (m,) a labelled row of each class stands for."""
        sizes, seen = (
            sum_by_label(each, None, count_of(labels)) for each in (labels, self.classes)
        )
        return to_host(sizes[: self.n_classes] / seen[: self.n_classes]).astype(np.float64)

    def agreement(self, theirs: Tensor, k: int, weights: np.ndarray) -> np.ndarray:
        """Return the F score (c,) over pairs of these rows, for their clusters `theirs` (c, p).

        With the classes' `weights` it stands for all their rows, however evenly they were labelled.
        """
        c, cells = len(theirs), self._cells(theirs, k)
        mass, of_cell = cells.counts * weights[cells.labels], cells.clusters // k
        alone = (mass * weights[cells.labels]).sum() / c  # the pairs of a row with itself
        clustered = np.square(np.bincount(cells.clusters, mass, c * k)).reshape(c, k).sum(1) - alone
        alike = np.square(np.bincount(cells.labels, mass) / c).sum() - alone
        return (2 * (np.bincount(of_cell, mass**2, c) - alone) + 1) / (clustered + alike + 1)

    def unevenness(self, labels: Tensor) -> np.ndarray:
        """Return the factor (c,) between the sizes of new and known classes in `labels` (c, m).

        Each size is the one that a row can expect. Without new classes the factor is 1.
        """
        sizes = to_host(sum_by_label(labels, None, count_of(labels))).astype(np.float64)
        known, new = (
            np.square(each).sum(1) / each.sum(1).clip(min=1)
            for each in np.split(sizes, [self.n_classes], axis=1)
        )
        return np.where(new > 0, np.maximum(new, known) / np.minimum(new, known).clip(min=1), 1)

    def claimed(
        self, labels: Tensor, bounds: tuple[int, int], basins: Basins, fitted: Fitted
    ) -> Tensor:
        """Turn the clusters `labels` (c, m) into these classes, and after them new ones.

        Classes that claim the same cluster share it out.
        """
        upload, c, k, count = fitted.work.upload, len(labels), count_of(labels), self.n_classes
        cells, starts = self._cells(labels[:, self.rows], k), upload(np.arange(c)[:, None] * k)
        sizes = to_host(sum_by_label(labels, None, k)).ravel()
        share = np.bincount(cells.clusters, cells.counts, c * k) / sizes.clip(min=1)

        def unclaimed(claims: np.ndarray) -> np.ndarray:
            return ((np.bincount(cells.clusters, claims, c * k) == 0) & (sizes > 0)).reshape(c, k)

        claims = self._claims(cells, share, k, fitted)
        # A class on a cluster's fringe is not that cluster, if there is room for a small one more.
        if _means_tell(fitted) and fitted.state.min_cluster_size == 1:
            inner = claims & ~self._on_fringe(labels, k, cells, fitted)
            has_room = count + unclaimed(inner).sum(1) <= bounds[1]
            claims = np.where(has_room[cells.clusters // k], inner, claims)

        # The largest free clusters are new. If the bounds ask for more, the least labelled follow.
        free = unclaimed(claims)
        rank = np.where(free.ravel(), -sizes, np.where(sizes > 0, share, np.inf)).reshape(c, k)
        rank = rank.argsort(1, kind="stable").argsort(1)
        wanted = free.sum(1).clip(*(max(each - count, 0) for each in bounds))
        new = np.where(rank < wanted[:, None], count + rank, -1).ravel()

        won = Cells(*(each[claims] for each in cells))
        keys = upload(np.r_[won.clusters * count + won.labels, c * k * count])

        def are_claims(clusters: Tensor, classes: Tensor) -> Tensor:
            asked = torch.add(classes, clusters, alpha=count)
            return (keys[torch.searchsorted(keys, asked)] == asked) & (classes >= 0)

        labels = labels + starts
        seeds = self.classes.where(are_claims(labels[:, self.rows], self.classes), -1)
        near = spread(self.rows, seeds, count, basins, fitted)
        usual = upload(np.where(new >= 0, new, won.main_labels(c * k)))[labels]
        shared = are_claims(labels, near) & (usual < count)
        return self.pinned(near.where(shared | (usual < 0), usual))

    def refined(self, labels: Tensor, fitted: Fitted) -> Tensor:
        """Move the other rows of the `claimed` `labels` (c, m): once by means, and then by votes.

        More rounds of k-means, or all voters, would forget what the labelled rows have shown.
        """
        k, graph, config = count_of(labels), fitted.graph, fitted.state.config
        assert fitted.state.model is not None

        def held(moved: Tensor) -> Tensor:
            return keep_clusters(labels, self.pinned(moved), k, graph.sets)

        if fitted.state.model.low_dimensional:
            return held(refine_by_weights(labels, k, graph, config))
        if _means_tell(fitted) and k <= config.dense_groups:
            labels = held(graph.granted(labels, self._nearest(labels, k, fitted)))
        voters = graph.sets.sizes // (to_host(labels.amax(1)).min() + 1)
        voters = voters.clip(2, config.known_voters)
        return held(graph.equal_votes(labels, k, config.known_rounds, voters, keep=False))

    def renamed(self, labels: Tensor, fresh: Tensor) -> Tensor:
        """Give the clusters `labels` (c, m) their classes' ids. One with none is as in `fresh`."""
        c, k, count = len(labels), count_of(labels), self.n_classes
        cells = self._cells(labels[:, self.rows], k)
        cells = cells._replace(labels=cells.clusters // k * count + cells.labels)
        partners = cells.partners(c * k, c * count).reshape(c, k)
        ids = np.where(partners >= 0, partners % count, count + np.arange(k))
        lacks = np.zeros((c, max(count_of(fresh), count)), bool)
        lacks[:, :count] = ~np.isin(np.arange(c * count), partners).reshape(c, -1)
        id_of, is_lacking = (torch.from_numpy(each).to(labels.device) for each in (ids, lacks))
        named = fresh.where(is_lacking[:, fresh], id_of.gather(1, labels))
        return renumbered(self.pinned(named), count + k)

    def _cells(self, theirs: Tensor, k: int) -> Cells:
        """Count the classes in the clusters `theirs` (c, p), numbered through all labellings."""
        starts = torch.arange(0, len(theirs) * k, k, device=theirs.device)[:, None]
        return Cells.of(theirs + starts, self.classes, self.n_classes)

    def _claims(self, cells: Cells, share: np.ndarray, k: int, fitted: Fitted) -> np.ndarray:
        """Mark each class's largest cell, and those in whose cluster labels are about as dense.

        `share` is that of each cluster's rows that have a class. Stray labels claim nothing: they
        are few beside both the cluster's main class and their own class's main cluster.
        """
        config, counts = fitted.state.config, cells.counts
        of_class = cells.clusters // k * self.n_classes + cells.labels
        top = cells.largest(of_class, len(share) // k * self.n_classes)[of_class]
        lead, density = cells.largest(cells.clusters, len(share)), share[cells.clusters]
        beside = np.minimum(counts[lead[cells.clusters]], config.claim_share * counts[top])
        claims = counts >= config.claim_share * beside
        claims &= density >= config.claim_share * density[top]
        claims &= counts >= np.minimum(counts[top], config.claim_rows)
        return claims | (top == np.arange(len(top)))

    def _on_fringe(self, labels: Tensor, k: int, cells: Cells, fitted: Fitted) -> np.ndarray:
        """Mark the `cells` whose rows lie further from their cluster's mean than its others do."""
        vectors, config, (c, m) = fitted.vectors, fitted.state.config, labels.shape
        own, means = vectors.work.upload(labels), vectors.moments(labels, k).means[:, 0]
        each, rows = (torch.arange(count, device=own.device) for count in (c, m))

        def squares(points: Tensor, at: Index) -> Tensor:
            return means[each[:, None], own[:, at]].sub_(points).square_().sum(2).T

        far = vectors.map(rows[None], squares, 8 * c * vectors.d).T.to(labels.device)
        sizes = sum_by_label(labels, None, k).clamp_(min=1)
        far = far - (sum_by_label(labels, far, k) / sizes).gather(1, labels)
        deviations = (sum_by_label(labels, far.square(), k) / sizes).sqrt_().clamp_(min=1e-30)
        beyond = to_host((far / deviations.gather(1, labels))[:, self.rows]).ravel()
        theirs = to_host(labels[:, self.rows]) + np.arange(c)[:, None] * k
        keys = (theirs * self.n_classes + to_host(self.classes)).ravel()
        of_cell = np.searchsorted(cells.clusters * self.n_classes + cells.labels, keys)
        limit = config.fringe + config.fringe_errors / np.sqrt(cells.counts)
        return np.bincount(of_cell, beyond) / cells.counts > limit

    def _nearest(self, labels: Tensor, k: int, fitted: Fitted) -> Tensor:
        """Return each row's nearest mean. A class's leans on its labelled rows, if many."""
        seen = self.pinned(torch.full_like(labels[:1], k))
        found = fitted.vectors.moments(torch.cat([labels, seen]), k + 1)
        means, sizes = found.means[:, 0, :k], found.sizes[:, 0, :k]
        trust = sizes[-1:, :, None] / (sizes[-1:, :, None] + fitted.state.config.trusted_rows)
        means = means[:-1].lerp(means[-1:], trust)
        offsets = means.square().sum(2).masked_fill_(sizes[:-1] == 0, torch.inf)
        return nearest_means(fitted.vectors.space, means, offsets).to(labels.device)


def _means_tell(fitted: Fitted) -> bool:
    """Whether the fit found that its clusters lie around their means."""
    model = fitted.state.model
    return model is not None and not (model.low_dimensional or model.by_edges)
