"""``--standardize``, and the warning that a table needs it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torchdp.cli.source import Source, note
from torchdp.core.inputs import as_rows, as_tensor, to_host

_DOMINANT_SHARE = 0.95  # of the variance; the other columns then hardly change who is near whom
_SAMPLE_ROWS = 2_000


class Scaler(NamedTuple):
    """Each column's mean and standard deviation at the fit."""

    mean: list[float]
    scale: list[float]

    @classmethod
    def fit(cls, x: Any) -> Scaler:
        values = to_host(as_rows(x))
        mean, scale = values.mean(0, np.float64), values.std(0, np.float64)
        rounding = np.finfo(values.dtype if values.dtype == np.float32 else float).eps * abs(mean)
        constant = values.max(0) <= values.min(0) + 2 * rounding
        return cls(mean.tolist(), np.where(constant, 1, scale).tolist())

    def transform(self, x: Any) -> np.ndarray:
        values = to_host(as_rows(x, allow_empty=True))
        if values.shape[1] != len(self.mean):
            raise ValueError(
                f"The input has {values.shape[1]} columns, but the model was fitted on "
                f"{len(self.mean)}. Pass the same features."
            )
        scaled = (values - np.array(self.mean)) / self.scale
        return scaled.astype(np.result_type(values, np.float32), copy=False)


def warn_of_scale(source: Source, metric: Any) -> None:
    """Warn if one column decides the distances."""
    if not isinstance(metric, str) or metric == "precomputed":
        return
    sample = to_host(as_tensor(source.x[:: len(source.x) // _SAMPLE_ROWS + 1])).astype(np.float64)
    variances, names = (sample / (abs(sample).max() or 1)).var(0), source.layout.features
    if len(variances) > 1 and variances.max() > _DOMINANT_SHARE * variances.sum():
        top = int(variances.argmax())
        note(
            f"warning: column {names[top] if len(names) == len(variances) else top!r} holds "
            f"{variances[top] / variances.sum():.1%} of the variance, so it decides the distances. "
            "If the columns differ in their units, pass --standardize."
        )
