"""One rank's share of a result of `stclu` with ``process_group=``."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchdp.core.inputs import Array, Origin, as_tensor
from torchdp.core.options import check_integer
from torchdp.core.result import Fit, Record, map_fields, moved
from torchdp.core.workspace import Workspace
from torchdp.distributed.collective import agree, confirm, join, own_span, read_own, whole_space
from torchdp.distributed.graph import ShardedGraph, sharded
from torchdp.distributed.group import Group
from torchdp.distributed.memberships import edges_to_clusters
from torchdp.graph.knn_graph import KnnGraph
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.sample import typicality
from torchdp.methods.stclu.state import FitState
from torchdp.peaks.decision import Peaks
from torchdp.space.base import Space

STCluResult: TypeAlias = Any  # its class is built on this file

_OF_EACH_LEVEL = ("labels", "strengths", "outlier_scores")
_OF_EACH_ROW = (*_OF_EACH_LEVEL, "density", "delta", "gamma", "parent")
_HOST = torch.device("cpu")


class Rankings(NamedTuple):
    """What every rank keeps of all rows, so that it answers `exemplars` alone."""

    typical: Tensor  # rows of x, cluster by cluster, the most typical first
    sizes: Tensor  # (n_clusters,) how many of those each has

    @classmethod
    def of(cls, whole: STCluResult) -> Rankings:
        peaks, k = whole._state.peaks, whole.n_clusters
        labels, strengths = (as_tensor(v)[peaks.first] for v in (whole.labels, whole.strengths))
        labels = labels.remainder_(k + 1).int()  # noise comes last
        order = typicality(labels, strengths, peaks).argsort(descending=True, stable=True).int()
        order = order[labels[order].argsort(stable=True)]
        return cls(peaks.first[order].int(), sum_by_label(labels.long(), None, k + 1)[:k])

    def exemplars(self, count: Any) -> Tensor:
        steps, sizes = torch.arange(check_integer("count", count)), self.sizes[:, None]
        positions = (sizes.cumsum(0) - sizes + steps).clamp_(max=len(self.typical) - 1)
        return self.typical[positions].long().masked_fill_(steps >= sizes, -1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RankFit(Fit):
    """The fit of one rank's rows, with what the collective calls need. It is never saved."""

    whole: Rankings
    part: Any  # the result, on the host, with a part of each private array: see `_in_parts`
    process_group: Any

    def checked_rows(self, purpose: str) -> Tensor:
        raise ValueError(
            f"{purpose} needs all the fitted rows, but after a fit with process_group each rank "
            "holds only its own. To save this rank's result, pass data=False."
        )

    def plain(self) -> Fit:
        """Return the fit of this rank's rows alone."""
        return Fit(**_fields(self))

    def cut(self, k: Any, origin: Origin) -> STCluResult:
        with join(self.process_group, self.rows, self.device) as group:
            agree(group, "cut", k=k)
            space = self._space("cut", group)
            cut = self._joined(group)._cut(k, space)
            return own_share(cut, group, _OF_EACH_LEVEL)._for(origin)

    def predict(self, new_x: Any, noise: Any) -> Array:
        with join(self.process_group, self.rows, self.device) as group:
            agree(group, "predict", noise=noise)
            new_rows, _ = read_own(new_x, self.metric, group, "new_x", allow_empty=True)
            space = self._space("predict", group)
            labels = self._joined(group)._predict(space, new_rows, noise)
            return Origin.of(new_x).restore(labels[own_span(new_rows, group)].clone())

    def _space(self, purpose: str, group: Group) -> Space:
        rows, _ = read_own(self.plain().checked_rows(purpose), self.metric, group)
        work = Workspace(rows, device=self.device, memory_limit=self.memory_limit)
        return whole_space(rows, self.metric, work, group)

    def _joined(self, group: Group) -> STCluResult:
        """Undo `_in_parts`, for the length of one call."""
        whole = _each_array(self.part, lambda own: group.gather_all(own)[0])
        return dataclasses.replace(_on(whole, group), _fit=self.plain())


def own_share(
    whole: STCluResult, group: Group, names: tuple[str, ...] = _OF_EACH_ROW
) -> STCluResult:
    """Keep this rank's rows of the fields `names` of `whole`, and its part of the private state."""
    fit = whole._fit
    assert fit.rows is not None
    confirm(whole.labels, group)
    span = own_span(fit.rows, group)
    work = Workspace(whole._members, memory_limit=fit.memory_limit)
    state, members = _for_memberships(_on(whole, group), span, work.beside(work.device))
    whole = _on(whole, group)._for(Origin(None))
    own = dataclasses.replace(whole, **{name: getattr(whole, name)[span].copy() for name in names})
    part = _in_parts(dataclasses.replace(own, labels=torch.from_numpy(whole.labels)), group)
    kept = RankFit(
        **_fields(fit), whole=Rankings.of(whole), part=part, process_group=group.process_group
    )
    return dataclasses.replace(own, _state=state, _members=members, _fit=kept)


def _on(whole: STCluResult, group: Group) -> STCluResult:
    """Return `whole` with this rank's part of the graph, and nothing that was cached on it."""
    state = dataclasses.replace(whole._state, graph=sharded(whole._state.graph, group))
    return dataclasses.replace(whole, _state=state)


def _in_parts(whole: STCluResult, group: Group) -> STCluResult:
    """Keep one run of each array that all ranks hold alike. The graph is in parts already."""

    def part(values: Tensor) -> Tensor:
        return values.tensor_split(group.size)[group.rank].clone()

    return _each_array(whole.without_data(), part)


def _each_array(result: STCluResult, change: Callable[[Tensor], Tensor]) -> STCluResult:
    """Change the labels, and each private tensor with values for rows or basins."""

    def visit(_: str, value: Any) -> Any:
        if isinstance(value, Record) and not isinstance(value, KnnGraph):
            return map_fields(value, visit)
        return change(value) if isinstance(value, Tensor) else value

    names = "labels", "_members", "_state"
    return dataclasses.replace(result, **{n: visit(n, getattr(result, n)) for n in names})


def _for_memberships(whole: STCluResult, span: slice, work: Workspace) -> tuple[FitState, Tensor]:
    """Return a small state, and its members, from which the rows `span` get their `memberships`.

    Its graph has these rows, and then a node for each row and cluster that edges join. That node is
    in the cluster, and has one edge, to the row, with their summed weight.
    """
    state, members = whole._state, whole._members
    rows, inverse = state.peaks.inverse[span].unique(return_inverse=True)
    assert isinstance(state.graph, ShardedGraph)
    lines, clusters, weights = edges_to_clusters(state.graph, members, whole.n_clusters, rows, work)
    loops = torch.arange(len(rows), device=rows.device)
    graph = KnnGraph(
        indices=torch.cat([loops, lines]).int()[:, None],
        weights=torch.cat([torch.zeros_like(loops), weights])[:, None],
    )
    none = {field.name: torch.empty(0) for field in dataclasses.fields(Peaks)}
    # That a distinct row first appears beyond the rows in `inverse` marks a rank's share.
    peaks = Peaks(**none | {"first": torch.tensor([len(inverse)]), "inverse": inverse})
    state = dataclasses.replace(state, peaks=peaks, graph=graph, model=None, graph_leaders=None)
    return moved(state, _HOST), torch.cat([members[rows], clusters]).cpu()


def _fields(fit: Fit) -> dict[str, Any]:
    return {field.name: getattr(fit, field.name) for field in dataclasses.fields(Fit)}
