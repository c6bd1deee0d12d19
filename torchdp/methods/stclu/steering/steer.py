"""The choice under the caller's hints: they propose candidates, and the score decides.

The fit without hints is the first candidate. Known classes and links add the levels that suit them,
and weigh in on the score. Earlier labels then stand against the winner, with a lead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.components import count_of, renumbered
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.hierarchy import Basins, levels
from torchdp.methods.stclu.level_scores import Level, geometric_grid, listed_levels
from torchdp.methods.stclu.membership import absorb
from torchdp.methods.stclu.model import GraphModel
from torchdp.methods.stclu.refine import refine_by_means, refine_by_votes, refine_by_weights
from torchdp.methods.stclu.scoring import scores_of
from torchdp.methods.stclu.state import Fitted
from torchdp.methods.stclu.steering.earlier import kept_share, revised
from torchdp.methods.stclu.steering.guide import Guide
from torchdp.methods.stclu.steering.links import enforced, joined, link_agreement

_REACH = 8  # levels are tried up to so many times as fine as the fit's, or as the known classes


def steer(fitted: Fitted, guide: Guide, k: int, bounds: tuple[int, int]) -> GraphModel:
    """Return the model of `fitted` with the answer that the hints lead to, not level `k`."""
    model, config = fitted.state.model, fitted.state.config
    assert model is not None
    if guide.known and bounds[0] == guide.n_classes:  # classes can share a cluster out
        k = model.best_within(1, bounds[1])
    labels = fitted.labels(k)
    choice = _Choice(fitted, model, guide, bounds, labels)
    if guide.known or guide.ties:
        labels = choice.best(*choice.proposals())
    if guide.init is not None:
        kept = revised(guide.init, labels, choice.basins, fitted)
        kept = guide.known.renamed(kept, labels) if guide.known else kept
        lead = 1 + config.init_lead * (2 * kept_share(kept[0], guide.init) - 1)
        both = torch.cat([kept, labels[None]])
        # The second is there for bounds that the first breaks, and has a lead in that case only.
        leads = (
            [lead, 0, 1] if choice.allows(kept[0]) or not choice.allows(kept[1]) else [0, lead, 1]
        )
        labels = choice.best(both, np.array(leads))
    k = count_of(labels)
    score = scores_of(labels[None], k, fitted.graph, fitted.vectors, config).total(config)
    chosen = Level(n_clusters=k, score=float(score[0, 0]))
    listed = listed_levels(model.scored, model.scores, chosen, config)
    return replace(model, best=labels, selection="graph", levels=listed)


@dataclass(frozen=True)
class _Choice:
    fitted: Fitted
    model: GraphModel
    guide: Guide
    bounds: tuple[int, int]
    plain: Tensor  # (m,) the fit without hints

    @cached_property
    def class_weights(self) -> np.ndarray:
        known = self.guide.known
        assert known is not None
        return known.weights(
            known.claimed(self.plain[None], self.bounds, self.basins, self.fitted)[0]
        )

    @cached_property
    def basins(self) -> Basins:
        return Basins.of(self.model.hierarchy.ascent_parent, self.fitted.graph.sets)

    def proposals(self) -> tuple[Tensor, np.ndarray]:
        """Return candidates (c, m), and the lead (c,) that their agreement with the hints gives."""
        known, ties, config = self.guide.known, self.guide.ties, self.fitted.state.config
        labels = self.plain[None]
        leads = self._agreement(labels, None)
        if len(suited := self._suited_levels(count_of(labels), leads[0])):
            # A few hints agree with some level by chance.
            needed = 1 + config.hint_lead + self.guide.n_hints**-0.5 / 2
            suited = self._refined(suited)
            labels = torch.cat([labels, suited])
            leads = np.r_[leads, self._agreement(suited, None) / needed]
        if known:
            labels = known.claimed(labels, self.bounds, self.basins, self.fitted)
            labels = renumbered(known.refined(labels, self.fitted), count_of(labels))
            leads = leads / known.unevenness(labels) ** config.even_power
        if ties:
            fewer = joined(labels[0], ties, self.guide.n_classes, config)
            gain = self._link_leads(torch.stack([labels[0], fewer]), None)
            labels, leads = (
                torch.cat([labels, fewer[None]]),
                np.r_[leads, leads[0] * gain[1] / gain[0]],
            )
        return labels, leads

    def best(self, labels: Tensor, leads: np.ndarray) -> Tensor:
        """Return the best of `labels` (c, m) by score times lead, made to meet all demands."""
        fitted, config = self.fitted, self.fitted.state.config
        if self.model.low_dimensional:  # only the edges can judge any shape
            cut, by_chance = to_host(fitted.graph.mixing(labels, count_of(labels)))
            scores = 1 - (cut / by_chance.clip(min=1e-9)).clip(max=1)
        else:
            k = count_of(labels)
            scores = scores_of(labels, k, fitted.graph, fitted.vectors, config).total(config)
        totals = (scores[:, 0] + 1e-9) * leads
        for at in np.argsort(-totals, kind="stable"):  # as a rule, the first will do
            found = self._settled(labels[at])
            if self.allows(found) and self._large(found).all():
                return found
        if not (self.guide.known or self.guide.ties):
            return labels[-1]  # the fit without hints, whose small clusters `decide` deals with
        low, high = self.bounds
        raise ValueError(
            f"Found no {low if low == high else f'{low} to {high}'} clusters of at least "
            f"min_cluster_size={fitted.state.min_cluster_size} rows in which known, must_link and "
            "cannot_link all hold. Widen n_clusters or its bounds, lower min_cluster_size, or drop "
            "some of those."
        )

    def allows(self, labels: Tensor) -> bool:
        return self.bounds[0] <= count_of(labels) <= self.bounds[1]

    def _large(self, labels: Tensor) -> Tensor:
        state = self.fitted.state
        return sum_by_label(labels, state.peaks.weights, count_of(labels)) >= state.min_weight

    def _settled(self, labels: Tensor) -> Tensor:
        """Dissolve the small clusters that are no known class, and make the links hold."""
        fitted, guide, k = self.fitted, self.guide, count_of(labels)
        if fitted.state.min_cluster_size > 1:
            small = ~self._large(labels)
            small[: guide.n_classes] = False
            sizes = sum_by_label(labels, fitted.state.peaks.weights, k)
            labels = absorb(labels, sizes, small, k, fitted.graph, fitted.state.peaks)[0]
        return enforced(labels, guide.ties, self.bounds[1], fitted) if guide.ties else labels

    def _suited_levels(self, k: int, least: float) -> Tensor:
        """Return the few levels (c, m) with most lead above `least`, the nearest to `k` first."""
        config, basins, (low, high) = self.fitted.state.config, self.basins, self.bounds
        most = _REACH * max(k, self.guide.n_classes, 2)
        grid = geometric_grid(low, most, config).clip(max=min(high, basins.sets.n))
        grid = np.unique(grid)
        grid = grid[np.argsort(abs(np.log(grid / k)), kind="stable")]
        table = levels(self.model.hierarchy.merges, basins.sets, grid[:, None])
        count = config.steered_levels if len(basins.of_row) <= config.refined_rows else 2
        leads = self._agreement(table, basins.of_row)
        best = np.argsort(-leads, kind="stable")[: min(count, np.sum(leads > least))]
        return table[self.fitted.work.upload(best)][:, basins.of_row]

    def _agreement(self, table: Tensor, of_row: Tensor | None) -> np.ndarray:
        """Return the leads (c,) of the labellings `table` of the rows, or of groups `of_row`."""
        known, leads = self.guide.known, np.ones(len(table))
        for part in self.fitted.work.with_large_tiles().slices(len(table), 64 * self.guide.n_hints):
            if known:
                theirs = table[part][:, known.rows if of_row is None else of_row[known.rows]]
                leads[part] *= known.agreement(theirs, count_of(theirs), self.class_weights) ** 0.5
            if self.guide.ties:
                leads[part] *= self._link_leads(table[part], of_row)
        return leads

    def _link_leads(self, table: Tensor, of_row: Tensor | None) -> np.ndarray:
        assert self.guide.ties is not None
        rows, masses = self.fitted.work.upload(self.guide.ties.rows), None
        if of_row is not None:
            rows, masses = of_row[rows], sum_by_label(of_row, None, table.shape[1])
        sizes, spare = (
            sum_by_label(table, masses, count_of(table)),
            self.fitted.state.config.spare_links,
        )
        return np.exp(link_agreement(table[:, rows], sizes, self.guide.ties, spare))

    def _refined(self, labels: Tensor) -> Tensor:
        """Refine the levels `labels` (c, m) as the fit's branch does."""
        graph, k, config = self.fitted.graph, count_of(labels), self.fitted.state.config
        if self.model.low_dimensional:
            return refine_by_weights(labels, k, graph, config)
        if not self.model.by_edges:
            labels = refine_by_means(labels, k, graph, self.fitted.vectors, config)
        usual = to_host(labels.amax(1)).min(keepdims=True) + 1
        return renumbered(refine_by_votes(labels, k, usual, graph, config), k)
