"""From the caller's ``metric=`` to the space that computes it."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchdp.inputs import as_rows
from torchdp.options import check_choice
from torchdp.result import Fit
from torchdp.space.base import Space
from torchdp.space.precomputed import Precomputed
from torchdp.space.vectors import Vectors
from torchdp.space.workspace import Workspace

VECTOR_METRICS = ("euclidean", "cosine")
_NAMES = (*VECTOR_METRICS, "precomputed")


def read_items(x: Any, metric: Any, name: str = "x", *, allow_empty: bool = False) -> Tensor:
    """Check `metric`, and return `x` as the checked tensor of the items that it compares."""
    check_choice("metric", metric, _NAMES)
    return as_rows(x, name, allow_empty=allow_empty)


def make_space(rows: Tensor, metric: Any, work: Workspace) -> Space:
    """Return the space of `rows`, which come from `read_items`."""
    if metric == "precomputed":
        return Precomputed.checked(rows, work)
    return Vectors.of(rows, work, cosine=metric == "cosine")


def fitted_space(fit: Fit, purpose: str) -> Space:
    """Rebuild the space of an earlier call, for `purpose` (``"predict"``, ``"cut"``)."""
    rows = fit.checked_rows(purpose)
    work = Workspace(rows, device=fit.device, memory_limit=fit.memory_limit)
    return make_space(rows, fit.metric, work)


def placed_space(fit: Fit, new_x: Any) -> Space:
    """Return the space from the rows of `new_x`, of which there may be none, to the fitted rows."""
    new_rows = read_items(new_x, fit.metric, "new_x", allow_empty=True)
    return fitted_space(fit, "predict").place(new_rows)
