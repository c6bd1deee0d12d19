"""The result of `stclu`, and the cheap decisions that can be made again from it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, to_host
from torchdp.core.options import check_integer, check_n_clusters, make_generator
from torchdp.core.result import Record, Result, deliver
from torchdp.methods.stclu.labels import Evidence, check_noise, decide
from torchdp.methods.stclu.membership import (
    leading,
    noise_threshold,
    outlier_scores,
    tie_shares,
    vote,
)
from torchdp.methods.stclu.ranks import RankFit
from torchdp.methods.stclu.scoring import Level
from torchdp.metrics import fitted_space, placed_space
from torchdp.neighbors.find import find_neighbors
from torchdp.peaks.outward import OutwardTest
from torchdp.space.base import Space

_VOTERS = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Memberships(Record):
    """Each row's closest clusters, the closest first.

    Attributes
    ----------
    clusters : (n, top) int64
        -1 where a row is tied to fewer clusters.
    weights : (n, top) float32
        The share of the row's ties that go to each. They sum to 1 if `top` leaves none out.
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
        The share of each row's ties that stay in its cluster; 0 for noise.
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
    _evidence: Evidence
    _members: Array  # (m,) each distinct row's cluster, before any is called noise
    _usual: Array  # (n_clusters,) see `usual_reach`

    _shown = ("selection",)

    @public_call
    def cut(self, k: int) -> STCluResult:
        """Return what `stclu` gives with ``n_clusters=k``, without a new neighbor search.

        After a fit with ``process_group``, all its ranks must make the call.
        """
        if isinstance(self._fit, RankFit):
            return self._fit.cut(k, Origin.of(self.labels))
        return deliver(self._cut(k, fitted_space(self._fit, "cut")), Origin.of(self.labels))

    def _cut(self, k: int, space: Space) -> STCluResult:
        k = check_n_clusters(k, len(self._members), "k")
        fields = decide(self._evidence, k, k, space, self._fit)
        return dataclasses.replace(self, **fields, selection="given")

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
        return Origin.of(new_x).restore(self._predict(placed_space(self._fit, new_x), noise))

    def _predict(self, space: Space, noise: bool | float | None) -> np.ndarray:
        evidence, peaks = self._evidence, self._evidence.peaks
        marks = evidence.noise if noise is None else check_noise(noise)
        if len(peaks.first) < space.n_cols:
            space = space.select(None, space.work.upload(peaks.first))
        k = min(space.n_cols, max(_VOTERS, self.n_neighbors) if marks else _VOTERS)
        exact = True if self.exact else None
        lists = find_neighbors(space, k, exact=exact, rng=make_generator(0)).lists
        distances, indices = to_host(lists.distances).astype(np.float64), to_host(lists.indices)
        voters = slice(0, 1 if evidence.landscape is None else _VOTERS)
        labels = vote(self._members[indices[:, voters]], distances[:, voters])
        own, same = indices[:, 0], distances[:, 0] == 0
        if noise is None or evidence.cutoff is not None:  # as the fit marked its rows
            marked = to_host(self.labels)[peaks.first[own]] < 0
            if evidence.cutoff is None:
                marked &= same
            else:
                marked |= distances[:, 0] >= evidence.cutoff
        else:
            marked = np.zeros(len(labels), bool)
        if marks:
            threshold = noise_threshold(marks, to_host(self.outlier_scores)[peaks.first])
            reach = distances[:, : self.n_neighbors].mean(1)
            reach[same] = 1 / peaks.density[own[same]]
            far = outlier_scores(reach, self._usual[labels]) > threshold
            marked |= far & ~same if noise is None else far
        return np.where(marked, -1, labels)

    @public_call
    def memberships(self, top: int = 3) -> Memberships:
        """Return soft memberships: each row's `top` clusters, by its ties to their rows."""
        top = min(check_integer("top", top), self.n_clusters)
        shares = tie_shares(self._members, self._evidence.graph)
        rows = np.repeat(np.arange(shares.shape[0]), np.diff(shares.indptr))
        places = leading(rows, shares.data, shares.shape[0], top)[self._evidence.peaks.inverse]
        soft = Memberships(
            clusters=np.where(places < 0, -1, shares.indices[places]).astype(np.int64),
            weights=np.where(places < 0, 0, shares.data[places]).astype(np.float32),
        )
        return deliver(soft, Origin.of(self.labels))

    @public_call
    def exemplars(self, count: int = 5) -> Array:
        """Return each cluster's most typical rows, (n_clusters, count), padded with -1.

        A typical row is dense and has its ties within its cluster. Copies are listed once.
        """
        if isinstance(self._fit, RankFit):
            return Origin.of(self.labels).restore(self._fit.whole.exemplars(count))
        count, peaks = check_integer("count", count), self._evidence.peaks
        held = peaks.first[peaks.first < len(peaks.inverse)]
        if not np.array_equal(peaks.inverse[held], np.arange(len(peaks.first))):
            raise ValueError(
                "exemplars needs the rows of all ranks, but this result is one rank's share. "
                "Call it before without_data() or save()."
            )
        labels = to_host(self.labels)[peaks.first]
        typical = to_host(self.strengths)[peaks.first] * peaks.density
        rows = np.flatnonzero(labels >= 0)
        places = leading(labels[rows], typical[rows], self.n_clusters, count)
        return Origin.of(self.labels).restore(np.where(places < 0, -1, peaks.first[rows[places]]))

    def without_data(self) -> STCluResult:
        """Return this result without its reference to the fitted rows, or to a process group."""
        fit = self._fit.plain() if isinstance(self._fit, RankFit) else self._fit
        return dataclasses.replace(self, _fit=dataclasses.replace(fit, rows=None))
