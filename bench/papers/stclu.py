"""Measures for the experiments of Wang and Song (2016)."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

import torchdp
from torchdp import scores


def sweep(
    x: np.ndarray, y: np.ndarray, device: str, most: int, step: int = 1, metric: str = "euclidean"
) -> dict[str, Any]:
    """Section 4.3: the values of K up to `most` at which the test finds the true number."""
    tried = range(max(2, step), most + 1, step)
    fits = {
        count: torchdp.stclu(
            x, selection="outward", n_neighbors=count, metric=metric, device=device
        )
        for count in tried
    }
    spans = []
    for right, group in itertools.groupby(tried, lambda c: fits[c].n_clusters == len(set(y))):
        counts = list(group)
        if right:
            spans.append(f"{counts[0]}-{counts[-1]}" if len(counts) > 1 else str(counts[0]))
    return {
        "default K": int(np.ceil(np.sqrt(len(x)))),
        "K tried": f"{tried[0]}-{tried[-1]}" + (f" by {step}" if step > 1 else ""),
        "K with the true k": ", ".join(spans) or "none",
        "best nmi": max(scores.nmi(y, fit.labels) for fit in fits.values()),
    }


def ari_given_k(x: np.ndarray, y: np.ndarray, result: Any) -> float:
    """The ARI with the true number of centers: whether the test or the decision graph fails."""
    return scores.ari(y, result.cut(len(set(y))).labels)
