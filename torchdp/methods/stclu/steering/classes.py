"""``known=``: the known classes take over the clusters of a level, and the rest are new classes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.components import count_of, renumbered
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.hierarchy import Basins
from torchdp.methods.stclu.state import Fitted
from torchdp.methods.stclu.steering.cells import Cells, spread


class Known(NamedTuple):
    """The distinct rows that have a class. Each class has some."""

    rows: Tensor  # (p,)
    classes: Tensor  # (p,)
    n_classes: int

    def pinned(self, labels: Tensor) -> Tensor:
        """Return the `labels` (c, m) with each of these rows in its class."""
        return labels.index_copy(1, self.rows, self.classes.expand(len(labels), -1))

    def weights(self, labels: Tensor) -> np.ndarray:
        """Return how many rows of `labels` (m,), in which classes have their ids, each stands for."""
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

    def claimed(
        self, labels: Tensor, bounds: tuple[int, int], basins: Basins, fitted: Fitted
    ) -> Tensor:
        """Turn the clusters `labels` (c, m) into these classes, and after them new ones.

        A class has the cluster that holds most of its rows, and any in which they are about as
        dense. Classes that have the same cluster share it out. Stray labels claim nothing.
        """
        config, upload, c, k = (
            fitted.state.config,
            fitted.work.upload,
            len(labels),
            count_of(labels),
        )
        cells, starts = self._cells(labels[:, self.rows], k), upload(np.arange(c)[:, None] * k)
        sizes = to_host(sum_by_label(labels, None, k)).ravel()
        of_class = cells.clusters // k * self.n_classes + cells.labels
        top = cells.largest(of_class, c * self.n_classes)[of_class]
        lead = cells.largest(cells.clusters, c * k)
        density = (np.bincount(cells.clusters, cells.counts, c * k) / sizes.clip(min=1))[
            cells.clusters
        ]
        # Strays are few beside both the cluster's main class and their own class's main cluster.
        beside = np.minimum(
            cells.counts[lead[cells.clusters]], config.claim_share * cells.counts[top]
        )
        claims = cells.counts >= config.claim_share * beside
        claims &= density >= config.claim_share * density[top]
        claims &= cells.counts >= np.minimum(cells.counts[top], config.claim_rows)
        claims |= top == np.arange(len(top))

        # The largest free clusters are new. If the bounds ask for more, the least labelled follow.
        free = (np.bincount(cells.clusters, claims, c * k) == 0) & (sizes > 0)
        share = np.bincount(cells.clusters, cells.counts, c * k) / sizes.clip(min=1)
        rank = np.where(free, -sizes, np.where(sizes > 0, share, np.inf)).reshape(c, k)
        rank = rank.argsort(1, kind="stable").argsort(1)
        wanted = free.reshape(c, k).sum(1).clip(*(max(each - self.n_classes, 0) for each in bounds))
        new = np.where(rank < wanted[:, None], self.n_classes + rank, -1).ravel()

        won = Cells(*(each[claims] for each in cells))
        keys = upload(won.clusters * self.n_classes + won.labels)

        def are_claims(clusters: Tensor, classes: Tensor) -> Tensor:
            asked = torch.add(classes, clusters, alpha=self.n_classes)
            return keys[torch.searchsorted(keys, asked).clamp_(max=len(keys) - 1)] == asked

        labels = labels + starts
        seeds = self.classes.where(are_claims(labels[:, self.rows], self.classes), -1)
        near = spread(self.rows, seeds, self.n_classes, basins, fitted)
        usual = upload(np.where(new >= 0, new, won.main_labels(c * k)))[labels]
        shared = are_claims(labels, near) & (usual < self.n_classes)
        return self.pinned(near.where(shared | (usual < 0), usual))

    def renamed(self, labels: Tensor, fresh: Tensor) -> Tensor:
        """Give the clusters `labels` (c, m) their classes' ids. A class with none is as in `fresh`."""
        c, k = len(labels), count_of(labels)
        cells = self._cells(labels[:, self.rows], k)
        cells = cells._replace(labels=cells.clusters // k * self.n_classes + cells.labels)
        partners = cells.partners(c * k, c * self.n_classes).reshape(c, k)
        ids = np.where(partners >= 0, partners % self.n_classes, self.n_classes + np.arange(k))
        lacks = np.zeros((c, max(count_of(fresh), self.n_classes)), bool)
        lacks[:, : self.n_classes] = ~np.isin(np.arange(c * self.n_classes), partners).reshape(
            c, -1
        )
        id_of, is_lacking = (torch.from_numpy(each).to(labels.device) for each in (ids, lacks))
        named = fresh.where(is_lacking[:, fresh], id_of.gather(1, labels))
        return renumbered(self.pinned(named), self.n_classes + k)

    def _cells(self, theirs: Tensor, k: int) -> Cells:
        """Count the classes in the clusters `theirs` (c, p), numbered through all labellings."""
        starts = torch.arange(0, len(theirs) * k, k, device=theirs.device)[:, None]
        return Cells.of(theirs + starts, self.classes, self.n_classes)
