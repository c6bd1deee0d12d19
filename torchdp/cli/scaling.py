"""The warning that a table needs ``--standardize``."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchdp.cli.source import Source, note
from torchdp.core.inputs import as_tensor, to_host
from torchdp.metrics import BIT_METRICS

_DOMINANT_SHARE = 0.95  # of the variance; the other columns then hardly change who is near whom
_SAMPLE_ROWS = 2_000


def warn_of_scale(source: Source, metric: Any) -> None:
    """Warn if one column decides the distances."""
    if not isinstance(metric, str) or metric in ("precomputed", *BIT_METRICS):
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
