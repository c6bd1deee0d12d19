"""New rows for `predict`: their coordinates, and which of them equal a fitted row."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from torchdp.core.inputs import Array, as_tensor, to_host
from torchdp.core.result import Fit
from torchdp.core.workspace import Workspace
from torchdp.depth.centered import CenteredPoints
from torchdp.depth.ellipsoids import Ellipsoids
from torchdp.depth.similarity import Measure, measure_of
from torchdp.depth.spatial import Anchors
from torchdp.metrics import base_metric, read_items
from torchdp.space.duplicates import hash_rows


def read_queries(
    fit: Fit, model: Anchors | Ellipsoids | None, new_x: Any, labels: Array
) -> tuple[Measure, CenteredPoints, np.ndarray]:
    """Return the fitted depth, the new rows, and the label of each one's fitted copy or -2."""
    new_rows = as_tensor(read_items(new_x, fit.metric, "new_x", allow_empty=True), "new_x")
    rows = fit.checked_rows("predict")
    work = Workspace(rows, device=fit.device, memory_limit=fit.memory_limit)
    data = CenteredPoints.of(rows, work, base_metric(fit.metric))
    queries = data.with_queries(new_rows, "new_x")
    fitted_keys, query_keys = _keys(data), _keys(queries)
    order = np.argsort(fitted_keys)
    copies = order[np.searchsorted(fitted_keys[order], query_keys).clip(max=len(fitted_keys) - 1)]
    return (
        measure_of(data, model),
        queries,
        np.where(fitted_keys[copies] == query_keys, to_host(labels)[copies], -2),
    )


def _keys(data: CenteredPoints) -> np.ndarray:
    """Hash the rows in the fit's coordinates, which do not depend on their dtype."""
    keys = torch.empty(data.n, dtype=torch.int64, device=data.work.device)
    for part in data.work.slices(data.n, 3 * data.row_bytes):
        keys[part] = hash_rows(data.space.row_points.exact(part), data.work)
    return to_host(keys)
