"""Rows that took no part in a fit: their labels, outlier scores and soft memberships."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdp.core.options import make_generator
from torchdp.core.result import moved
from torchdp.core.workspace import Workspace
from torchdp.methods.stclu.membership import edge_shares, outlier_scores
from torchdp.methods.stclu.state import FitState, Fitted
from torchdp.neighbors.find import find_neighbors
from torchdp.neighbors.lists import Lists
from torchdp.space.base import Space, true_indices
from torchdp.space.duplicates import restricted
from torchdp.space.vectors import Vectors


class Prediction(NamedTuple):
    """One entry for each new row."""

    labels: Tensor  # -1 for noise
    nearest: Tensor  # the nearest distinct fitted row among those of the cluster that won the vote
    outlier_scores: Tensor


@dataclass(frozen=True)
class Classifier:
    """A vote of the nearest fitted rows. A row that equals a fitted one shares its answers."""

    fitted: Space
    state: FitState
    members: Tensor  # (m,) each distinct row's cluster, before any is called noise
    is_noise: Tensor  # (m,)
    reference_distances: Tensor  # (n_clusters,)
    n_neighbors: int
    exact: bool

    @cached_property
    def work(self) -> Workspace:
        return self.fitted.work.beside(self.members.device)

    def search(self, queries: Space, k: int) -> Lists:
        """Return up to `k` nearest distinct rows of the `queries`, whose columns are all fitted."""
        return self._search_among(queries, self.state.peaks.first, k)

    def _search_among(self, queries: Space, rows: Tensor, k: int) -> Lists:
        if len(rows) < queries.n_cols:
            queries = queries.select(None, queries.work.upload(rows))
        k, exact = min(k, queries.n_cols), True if self.exact else None
        lists = find_neighbors(queries, k, exact=exact, rng=make_generator(0)).lists
        # Under cosine a row of zeros is as far from its equals as from any other row.
        if isinstance(queries, Vectors) and isinstance(self.fitted, Vectors) and queries.n_rows:
            new, old = queries.blank_rows(), self.fitted.blank_rows()
            if new is not None and old is not None:
                found, at = old.to(rows.device)[rows].to(lists.indices.device).max(0)
                same = new.to(found.device) * found > 0
                lists.distances[:, 0].masked_fill_(same, 0)
                lists.indices[:, 0] = at.where(same, lists.indices[:, 0])
        return lists

    def label(self, queries: Space, noise: bool | float | None, kept: Tensor) -> Tensor:
        """Return the labels of the `queries`, given those that all fitted rows have `kept`.

        The label of a row of weight 0 came from a vote, but outlasts updates and edits.
        """
        lists, weights = self.search(queries, self.width(noise, False)), self.state.weights
        labels = self.predict(lists, noise).labels
        if weights is None or not len(rows := true_indices(weights.values == 0)):
            return labels
        found = self._search_among(queries, rows, 1)
        distances, at, nearest = (moved(v[:, 0], rows.device) for v in (*found, lists.distances))
        own = kept.to(rows.device)[rows[at]]
        if noise is not None:  # what is noise is asked anew
            own = self.members[self.state.peaks.inverse[rows[at]]].masked_fill_(labels < 0, -1)
        return own.where((distances == 0) & (nearest > 0), labels)

    def width(self, noise: bool | float | None, scored: bool) -> int:
        """Return how many neighbors `predict` reads; more if the outlier scores are wanted."""
        noise = self.state.noise if noise is None else noise
        for_rule = self.state.graph.indices.shape[1] if noise is True else 0
        for_scores = self.n_neighbors if scored or isinstance(noise, float) else 0
        return max(self.state.config.predict_neighbors, for_rule, for_scores)

    def predict(self, lists: Lists, noise: bool | float | None = None) -> Prediction:
        """Label the rows with these `lists`. `noise` is by default that of the fit."""
        state, peaks, work = self.state, self.state.peaks, self.work
        marks, (n, k) = state.noise if noise is None else noise, lists.indices.shape
        if marks is True:
            rule = Fitted(state, restricted(self.fitted, peaks.first), work).noise_rule()
            fences = rule.fences(self.members, len(self.reference_distances))
        found = Prediction(
            self.members.new_empty(n), self.members.new_empty(n), peaks.weights.new_empty(n)
        )
        for rows in work.slices(n, 16 * k + 12 * self.state.config.predict_neighbors**2):
            distances, indices = (moved(each[rows], work.device) for each in lists)
            voters = self._voters(distances, indices)
            nearest = voters.gather(1, self._votes(distances, voters)[1])[:, 0]
            labels, own, same = self.members[nearest], indices[:, 0], distances[:, 0] == 0
            mean = distances[:, : self.n_neighbors].mean(1)
            mean = torch.where(same, 1 / peaks.density[own], mean)
            scores = outlier_scores(mean, self.reference_distances[labels])
            if state.cutoff is not None:
                marked = self.is_noise[own] | (distances[:, 0] >= state.cutoff)
            else:  # a fitted row keeps the fit's mark, unless the caller asks anew
                marked = self.is_noise[own] & same & (noise is None)
            if marks:
                far = rule.marks_new(distances, own, fences[labels]) if marks is True else None
                far = scores > marks if far is None else far
                marked |= far & ~same if noise is None else far
            for field, values in zip(found, (labels.masked_fill_(marked, -1), nearest, scores)):
                field[rows] = values
        return found

    def memberships(self, lists: Lists, top: int) -> tuple[Tensor, Tensor]:
        """Return each row's `top` clusters, padded with -1, and their shares of its vote."""
        work, n, k = self.work, len(lists.indices), len(self.reference_distances)
        clusters = self.members.new_full((n, top), -1)
        shares = torch.zeros_like(clusters, dtype=torch.float32)
        for rows in work.slices(n, 24 * self.state.config.predict_neighbors**2):
            distances, indices = (moved(each[rows], work.device) for each in lists)
            voters = self._voters(distances, indices)
            (totals, winner), labels = self._votes(distances, voters), self.members[voters]
            totals.masked_fill_((labels[:, :, None] == labels[:, None]).tril_(-1).any(2), 0)
            totals.scatter_(1, winner, totals.amax(1, keepdim=True))
            totals, order = totals.div_(totals.sum(1, True)).sort(descending=True, stable=True)
            voted = labels.gather(1, order).masked_fill_(totals == 0, -1)[:, :top]
            clusters[rows, : voted.shape[1]], shares[rows, : voted.shape[1]] = (
                voted,
                totals[:, :top],
            )
        same = (lists.distances[:, :1] == 0).to(work.device)
        if not same.any():
            return clusters, shares
        own = lists.indices[:, 0].to(work.device)
        fitted = edge_shares(self.members, k, top, self.state.graph, work)
        return fitted[0][own].where(same, clusters), fitted[1][own].where(same, shares)

    def _voters(self, distances: Tensor, indices: Tensor) -> Tensor:
        """Return the rows whose clusters get the votes of the nearest in these lists."""
        count, others = self.state.config.predict_neighbors, self.state.votes_with
        near = indices[:, :count]
        return near if others is None else others[near].where(distances[:, :count] > 0, near)

    def _votes(self, distances: Tensor, voters: Tensor) -> tuple[Tensor, Tensor]:
        """Return the votes for each neighbor's cluster, and the column (n, 1) of the winner.

        A vote counts by inverse squared distance. By the paper's rule the nearest row wins.
        """
        labels, distances = self.members[voters], distances[:, : voters.shape[1]]
        nearest = distances[:, :1]
        weights = torch.where(distances > nearest, nearest / distances, 1).square_()
        totals = ((labels[:, :, None] == labels[:, None]) * weights[:, None]).sum(2)
        return totals, totals[:, : 1 if self.state.model is None else None].argmax(1, True)
