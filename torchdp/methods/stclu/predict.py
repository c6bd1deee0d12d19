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
from torchdp.space.base import Space
from torchdp.space.duplicates import restricted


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
        first = self.state.peaks.first
        if len(first) < queries.n_cols:
            queries = queries.select(None, queries.work.upload(first))
        k, exact = min(k, queries.n_cols), True if self.exact else None
        return find_neighbors(queries, k, exact=exact, rng=make_generator(0)).lists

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
            nearest = indices.gather(1, self._votes(distances, indices)[1])[:, 0]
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
            totals, winner = self._votes(distances, indices)
            labels = self.members[indices[:, : totals.shape[1]]]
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

    def _votes(self, distances: Tensor, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Return the votes for each neighbor's cluster, and the column (n, 1) of the winner.

        A vote counts by inverse squared distance. By the paper's rule the nearest row wins.
        """
        voters = self.state.config.predict_neighbors
        labels, distances = self.members[indices[:, :voters]], distances[:, :voters]
        nearest = distances[:, :1]
        weights = torch.where(distances > nearest, nearest / distances, 1).square_()
        totals = ((labels[:, :, None] == labels[:, None]) * weights[:, None]).sum(2)
        return totals, totals[:, : 1 if self.state.model is None else voters].argmax(1, True)
