"""`torchdp.ldps_seeds`: local density peaks as seeds, and their number (Li et al. 2016)."""

from __future__ import annotations

from typing import Any

from torchdp.core.calls import public_call
from torchdp.core.inputs import Origin
from torchdp.core.result import deliver
from torchdp.core.workspace import Workspace
from torchdp.methods.ldps.density import (
    cache_distances,
)
from torchdp.methods.ldps.result import LDPSSeeds
from torchdp.methods.ldps.search import SeedSearch, check_size
from torchdp.metrics import make_space, read_items
from torchdp.space.duplicates import distinct_rows


@public_call
def ldps_seeds(
    x: Any,
    *,
    n_clusters: int | None = None,
    bandwidth: Any = None,
    radius: Any = None,
    squared: bool = False,
    density_power: float = 1.0,
    min_gap: float = 0.2,
    outlier_threshold: float | None = 0.95,
    metric: Any = "euclidean",
    device: Any = None,
    memory_limit: int | None = None,
    progress: bool = False,
) -> LDPSSeeds:
    """Find the rows that are dense and far from any denser row (Algorithm 1 of the paper).

    Rows are ranked by their center score, and those above the widest gap are the seeds. Bandwidth
    and radius are searched for the widest gap of all. Takes O(n^2) distances: one pass gives the
    density at every bandwidth, and radii cost nothing. No draw is random; among equal densities or
    scores the lower index comes first.

    Parameters
    ----------
    x : (n, d), or whatever `metric` compares
    n_clusters : int, optional
        Take this many seeds. The search is then for those with the least sum of distances from the
        rows, where the paper keeps to the gap.
    bandwidth, radius : float or sequence of floats, optional
        The values to search, as fractions of the largest distance. By default 0.02, 0.04 ... 0.2
        and 0.05, 0.1 ... 0.5, as in the paper. Without `n_clusters`, the default radii stop at
        0.1, or at five times the median distance to a denser row if that is more.
    squared : bool
        Use squared distances, as the paper's text says. Its figures come out with plain ones.
    density_power : float
        0.25 lifts the peaks of sparse clusters (Eq. 14).
    min_gap : float
        A narrower gap is not clear. Noise alone can leave a wider one, so two peaks of the density
        must also be separated by a valley, at some bandwidth. 0 turns both checks off.
    outlier_threshold : float or None
        Rows whose outlier score exceeds it are outliers, unless they are seeds or the majority.
        So is a tiny group without a seed that lies far beyond all other rows. None marks none.

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.randn(120, 2, generator=torch.Generator().manual_seed(0))
    >>> x += 12 * torch.eye(3, 2).repeat(40, 1)  # three groups of 40 rows
    >>> seeds = torchdp.ldps_seeds(x)
    >>> seeds.n_clusters, seeds.clear_gap
    (3, True)
    """
    search = SeedSearch(
        n_clusters, bandwidth, radius, squared, density_power, min_gap, outlier_threshold
    )
    rows = read_items(x, metric)
    check_size(rows)
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    space = make_space(rows, metric, work)
    distinct = distinct_rows(space)
    return deliver(search.run(cache_distances(space), distinct, rows), Origin.of(x))
