"""The arguments of `stclu`, and their checks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torchdp.core.options import (
    check_choice,
    check_flag,
    check_integer,
    check_n_clusters,
    check_real,
)
from torchdp.methods.stclu.labels import check_noise


@dataclass(kw_only=True)
class Options:
    """What the caller passed; `stclu` describes each. Creating it checks all that needs no rows."""

    x: Any
    n_clusters: int | None
    min_clusters: int
    max_clusters: int | None
    n_neighbors: int | None
    alpha: float
    selection: str
    metric: Any
    exact: bool | None
    min_cluster_size: int
    noise: bool | float
    cutoff: float | None
    neighbors: Any
    random_state: int
    device: Any
    memory_limit: int | None
    progress: bool
    process_group: Any

    def __post_init__(self) -> None:
        check_choice("selection", self.selection, ("auto", "outward", "graph"))
        self.alpha = check_real("alpha", self.alpha, 0, 1)
        self.random_state = check_integer("random_state", self.random_state, 0)
        self.exact = None if self.exact is None else check_flag("exact", self.exact)
        self.noise = check_noise(self.noise)
        if self.cutoff is not None:
            self.cutoff = check_real("cutoff", self.cutoff)
            if self.selection != "outward":
                raise ValueError(
                    f"cutoff={self.cutoff:g} limits the paper's assignment, but selection="
                    f"{self.selection!r}. Pass selection='outward', or noise=True to mark outliers."
                )

    def check_against(self, n: int) -> None:
        """Check the options that `n` rows bound."""
        why = f"x has {n} rows"
        if self.n_neighbors is not None:
            self.n_neighbors = check_integer("n_neighbors", self.n_neighbors, 1, n - 1, why)
        self.min_cluster_size = check_integer("min_cluster_size", self.min_cluster_size, 1, n, why)
        self.cluster_bounds(n, n)

    def cluster_bounds(self, n: int, n_distinct: int) -> tuple[int, int]:
        """Return the least and the most clusters that the options allow."""
        low, high = check_n_clusters(self.min_clusters, n_distinct, "min_clusters"), n_distinct
        if self.max_clusters is not None:
            high = check_integer("max_clusters", self.max_clusters)
        if low > high:
            raise ValueError(f"min_clusters={low} is above max_clusters={high}. Lower the first.")
        if self.n_clusters is not None:
            k = check_n_clusters(self.n_clusters, n_distinct)
            if not low <= k <= high:
                raise ValueError(
                    f"n_clusters={k} is outside min_clusters={low} to max_clusters={high}. "
                    "Pass either the number or the bounds."
                )
            low = high = k
        why = f"{n} rows must fill {low} clusters"
        check_integer("min_cluster_size", self.min_cluster_size, 1, n // low, why)
        return low, min(high, n_distinct)
