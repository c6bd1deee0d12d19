"""The result of `stclu`, and the cheap decisions that can be made again from it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdp.core.calls import public_call
from torchdp.core.inputs import Array, Origin, as_tensor
from torchdp.core.options import check_integer, check_n_clusters, make_generator
from torchdp.core.result import Record, Result, deliver, moved
from torchdp.core.workspace import Workspace
from torchdp.description.call import describe
from torchdp.graph.knn_graph import graph_workspace
from torchdp.graph.layout import graph_layout
from torchdp.methods.stclu import edit
from torchdp.methods.stclu import update as updating
from torchdp.methods.stclu.labels import check_noise, decide
from torchdp.methods.stclu.level_scores import Level
from torchdp.methods.stclu.membership import edge_shares
from torchdp.methods.stclu.predict import Classifier
from torchdp.methods.stclu.ranks import RankFit
from torchdp.methods.stclu.sample import covering_rows, typical_rows
from torchdp.methods.stclu.saved import from_sections, to_sections
from torchdp.methods.stclu.stability import Stability, stability
from torchdp.methods.stclu.state import FitState, Fitted
from torchdp.methods.stclu.tree import Tree, nested_levels
from torchdp.metrics import fitted_space, read_items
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
        Each cluster's peak row. A plain fit numbers its clusters by the falling gamma of these.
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
        What chose the number of clusters: "outward", "graph", or "given", as by `merge` too.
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

    _to_saved = staticmethod(to_sections)
    _from_saved = staticmethod(from_sections)

    def _repr_html_(self) -> str | None:
        """Show the table of `describe` in a notebook, or else ask for the plain ``repr``."""
        try:
            return describe(self)._repr_html_()
        except ValueError:  # one rank's share, or rows that were overwritten
            return None

    @public_call
    def cut(self, k: int | Level) -> STCluResult:
        """Return what `stclu` gives with ``n_clusters=k``, without a new neighbor search.

        `k` may be one of `levels`. Cuts do not nest, since each is refined on its own; see `tree`.
        After a fit with ``process_group``, all its ranks must make the call.
        """
        k = k.n_clusters if isinstance(k, Level) else k
        if isinstance(self._fit, RankFit):
            return self._fit.cut(k, Origin.of(self.labels))
        return self._cut(k, fitted_space(self._fit, "cut"))._for(Origin.of(self.labels))

    def _cut(self, k: int, space: Space) -> STCluResult:
        k = check_n_clusters(k, len(self._members), "k")
        fitted = self._fitted(space)
        fields = decide(fitted, k, k, space, self._fit)
        state = dataclasses.replace(fitted.state, votes_with=None, n_edited=len(self._members))
        cut = dataclasses.replace(self, **fields, selection="given", _state=state)
        return cut._with_weightless_rows(space)._kept_on(self._members.device)

    def _fitted(self, space: Space) -> Fitted:
        work = graph_workspace(space.work, self._state.graph.indices.numel())
        state = moved(self._state, work.device)
        return Fitted(state, restricted(space, state.peaks.first), work)

    @public_call
    def merge(self, clusters: Any) -> STCluResult:
        """Return a result in which these `clusters`, two or more ids, are one.

        They take the lowest of their ids, and the ids above a freed one move down.
        """
        return self._with_ids(edit.merged_ids(clusters, self.n_clusters), "merge")

    def _with_ids(self, ids: np.ndarray, purpose: str) -> STCluResult:
        space = self._own_space(purpose)
        return edit.with_ids(self, ids, self._fitted(space), space)._for(Origin.of(self.labels))

    @public_call
    def split(self, cluster: int, parts: int | None = None) -> STCluResult:
        """Return a result in which `cluster` is cut into `parts`, by default the best two or more.

        The largest part keeps the id, and the others are appended by falling size. No other row
        changes its label.
        """
        cluster = edit.check_id("cluster", cluster, self.n_clusters)
        parts = None if parts is None else check_integer("parts", parts, 2)
        space = self._own_space("split")
        edited = edit.split(self, cluster, parts, self._fitted(space), space)
        return edited._for(Origin.of(self.labels))

    @public_call
    def stability(self, runs: int = 20, *, random_state: int = 0) -> Stability:
        """Fit `runs` random halves of the rows, and return how well each cluster comes back.

        The runs choose their own number of clusters, unless this result's was given or edited.
        They take no known classes or links.
        """
        runs, rng = check_integer("runs", runs, 2), make_generator(random_state)
        fitted = self._fitted(self._own_space("stability"))
        labels, given = as_tensor(self.labels).to(fitted.work.device), self.selection == "given"
        found = stability(labels, self.n_clusters, given, runs, rng, fitted)
        return deliver(found, Origin.of(self.labels))

    @public_call
    def tree(self) -> Tree:
        """Return nested levels from a handful of clusters down to fine ones, `labels` among them.

        There are three or more levels, unless the rows are too few.
        """
        return self._tree(self._fitted(self._own_space("tree")), Origin.of(self.labels))

    def _tree(self, fitted: Fitted, origin: Origin) -> Tree:
        members, labels = (
            as_tensor(v).to(fitted.work.device) for v in (self._members, self.labels)
        )
        tree = nested_levels(members, labels < 0, [each.n_clusters for each in self.levels], fitted)
        parents = tuple(map(origin.restore, tree.parents))
        return Tree(labels=origin.restore(tree.labels), parents=parents, linkage=tree.linkage)

    @public_call
    def layout(self, *, random_state: int = 0) -> Array:
        """Return a map of the rows, (n, 2) float32, on which neighbors lie together.

        It is made from the result's graph, with the levels of `tree` as its start. As with UMAP,
        long distances on it mean little. Equal rows get the same point.
        """
        rng, fitted = make_generator(random_state), self._fitted(self._own_space("layout"))
        graph, peaks, work = fitted.state.graph, fitted.state.peaks, fitted.work
        levels = self._tree(fitted, Origin(work.device)).labels[:, peaks.first]
        points = graph_layout(graph.indices, graph.weights, levels, rng, work)
        return Origin.of(self.labels).restore(points[peaks.inverse])

    @public_call
    def update(self, new_x: Any) -> STCluResult:
        """Return a result over the fitted rows and then `new_x`, without fitting again.

        Earlier rows keep their labels. New rows that lie together and apart from the fitted ones
        form clusters with new ids, even if they come over many updates. The others join a cluster
        near them. The result has this one's form, and keeps a copy of `new_x`.
        """
        updating.check_metric(self._fit.metric)
        new_rows = read_items(new_x, self._fit.metric, "new_x", allow_empty=True)
        fitted = self._own_space("update")
        fitted.with_queries(new_rows)  # which checks them
        if not len(new_rows):
            return self
        names, device = ("labels", "outlier_scores", "center_indices"), self._members.device
        before = {name: as_tensor(getattr(self, name)).to(device) for name in names}
        fields = updating.updated_fields(self._classifier(fitted), before, self._fit, new_rows)
        return dataclasses.replace(self, **fields)._for(Origin.of(self.labels))

    def _for(self, origin: Origin) -> STCluResult:
        """Give the public fields the caller's form. The private ones hold no other device."""
        stays = self._members.device == origin.device
        return deliver(self if stays else self._kept_on(torch.device("cpu")), origin)

    def _kept_on(self, device: torch.device) -> STCluResult:
        names = "_state", "_members", "_reference_distances"
        return dataclasses.replace(self, **{n: moved(getattr(self, n), device) for n in names})

    @public_call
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
        noise, classifier = None if noise is None else check_noise(noise), self._classifier(fitted)
        return classifier.label(fitted.with_queries(new_rows), noise, as_tensor(self.labels))

    @public_call
    def score_outliers(self, new_x: Any) -> Array:
        """Return the `outlier_scores` of new rows, each against the cluster that it would join."""
        classifier, queries = self._with_queries(new_x, "score_outliers")
        lists = classifier.search(queries, classifier.width(False, True))
        return Origin.of(new_x).restore(classifier.predict(lists, False).outlier_scores)

    @public_call
    def memberships(self, top: int = 3, *, new_x: Any = None) -> Memberships:
        """Return soft memberships: each row's `top` clusters, by its edges to their rows.

        With `new_x`, return those of its rows, by the vote that `predict` takes.
        """
        top = min(check_integer("top", top), self.n_clusters)
        if new_x is not None:
            classifier, queries = self._with_queries(new_x, "memberships(new_x=...)")
            lists = classifier.search(queries, classifier.width(False, False))
            clusters, shares = classifier.memberships(lists, top)
            return deliver(Memberships(clusters=clusters, weights=shares), Origin.of(new_x))
        work = Workspace(self._members, memory_limit=self._fit.memory_limit)
        work, inverse = work.beside(work.device), self._state.peaks.inverse
        clusters, shares = edge_shares(self._members, self.n_clusters, top, self._state.graph, work)
        soft = Memberships(clusters=clusters[inverse], weights=shares[inverse])
        return deliver(soft, Origin.of(self.labels))

    def _own_space(self, purpose: str) -> Space:
        """Return the space of the fitted rows, for a call that runs in one process only."""
        if isinstance(self._fit, RankFit):
            raise ValueError(
                f"{purpose} does not work on a fit with process_group, in which each rank holds "
                "only its own rows. Fit in one process; across ranks, cut and predict work."
            )
        return fitted_space(self._fit, purpose)

    def _with_queries(self, new_x: Any, purpose: str) -> tuple[Classifier, Space]:
        new_rows = read_items(new_x, self._fit.metric, "new_x", allow_empty=True)
        fitted = self._own_space(purpose)
        return self._classifier(fitted), fitted.with_queries(new_rows)

    def _classifier(self, fitted: Space) -> Classifier:
        first = self._state.peaks.first
        return Classifier(
            fitted=fitted,
            state=self._state,
            members=self._members,
            is_noise=(as_tensor(self.labels) < 0).to(first.device)[first],
            reference_distances=self._reference_distances,
            n_neighbors=max(self.n_neighbors, 1),
            exact=self.exact,
        )

    def _with_weightless_rows(self, fitted: Space) -> STCluResult:
        """Label the rows of weight 0 as `predict` does. The labels must still be a tensor."""
        return edit.with_weightless_rows(self, fitted)

    @public_call
    def exemplars(self, count: int = 5) -> Array:
        """Return typical rows of each cluster, (n_clusters, count), padded with -1.

        They are the density peaks of its largest parts, so a cluster that joins two topics shows
        both. Rows on a border come later, and copies are listed once.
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
        rows = typical_rows(labels, self.n_clusters, strengths, peaks, count)
        return Origin.of(self.labels).restore(rows)

    @public_call
    def sample(self, count: int) -> Array:
        """Return the indices of `count` rows: even over the clusters, and spread within each.

        Noise is left out, and no two rows are copies or near-copies. A cluster that runs out leaves
        its turns to the others. The same call gives the same rows.
        """
        count, fitted = check_integer("count", count), self._fitted(self._own_space("sample"))
        labels = as_tensor(self.labels).to(fitted.work.device)[fitted.state.peaks.first]
        rows = covering_rows(labels, self.n_clusters, count, fitted.state, fitted.space)
        return Origin.of(self.labels).restore(rows)

    def without_data(self) -> STCluResult:
        """Return this result without its reference to the fitted rows, or to a process group."""
        fit = self._fit.plain() if isinstance(self._fit, RankFit) else self._fit
        return dataclasses.replace(self, _fit=dataclasses.replace(fit, rows=None))
