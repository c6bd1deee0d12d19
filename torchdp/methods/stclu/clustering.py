"""What the core finds for each set of some rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchdp.methods.stclu.hierarchy import Hierarchy
from torchdp.methods.stclu.level_scores import Scored


class Clustering(NamedTuple):
    hierarchy: Hierarchy
    labels: Tensor  # (n,) the answer
    counts: np.ndarray  # (B,) its clusters
    score: np.ndarray  # (B,)
    clarity: np.ndarray  # (B,) see `Scores.clarity`
    scored: Scored | None  # the hierarchy's levels, if the choice needed their scores
    low_dimensional: bool  # then clusters may have any shape, and means say nothing about them
    by_edges: np.ndarray  # (B,) whether the hierarchy goes by the edges, since the means mislead
    by_outward_test: np.ndarray  # (B,) whether that test's clusters stand
