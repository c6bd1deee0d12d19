"""One rank's share of a result of `stclu` with ``process_group=``."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchdp.core.inputs import Array, Origin
from torchdp.core.result import Fit
from torchdp.core.workspace import Workspace
from torchdp.distributed.collective import agree, confirm, join, own_span, read_own, whole_space
from torchdp.distributed.group import Group
from torchdp.space.base import Space

if TYPE_CHECKING:
    from torchdp.methods.stclu.result import STCluResult

_OF_EACH_ROW = ("labels", "density", "delta", "gamma", "parent", "strengths", "outlier_scores")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RankFit(Fit):
    """The fit of one rank's rows, with what the collective calls need. It is never saved."""

    whole: Any  # the result for the rows of all ranks: on the host, and without the rows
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
            whole = dataclasses.replace(self.whole, _fit=self.plain())
            return own_share(whole._cut(k, self._space("cut", group)), group)._for(origin)

    def predict(self, new_x: Any, noise: Any) -> Array:
        with join(self.process_group, self.rows, self.device) as group:
            agree(group, "predict", noise=noise)
            new_rows, _ = read_own(new_x, self.metric, group, "new_x", allow_empty=True)
            labels = self.whole._predict(self._space("predict", group), new_rows, noise)
            return Origin.of(new_x).restore(labels[own_span(new_rows, group)].clone())

    def _space(self, purpose: str, group: Group) -> Space:
        rows, _ = read_own(self.plain().checked_rows(purpose), self.metric, group)
        work = Workspace(rows, device=self.device, memory_limit=self.memory_limit)
        return whole_space(rows, self.metric, work, group)


def own_share(whole: STCluResult, group: Group) -> STCluResult:
    """Keep this rank's rows of each field of `whole` that has a value for each row."""
    fit, state = whole._fit, whole._state
    assert fit.rows is not None
    confirm(whole.labels, group)
    span, whole = own_span(fit.rows, group), whole._for(Origin(None))
    peaks = dataclasses.replace(state.peaks, inverse=state.peaks.inverse[span])
    return dataclasses.replace(
        whole,
        **{name: getattr(whole, name)[span].copy() for name in _OF_EACH_ROW},
        _state=dataclasses.replace(state, peaks=peaks),
        _fit=RankFit(**_fields(fit), whole=whole.without_data(), process_group=group.process_group),
    )


def _fields(fit: Fit) -> dict[str, Any]:
    return {field.name: getattr(fit, field.name) for field in dataclasses.fields(Fit)}
