"""STClu's outward test: how many of the largest gammas are outliers of a power-law tail."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torchdp.core.inputs import Array
from torchdp.core.result import Record


@dataclass(frozen=True, eq=False, kw_only=True)
class OutwardTest(Record):
    """The evidence of the test (Wang and Song 2016, Proposition 1).

    Attributes
    ----------
    n_centers : int
        The largest k whose ratio exceeds its critical value; 1 if there is none.
    tail_index : float
        The estimate of lambda (Eq. 8); infinite if the gammas have no tail to measure.
    ratios, critical_values : (m,)
        Entry k - 1 holds the k-th largest gamma over the next, and the value r_k (Eq. 7) that it
        must exceed. m is a tenth of the rows.
    """

    n_centers: int
    tail_index: float
    ratios: Array
    critical_values: Array


def outward_test(gamma: np.ndarray, alpha: float) -> OutwardTest:
    """Test the largest of `gamma` from the m-th down to the first.

    The paper's pseudo-code stops above k = 2, though its results go down to 2. Zeros, which copies
    of a row give, have no logarithm and are left out.
    """
    ordered = np.sort(gamma[gamma > 0])[::-1].astype(np.float64)
    n = len(ordered)
    m, kappa = -(-n // 10), min(-(-19 * n // 20), n - 1)
    logs = np.log(ordered)
    spread = m * logs[m] - kappa * logs[kappa] + logs[m:kappa].sum() if kappa > m else 0.0
    if spread <= 1e-6 * n:
        empty = np.empty(0, np.float32)
        return OutwardTest(n_centers=1, tail_index=math.inf, ratios=empty, critical_values=empty)
    tail_index = (kappa - m + 1) / spread
    level = -math.expm1(math.log1p(-alpha) / m)
    log_ratios = logs[:m] - logs[1 : m + 1]
    log_critical = -math.log(level) / (tail_index * np.arange(1, m + 1))
    rejected = np.flatnonzero(log_ratios > log_critical)
    ratios, critical = np.exp(np.minimum([log_ratios, log_critical], 88)).astype(np.float32)
    return OutwardTest(
        n_centers=int(rejected[-1]) + 1 if len(rejected) else 1,
        tail_index=float(tail_index),
        ratios=ratios,
        critical_values=critical,
    )
