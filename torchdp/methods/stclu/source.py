"""The core's source for one set of any size, under any metric, in one process or across ranks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdp.core.options import make_generator
from torchdp.core.workspace import Workspace
from torchdp.distributed.search import placed_neighbors
from torchdp.graph.neighborhoods import Neighborhoods
from torchdp.graph.sets import Sets
from torchdp.methods.stclu.axes import AXES, RESIDUAL_ROWS, residual_share
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.rows import SMALL_SET, Source
from torchdp.methods.stclu.vectors import SpaceVectors
from torchdp.neighbors.find import exact_is_affordable
from torchdp.neighbors.lists import Lists
from torchdp.peaks.decision import Peaks, find_peaks
from torchdp.space.base import Space
from torchdp.space.duplicates import RowGroups, restricted
from torchdp.space.landmarks import distances_among, landmarks_of
from torchdp.space.vectors import Vectors


@dataclass
class SpaceSource(Source):
    """The rows of a fitted `space`, with the caller's options for any search after the first."""

    space: Space
    work: Workspace
    n_neighbors: int | None = None
    exact: bool | None = None
    random_state: int = 0

    def __post_init__(self) -> None:
        self.sets = Sets.one(self.space.n_rows, self.work.device)

    def among(self, rows: Tensor, sets: Sets, ids: np.ndarray) -> SpaceSource:
        return replace(self, space=restricted(self.space, rows))

    def of_points(self, points: np.ndarray, sets: Sets) -> SpaceSource:
        work = self.space.work
        space = Vectors.of(torch.from_numpy(points.astype(np.float32, copy=False)), work)
        return replace(self, space=space, exact=None)

    def search(self, counts: np.ndarray) -> Neighborhoods:
        return self.search_between(None, None, int(counts[0]))

    def search_between(self, rows: Tensor | None, among: Tensor | None, k: int) -> Neighborhoods:
        """Return the `k` nearest of the `rows` `among` others. None stands for all."""
        ends = [each if each is None else self.space.work.upload(each) for each in (rows, among)]
        space, rng = self.space.select(*ends), make_generator(self.random_state)
        found, placement = placed_neighbors(space, k, exact=self.exact, rng=rng)
        return Neighborhoods.of(found.lists, placement, self.work.device)

    def search_leaders(
        self, counts: np.ndarray, old: Neighborhoods, leaders: Tensor
    ) -> Neighborhoods:
        k = int(counts[0])
        if self.sets.n <= SMALL_SET:
            return self.search(counts)
        # Lists shorter by a sixth spare most rows a second search.
        k = min(k, old.width - old.width // 6)
        return old.among(leaders, k, lambda rows, k: self.search_between(rows, None, k), self.work)

    def peaks(self, lists: Neighborhoods) -> Peaks:
        own, k = torch.arange(self.sets.n, device=self.work.device), lists.width
        exact = exact_is_affordable(self.space, k) if self.exact is None else self.exact
        groups, found = (
            RowGroups(own, own, torch.ones_like(own).float()),
            Lists(lists.distances, lists.indices.long()),
        )
        return find_peaks(self.space, found, groups, k, exact, self.work, lists.placement)

    def vectors(self, proxies: Tensor, by_density: Tensor) -> SpaceVectors:
        return SpaceVectors(self.space, proxies, by_density)

    def residuals(self, config: Config) -> np.ndarray:
        return np.array([residual_of(self.space, config)])


def residual_of(space: Space, config: Config) -> float:
    """Return the `residual_share` of a sample of `space`."""
    if isinstance(space, Vectors) and space.d <= AXES < space.n_rows - 1:
        return 0.0
    return residual_share(distances_among(space, landmarks_of(space.n_rows, RESIDUAL_ROWS)), config)
