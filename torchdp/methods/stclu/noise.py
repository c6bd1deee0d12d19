"""The rule of ``noise=True``: background as a whole, then the far tail of each cluster."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.workspace import Workspace
from torchdp.graph.knn_graph import KnnGraph
from torchdp.graph.neighborhoods import dimension_of_step, log_steps
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.background import is_background, valleys
from torchdp.methods.stclu.config import Config
from torchdp.peaks.decision import Peaks
from torchdp.space.base import Space, evenly, host_table, true_indices

#: Rows whose spacings are searched for valleys, and rows that stand for a mode.
_VALLEY_ROWS, _MODE_ROWS = 4096, 512
#: The fewest rows that count as a group.
_GROUP = 4


class NoiseRule:
    """Judges the distinct rows of a fit, and new rows, by their spacing.

    A row's spacing is the log of the distance to its K-th neighbor. For a row in a close group of
    fewer than K it is less: what that distance would be if the group went on. Nothing here is
    saved; all follows from the graph and a few distances a row.
    """

    def __init__(
        self,
        space: Space,
        graph: KnnGraph,
        peaks: Peaks,
        leaders: Tensor | None,
        work: Workspace,
        config: Config,
    ) -> None:
        self._space, m, width = space, len(peaks.ranks), graph.indices.shape[1]
        rows, sample = torch.arange(m, device=work.device), evenly(peaks.by_density(), _MODE_ROWS)
        leaders = rows if leaders is None else leaders
        listed = graph.placement.lookup(sample, graph.indices)
        far_half = self._logs(leaders[sample], listed[:, width // 2 - 1 :])
        steps = log_steps(far_half.sort().values.exp_(), max(far_half.shape[1] - 1, 1))
        dimension = float(dimension_of_step(to_host(steps.nanmedian()))) if steps.numel() else 100.0
        self._dimension, self._config = dimension, config
        self._few = dimension < config.noise_dimension
        # In few dimensions the K-th neighbor of thin background is often in a cluster.
        spans = [math.ceil(width / part) for part in ((6, 3, 2, 1) if self._few else (1,))]
        self._ranks = [min(rank, width) - 1 for rank in (2, _GROUP - 1, *spans)]
        self._steps = [
            math.log(width / count) / dimension for count in (config.chance_rows, *spans)
        ]
        close = _close_rows(graph, peaks, leaders)
        further = graph.placement.collect(graph.indices[:, self._ranks[2:]])
        logs = self._logs(rows, torch.cat([close, further], 1))
        # The second neighbor spares the outer rows of the smallest groups.
        self._near, third, self._far = self._implied(logs)
        many = sum_by_label(leaders, None, m)[leaders] > config.many_rows
        is_copy = (
            logs[:, 1] - self._far
            < torch.where(many, config.close_copies, config.noise_copies).log_()
        )
        self._spacing = torch.where(is_copy, self._far, self._far.minimum(third))
        order = self._spacing.argsort(stable=True)
        usual = self._spacing[order[m - 1 - m // 10]]
        counted = (self._spacing >= usual + math.log(config.noise_copies)) & (
            ~is_copy | (leaders == rows)
        )
        self._order = order[counted[order]]
        self._threshold = self._background_threshold(1 / (dimension * width**0.5))

    def background(self) -> Tensor:
        """Mark the fitted rows that are noise whatever the clusters are."""
        return self._near.minimum(self._far) > self._threshold

    def marks(self, labels: Tensor, k: int) -> Tensor:
        """Mark the fitted rows that are noise."""
        return self._beyond(self._near, self._far, self.fences(labels, k)[labels])

    def marks_new(self, distances: Tensor, nearest: Tensor, fences: Tensor) -> Tensor:
        """Mark new rows, from their `distances` to the fitted rows. A copy shares its mark."""
        same = distances[:, 0] == 0
        near, _, far = self._implied(_log(distances[:, self._ranks]))
        near = torch.where(same, self._near[nearest], near)
        return self._beyond(near, torch.where(same, self._far[nearest], far), fences)

    def clusters(self, labels: Tensor, k: int) -> Tensor:
        """Mark the clusters of which next to nothing is left. A true one may be mostly noise."""
        sizes = sum_by_label(labels, None, k)
        left = sum_by_label(labels, ~self.marks(labels, k), k)
        return (2 * left < sizes) & (
            left < (self._config.tail_share * sizes).clamp_(min=_GROUP - 1)
        )

    def fences(self, labels: Tensor, k: int) -> Tensor:
        """Return the spacing (k,) above which a row is an outlier of each cluster."""
        rows = self._order[self._spacing[self._order] <= self._threshold]
        own, values, factor = labels[rows], self._spacing[rows], self._config.fence_steps
        inside = true_indices(values <= _fences(own, values, k, factor)[0][own])
        fences, height = _fences(own[inside], values[inside], k, factor)  # without the outliers
        excess = (self._far - fences[labels]).masked_fill_(self._near < self._far, -torch.inf)[rows]
        outside, allowed = rows[excess > 0], int(self._config.tail_share * len(rows))
        if len(outside) <= allowed:
            return fences
        # In few dimensions thin background has no mode of its own.
        thin = self._few and self._threshold == math.inf and len(outside) > max(1.5 * allowed, 24)
        if thin and self._is_background(outside, rows[excess <= 0], self._config.tail_hopkins):
            return fences
        falling = excess.sort(descending=True).values
        # Rows too few for a mode go beyond the share if they are three times as far out.
        handful = falling[min(2 * _GROUP, len(rows) // 4)].maximum(2 * height)
        return fences + falling[allowed].minimum(handful) + 1e-5  # for rounding

    def _implied(self, logs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the spacings that the second, the third and the further neighbors imply."""
        further = torch.stack([each + step for each, step in zip(logs.T[2:], self._steps[1:])])
        second, third = (logs[:, :2] + self._steps[0]).unbind(1)
        return second, third, further.logsumexp(0) - math.log(len(further))

    def _beyond(self, near: Tensor, far: Tensor, fences: Tensor) -> Tensor:
        return (near.minimum(far) > self._threshold) | ((near >= far) & (far > fences))

    def _background_threshold(self, chance: float) -> float:
        """Go down the modes of the spacings for as long as they are background, or tiny."""
        threshold, rows, rising = math.inf, self._order, self._spacing[self._order]
        end = len(rows)
        for cut in valleys(to_host(evenly(rising, _VALLEY_ROWS)), chance, self._few, self._config):
            start = int((rising <= cut).sum())
            above = len(rows) - start
            if end - start < _GROUP:
                continue
            # A slice of a peak looks flat, so the mode is also tested with all but far rows above.
            middle, upper = rising[start + above // 2], rising[start + 3 * above // 4]
            usual = int((rising <= middle + 6 * (upper - middle)).sum())
            stops = {usual, min(end, usual)}
            if all(
                self._is_background(rows[start:at], rows[:start], self._config.mode_hopkins)
                for at in stops
            ):
                threshold = cut
            elif above > self._config.tail_share * len(rows):
                break
            end = start
        return threshold

    def _is_background(self, rows: Tensor, others: Tensor, max_hopkins: float) -> bool:
        gap = float(self._spacing[rows].median() - self._spacing[others].median())
        if gap * self._dimension < math.log(self._config.background_contrast):
            return False
        rows, others = evenly(rows, _MODE_ROWS), evenly(others, _MODE_ROWS // 4)
        both = self._space.work.upload(torch.cat([rows, others]))
        table = host_table(self._space.select(both, both)).astype(np.float64)
        np.fill_diagonal(table, 0)
        # Rows of like spacing are often neighbors, and a probe is made of two consecutive ones.
        order = np.r_[np.random.default_rng(0).permutation(len(rows)), len(rows) : len(both)]
        return is_background(
            table[np.ix_(order, order)], len(rows), self._few, max_hopkins, self._config
        )

    def _logs(self, rows: Tensor, cols: Tensor) -> Tensor:
        space, logs = self._space, torch.empty_like(cols, dtype=torch.float32)
        for part in space.work.slices(len(rows), 32 * cols.shape[1]):
            pairs = (space.work.upload(each[part]).long() for each in (rows, cols))
            logs[part] = _log(space.exact_pairs(*pairs)).to(logs.device)
        return logs


def _log(distances: Tensor) -> Tensor:
    return distances.clamp(1e-30, 1e30).log_().float()


def _close_rows(graph: KnnGraph, peaks: Peaks, leaders: Tensor) -> Tensor:
    """Return each row's second and third neighbor (m, 2), where copies count as rows.

    The graph joins leaders only, so a copy's parent, or a leader's last copy, stands for its group.
    """
    own = torch.arange(len(leaders), device=leaders.device)
    last = torch.full_like(own, -1).scatter_reduce_(
        0, leaders, own.where(leaders != own, -1), "amax"
    )
    sizes = sum_by_label(leaders, peaks.weights / peaks.weights.median(), len(leaders))
    copy = last.where(last >= 0, own).where(leaders == own, peaks.parent.clamp(min=0))
    near = graph.placement.collect(graph.indices[:, : _GROUP - 1]).long()
    held = torch.cat([sizes[leaders, None], sizes[near]], 1).cumsum(1)
    ranks = torch.stack([(held[:, :-1] < count).sum(1) for count in (_GROUP - 1, _GROUP)], 1)
    return torch.cat([copy[:, None], near], 1).gather(1, ranks)


def _fences(labels: Tensor, rising: Tensor, k: int, factor: float) -> tuple[Tensor, Tensor]:
    """Return each cluster's fence, and its height above the upper quartile.

    No cluster is held to a lower quartile than all rows have; a cluster of a few rows has none.
    """
    sizes, m = sum_by_label(labels, None, k), len(rising)
    grouped, starts = rising[labels.argsort(stable=True)], sizes.cumsum(0) - sizes
    middle, upper = (grouped[(starts + q * (sizes - 1) // 4).clamp_(0, m - 1)] for q in (2, 3))
    overall, few = rising[3 * (m - 1) // 4], sizes < _GROUP
    steps = torch.where(sizes < 4 * _GROUP, overall - rising[(m - 1) // 2], upper - middle)
    height = (factor * steps[labels].median()).clamp_(min=0.02)
    return torch.where(few, overall, upper.maximum(overall)) + height, height
