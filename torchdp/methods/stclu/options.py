"""The arguments of `stclu`, and their checks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torchdp.core.inputs import to_host
from torchdp.core.options import (
    check_choice,
    check_flag,
    check_integer,
    check_n_clusters,
    check_real,
)
from torchdp.core.weights import read_weights
from torchdp.methods.stclu.labels import check_noise
from torchdp.methods.stclu.steering.hints import NAMES, Hints
from torchdp.methods.stclu.weights import SampleWeights


@dataclass(kw_only=True)
class Options:
    """What the caller passed; `stclu` describes each. Creating it checks all that needs no rows."""

    x: Any
    sample_weight: Any
    init: Any
    known: Any
    must_link: Any
    cannot_link: Any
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
        if self.sample_weight is not None and self.process_group is not None:
            raise ValueError(
                "sample_weight does not work with process_group. Repeat the rows instead, or run "
                "in one process."
            )
        for name in (name for name in NAMES if getattr(self, name) is not None):
            if self.process_group is not None:
                raise ValueError(
                    f"{name} does not work with process_group. Gather the rows and run in one "
                    "process, as torchdp.nn.Prototypes does."
                )
            if self.selection == "outward":
                raise ValueError(
                    f"{name} steers the graph's clusters, but selection='outward' is the paper's "
                    "rule alone. Leave selection out."
                )
        if self.cutoff is not None:
            self.cutoff = check_real("cutoff", self.cutoff)
            if self.selection != "outward":
                raise ValueError(
                    f"cutoff={self.cutoff:g} limits the paper's assignment, but selection="
                    f"{self.selection!r}. Pass selection='outward', or noise=True to mark outliers."
                )

    def read_weights(self, n: int) -> SampleWeights | None:
        """Check `sample_weight` against the `n` rows of x and the other options."""
        weights = read_weights(self.sample_weight, n)
        if weights is None:
            return None
        if self.neighbors is not None and not weights.all():
            raise ValueError(
                "sample_weight holds zeros, but the lists in neighbors include those rows. Leave "
                "neighbors out, or fit on the other rows and label these with predict."
            )
        size, total = check_integer("min_cluster_size", self.min_cluster_size), float(weights.sum())
        if size > max(total * (1 + 1e-6), 1):
            raise ValueError(
                f"min_cluster_size={size} counts weight, but sample_weight sums to {total:g}. "
                "Lower min_cluster_size, or scale the weights up."
            )
        return SampleWeights.of(weights)

    def read_hints(self, n: int, weights: SampleWeights | None) -> Hints | None:
        """Check `init`, `known` and the links against the `n` rows of x and their `weights`."""
        hints = Hints.read(n, self.init, self.known, self.must_link, self.cannot_link)
        return hints.with_weights(to_host(weights.values > 0)) if hints and weights else hints

    def check_against(self, n: int) -> None:
        """Check the options that `n` rows bound."""
        why = f"x has {n} rows"
        if self.n_neighbors is not None:
            self.n_neighbors = check_integer("n_neighbors", self.n_neighbors, 1, n - 1, why)
        self.min_cluster_size = check_integer("min_cluster_size", self.min_cluster_size, 1, n, why)
        self.cluster_bounds(n, n)

    def cluster_bounds(self, n: int, n_distinct: int, n_classes: int = 0) -> tuple[int, int]:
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
        if n_classes > high:
            name = "max_clusters" if self.n_clusters is None else "n_clusters"
            raise ValueError(f"known has {n_classes} classes, more than {name}={high}. Raise that.")
        low = max(low, n_classes)
        why = f"{n} rows must fill {low} clusters"
        check_integer("min_cluster_size", self.min_cluster_size, 1, n // low, why)
        return low, min(high, n_distinct)
