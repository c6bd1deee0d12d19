"""The checks of ``sample_weight=``."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchdp.core.inputs import as_tensor


def read_weights(sample_weight: Any, n_rows: int) -> Tensor | None:
    """Return a float64 copy of the weights on the host, or None if there are none."""
    if sample_weight is None:
        return None
    weights = as_tensor(sample_weight, "sample_weight")
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {tuple(weights.shape)}, but x has {n_rows} rows. "
            f"Pass one weight for each row, of shape ({n_rows},)."
        )
    weights = weights.cpu().to(torch.float64, copy=True)
    for bad, what in ((~weights.isfinite(), "not finite"), (weights < 0, "negative")):
        if bad.any():
            row = int(bad.nonzero()[0])
            raise ValueError(
                f"sample_weight[{row}] is {float(weights[row]):g}, which is {what}. "
                "Pass finite weights of 0 or more; a row of weight 0 takes no part in the fit."
            )
    if not weights.any():
        raise ValueError("sample_weight is zero for every row. Give some row a positive weight.")
    return weights
