"""`torchdp.deduplicate`: its checks and its result."""

from __future__ import annotations

import bisect
from dataclasses import dataclass
from typing import Any

import torch

from torchdp.core.calls import public_call, warn
from torchdp.core.inputs import Array, Origin, float_dtype
from torchdp.core.options import check_flag, check_real, make_generator
from torchdp.core.result import Record, deliver
from torchdp.core.workspace import Workspace
from torchdp.methods.deduplicate.reference import nearest_reference
from torchdp.methods.deduplicate.search import choose_exact, representatives
from torchdp.metrics import make_space, read_items
from torchdp.space.base import Space, true_indices
from torchdp.space.duplicates import group_equal_rows, restricted

_LIKELY_SIMILARITY = 0.5  # a cosine threshold above this was most likely meant as cos, not 1 - cos


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DeduplicateResult(Record):
    """The rows to keep, and which of them stands for each row.

    Attributes
    ----------
    keep : (m,) int64
        Rising row indices. No two of these rows are within the threshold, unless the approximate
        search missed the pair.
    representative : (n,) int64
        For a kept row its own index, and for any other that of the nearest kept row, which is
        always within the threshold. -1 for a row that `against` dropped.
    matches : (n,) int64 or None
        Each row's nearest row of `against` if that is within the threshold, and else -1. None
        without `against`.
    exact : bool
        Whether the search was sure to find every pair.
    """

    keep: Array
    representative: Array
    exact: bool
    matches: Array | None = None

    def __repr__(self) -> str:
        counts = f"n_rows={len(self.representative)}, n_kept={len(self.keep)}"
        return f"DeduplicateResult({counts}, exact={self.exact})"


@public_call
def deduplicate(
    x: Any,
    threshold: float,
    *,
    against: Any = None,
    metric: Any = "euclidean",
    exact: bool | None = None,
    device: Any = None,
    memory_limit: int | None = None,
    random_state: int = 0,
    progress: bool = False,
    process_group: Any = None,
) -> DeduplicateResult:
    """Drop each row of `x` that is within `threshold` of an earlier row that is kept.

    So the first of some near-copies stays: sort `x` by preference to choose which. Equal rows are
    duplicates at any threshold.

    Parameters
    ----------
    x : (n, d), or a `concat`
    threshold : float
        The largest distance between duplicates, as `knn` reports it. Under cosine that is
        1 - cos, so pass 0.05 for a similarity of 0.95.
    against : (m, d), or a `concat`, optional
        Rows to stay away from, such as a test set. Each row of `x` within `threshold` of one is
        dropped first, and so drops no other. With ``metric="precomputed"`` it holds distances to
        the rows of `x`.
    metric : "euclidean", "cosine", "hamming", "packed_hamming", "precomputed" or a metric object
    exact : bool or None
        True takes O(n m d) time for m kept rows, or near-linear time up to 6 columns. False takes
        near-linear time and may keep a few duplicates. None chooses as `knn` does, but
        searches `against` exactly at any size, since a miss there is a leak.
    device : optional
        Where to compute. Rows that are elsewhere are streamed to it in tiles.
    memory_limit : int, optional
        Bytes of working memory. The default is 1 GiB, or more for many rows on a GPU.
    random_state : int
        Seeds the approximate search.
    progress : bool
    process_group : None
        Several ranks are not supported.

    Returns
    -------
    DeduplicateResult

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.tensor([[0.0, 0.0], [5.0, 5.0], [0.0, 0.1], [5.0, 5.0]])
    >>> found = torchdp.deduplicate(x, 0.5)
    >>> found.keep.tolist(), found.representative.tolist()
    ([0, 1], [0, 1, 0, 1])
    >>> torchdp.deduplicate(x, 0.5, against=[[5.0, 5.1]]).matches.tolist()
    [-1, 0, -1, 0]
    """
    if process_group is not None:
        raise ValueError(
            "deduplicate does not work with process_group. Call it in one process, with all the "
            "shards: torchdp.deduplicate(torchdp.concat(parts), threshold)."
        )
    threshold = check_real("threshold", threshold, closed=True)
    exact = None if exact is None else check_flag("exact", exact)
    rng = make_generator(random_state)
    rows = read_items(x, metric)
    if against is not None:
        against = read_items(against, metric, "against", allow_empty=True)
    work = Workspace(rows, device=device, memory_limit=memory_limit, progress=progress)
    if metric == "cosine" and threshold > _LIKELY_SIMILARITY:
        warn(
            f"threshold={threshold:g} is a distance, 1 - cos, so rows that are far from alike "
            "count as duplicates. For a cosine similarity of s, pass 1 - s."
        )
    whole = make_space(rows, metric, work)
    approximate, exact = exact is False, choose_exact(whole, exact)
    first, inverse, _ = group_equal_rows(whole)
    dtype, matches = float_dtype(rows), None
    left = torch.arange(len(first), device=first.device)  # of the distinct rows
    if against is not None:
        nearest = nearest_reference(whole, rows, against, metric, approximate, rng)
        is_close = nearest.distances <= _radius(nearest.space, threshold, dtype)
        matches = nearest.indices.masked_fill(~is_close, -1).to(first.device)[first]
        left, matches = true_indices(matches < 0), matches[inverse]
    chosen, keep = torch.full_like(first, -1), first[left]
    if len(keep):
        radius = _radius(whole, threshold, dtype)
        among = representatives(restricted(whole, keep), radius, exact, rng).to(first.device)
        chosen[left] = keep[among]
        keep = first[true_indices(chosen == first)]
    found = DeduplicateResult(
        keep=keep, representative=chosen[inverse], matches=matches, exact=exact
    )
    return deliver(found, Origin.of(x))


def _radius(space: Space, threshold: float, dtype: torch.dtype) -> float:
    """Return the largest distance in `space` that `knn` reports, in `dtype`, as within `threshold`.

    Floats are ordered as their bits are, so bisection finds it whatever the metric rounds.
    """
    if threshold and not torch.finfo(dtype).tiny < threshold < torch.finfo(dtype).max:
        dtype = torch.float64
    integer = torch.int64 if space.dtype == torch.float64 else torch.int32

    def distance(bits: int) -> torch.Tensor:
        return torch.tensor(bits, dtype=integer).view(space.dtype)

    def is_beyond(bits: int) -> bool:
        return bool(space.reported(distance(bits).to(dtype)) > threshold)

    finite = range(int(torch.tensor(torch.inf, dtype=space.dtype).view(integer)))
    return float(distance(bisect.bisect_left(finite, True, key=is_beyond) - 1))
