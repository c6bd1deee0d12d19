"""Hooks for configs/dlcc."""

from __future__ import annotations

import hashlib
import warnings
from typing import Any

import numpy as np

import torchdp

_similarities: dict[str, Any] = {}


def tuned(
    x: np.ndarray, device: str, random_state: int, exact: bool = True, **settings: Any
) -> Any:
    """Run `dlcc`. Runs in a row on one data set share its spatial similarity, the costly part."""
    if settings.get("depth") != "mahalanobis":
        key = f"{hashlib.sha256(x.tobytes()).hexdigest()} {exact}"
        if key not in _similarities:
            _similarities.clear()
            _similarities[key] = torchdp.depth_similarity(x, exact=exact, device=device)
        settings["similarity"] = _similarities[key]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some region")  # Blend's spirals, as the paper notes
        return torchdp.dlcc(x, device=device, random_state=random_state, **settings)


def truth(x: np.ndarray, y: np.ndarray, device: str) -> dict[str, Any]:
    """Return the true labels with their DC, on the similarity of the paper's Table III."""
    similarity = torchdp.depth_similarity(
        x, depth="mahalanobis", covariance="sample", device=device
    )
    return {"labels": y, "dc": torchdp.dc_score(similarity, y, device=device)}
