"""The result of `stclu`, and the cheap decisions that can be made again from it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, as_tensor
from torchdp.core.options import check_integer, check_n_clusters, make_generator
from torchdp.core.result import Record, Result, deliver, moved
from torchdp.core.workspace import Workspace
from torchdp.graph.knn_graph import graph_workspace
from torchdp.graph.sums import leading
from torchdp.methods.stclu.config import DEFAULT
from torchdp.methods.stclu.context import Context
from torchdp.methods.stclu.labels import FitState, check_noise, decide
from torchdp.methods.stclu.membership import edge_shares, nearest_vote, outlier_scores
from torchdp.methods.stclu.ranks import RankFit
from torchdp.methods.stclu.scoring import Level
from torchdp.metrics import fitted_space, read_items
from torchdp.neighbors.find import find_neighbors
from torchdp.peaks.outward import OutwardTest
from torchdp.space.base import Space
from torchdp.space.duplicates import restricted


@dataclass(frozen=True, eq=False, kw_only=True)
class Memberships(Record):
    """Each row's closest clusters, the closest first.

    Attributes
    ----------
    clusters : (n, top) int64
        The first is the row's label; for noise, the label that it would have had.
        -1 where a row has edges to fewer clusters.
    weights : (n, top) float32
        The share of the row's edge weight that goes to each. Its own cluster counts for at least as
        much as any other. They sum to 1 if `top` leaves none out.
    """

    clusters: Array
    weights: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class STCluResult(Result):
    """The clusters of `stclu`, and the evidence for them.

    Attributes
    ----------
    center_indices : (n_clusters,) int64
        Each cluster's peak row, by falling gamma.
    centroids : (n_clusters, d) or None
        Each cluster's mean; under cosine, that of its unit rows. None where rows have no mean:
        precomputed distances, images and periodic coordinates.
    density, delta, gamma : (n,)
        The decision graph. Later copies of a row have delta 0.
    parent : (n,) int64
        The nearest denser row, or -1 for the densest. The lower index counts as denser.
    strengths : (n,) float32
        The share of each row's edge weight that stays in its cluster; 0 for noise.
    outlier_scores : (n,) float32
        From 0 to 1. A usual row has 0.5, and one whose neighbors are twice as far has 2/3.
    selection : str
        What chose the number of clusters: "outward", "graph" or "given".
    levels : tuple of Level
        The few best granularities, coarse to fine. Empty with ``selection="outward"``.
    test : OutwardTest
        The outward test on `gamma`, whether or not it decided.
    n_neighbors : int
        The K behind `density`.
    exact : bool
        Whether the neighbor search was exact; False for neighbors that were passed in.
    recall : float or None
        The share of true neighbors that the search found, on a sample. None if none ran.
    """

    center_indices: Array
    centroids: Array | None
    density: Array
    delta: Array
    gamma: Array
    parent: Array
    strengths: Array
    outlier_scores: Array
    selection: str
    levels: tuple[Level, ...]
    test: OutwardTest
    n_neighbors: int
    exact: bool
    recall: float | None
    # These are on the device of the public fields, or on the host if the graph outgrew the budget.
    _state: FitState
    _members: Tensor  # (m,) each distinct row's cluster, before any is called noise
    _reference_distances: Tensor  # (n_clusters,) see `reference_distances`

    _shown = ("selection",)

    @public_call
    def cut(self, k: int) -> STCluResult:
        """Return what `stclu` gives with ``n_clusters=k``, without a new neighbor search.

        After a fit with ``process_group``, all its ranks must make the call.
        """
        if isinstance(self._fit, RankFit):
            return self._fit.cut(k, Origin.of(self.labels))
        return self._cut(k, fitted_space(self._fit, "cut"))._for(Origin.of(self.labels))

    def _cut(self, k: int, space: Space) -> STCluResult:
        k = check_n_clusters(k, len(self._members), "k")
        work = graph_workspace(space.work, self._state.graph.indices.numel())
        state = moved(self._state, work.device)
        proxies = None if state.model is None else state.model.outlier_proxy
        distinct = restricted(space, state.peaks.first)
        context = Context(distinct, state.graph, state.peaks, proxies, work, DEFAULT)
        fields = decide(state, k, k, space, self._fit, context)
        return dataclasses.replace(self, **fields, selection="given")._kept_on(self._members.device)

    def _for(self, origin: Origin) -> STCluResult:
        """Give the public fields the caller's form. The private ones hold no other device."""
        stays = self._members.device == origin.device
        return deliver(self if stays else self._kept_on(torch.device("cpu")), origin)

    def _kept_on(self, device: torch.device) -> STCluResult:
        names = "_state", "_members", "_reference_distances"
        return dataclasses.replace(self, **{n: moved(getattr(self, n), device) for n in names})

    def to(self, device: str | torch.device) -> STCluResult:
        """Return this result with tensors on `device`, where later calls then compute."""
        result = super().to(device)
        work = Workspace(result.labels, memory_limit=self._fit.memory_limit)
        return result._kept_on(graph_workspace(work, self._state.graph.indices.numel()).device)

    @public_call
    def predict(self, new_x: Any, *, noise: bool | float | None = None) -> Array:
        """Label new rows by a vote of their nearest fitted rows. A fitted row keeps its label.

        With ``selection="outward"`` the nearest fitted row alone decides. After a fit with
        ``process_group``, all its ranks must make the call, each with new rows of its own or none.

        Parameters
        ----------
        noise : bool or float, optional
            As in `stclu`: whether rows far from everything get -1. By default, as in the fit.
        """
        if isinstance(self._fit, RankFit):
            return self._fit.predict(new_x, noise)
        new_rows = read_items(new_x, self._fit.metric, "new_x", allow_empty=True)
        labels = self._predict(fitted_space(self._fit, "predict"), new_rows, noise)
        return Origin.of(new_x).restore(labels)

    def _predict(self, fitted: Space, new_rows: Tensor, noise: bool | float | None) -> Tensor:
        state, peaks, voters = self._state, self._state.peaks, DEFAULT.predict_neighbors
        marks, space = (
            state.noise if noise is None else check_noise(noise),
            fitted.with_queries(new_rows),
        )
        if len(peaks.first) < space.n_cols:
            space = space.select(None, space.work.upload(peaks.first))
        needed = state.graph.indices.shape[1] if marks is True else self.n_neighbors
        k = min(space.n_cols, max(voters, needed) if marks else voters)
        exact = True if self.exact else None
        lists = find_neighbors(space, k, exact=exact, rng=make_generator(0)).lists
        work, voters = space.work.beside(self._members.device), 1 if state.model is None else voters
        was_noise = (as_tensor(self.labels) < 0).to(work.device)[peaks.first]
        if marks is True:
            rule = state.noise_rule(restricted(fitted, peaks.first), work)
            fences = rule.fences(self._members, self.n_clusters)
        answers = self._members.new_empty(space.n_rows)
        for rows in work.slices(space.n_rows, 16 * k + 12 * voters**2):
            distances, indices = (moved(each[rows], work.device) for each in lists)
            labels = nearest_vote(self._members[indices[:, :voters]], distances[:, :voters])
            own, same = indices[:, 0], distances[:, 0] == 0
            if state.cutoff is not None:
                marked = was_noise[own] | (distances[:, 0] >= state.cutoff)
            else:  # a fitted row keeps the fit's mark, unless the caller asks anew
                marked = was_noise[own] & same & (noise is None)
            if marks is True:
                far = rule.marks_new(distances, own, fences[labels])
            elif marks:
                usual = distances[:, : self.n_neighbors].mean(1)
                usual = torch.where(same, 1 / peaks.density[own], usual)
                far = outlier_scores(usual, self._reference_distances[labels]) > marks
            if marks:
                marked |= far & ~same if noise is None else far
            answers[rows] = labels.masked_fill_(marked, -1)
        return answers

    @public_call
    def memberships(self, top: int = 3) -> Memberships:
        """Return soft memberships: each row's `top` clusters, by its edges to their rows."""
        top = min(check_integer("top", top), self.n_clusters)
        work = Workspace(self._members, memory_limit=self._fit.memory_limit)
        work, inverse = work.beside(work.device), self._state.peaks.inverse
        clusters, shares = edge_shares(self._members, self.n_clusters, top, self._state.graph, work)
        soft = Memberships(clusters=clusters[inverse], weights=shares[inverse])
        return deliver(soft, Origin.of(self.labels))

    @public_call
    def exemplars(self, count: int = 5) -> Array:
        """Return each cluster's most typical rows, (n_clusters, count), padded with -1.

        A typical row is dense and has its edges within its cluster. Copies are listed once.
        """
        if isinstance(self._fit, RankFit):
            return Origin.of(self.labels).restore(self._fit.whole.exemplars(count))
        count, peaks = check_integer("count", count), self._state.peaks
        held = peaks.first[peaks.first < len(peaks.inverse)]
        if not torch.equal(peaks.inverse[held], torch.arange(len(peaks.first), device=held.device)):
            raise ValueError(
                "exemplars needs the rows of all ranks, but this result is one rank's share. "
                "Call it before without_data() or save()."
            )
        labels, strengths = (
            as_tensor(each).to(held.device)[peaks.first] for each in (self.labels, self.strengths)
        )
        k = self.n_clusters  # noise is one more group
        places = leading(labels % (k + 1), strengths * peaks.density, k + 1, count)[:k]
        return Origin.of(self.labels).restore(peaks.first[places].masked_fill_(places < 0, -1))

    def without_data(self) -> STCluResult:
        """Return this result without its reference to the fitted rows, or to a process group."""
        fit = self._fit.plain() if isinstance(self._fit, RankFit) else self._fit
        return dataclasses.replace(self, _fit=dataclasses.replace(fit, rows=None))
