"""The hints as they apply to the distinct rows, and what they ask of the result's ids."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.core.result import moved
from torchdp.methods.stclu.steering.cells import majority
from torchdp.methods.stclu.steering.classes import Known
from torchdp.methods.stclu.steering.earlier import steady_order
from torchdp.methods.stclu.steering.hints import Hints, Labels
from torchdp.methods.stclu.steering.ties import Ties
from torchdp.space.base import true_indices


@dataclass(frozen=True)
class Guide:
    """Equal rows have one label here: their commonest."""

    init: Tensor | None  # (m,) a place in `ids`, or -1
    ids: np.ndarray
    known: Known | None
    ties: Ties | None
    held: Tensor  # (m,) the rows with a class or a link, which are never noise
    classes: Tensor | None  # (n,) of the rows of x, or -1

    @classmethod
    def of(cls, hints: Hints, inverse: Tensor, m: int) -> Guide:
        """Refuse contradictions. `inverse` (n,) gives the rows of x their `m` distinct rows."""

        def distinct(labels: Labels) -> tuple[Tensor, Tensor]:
            codes = torch.from_numpy(labels.codes).to(inverse.device)
            return codes, majority(inverse, codes[None], m, len(labels.names))[0]

        held, init, ids = torch.zeros(m, dtype=torch.bool, device=inverse.device), None, np.empty(0)
        known = classes = ties = None
        if hints.init:
            init = distinct(hints.init)[1]
            used = init[init >= 0].unique()
            init = torch.searchsorted(used, init).masked_fill_(init < 0, -1)
            ids = hints.init.names[to_host(used)]
        if hints.known:
            classes, own = distinct(hints.known)
            rows = true_indices(held := own >= 0)
            known = Known(rows, own[rows], hints.n_classes)
            lost = ~np.isin(hints.known.codes, np.r_[-1, to_host(known.classes.unique())])
            if lost.any():
                row = int(lost.argmax())
                raise ValueError(
                    f"known has the class {hints.known.name(row)} only for rows that equal rows "
                    f"of another class, such as row {row}. Give equal rows one class."
                )
        if hints.has_links:
            ties = Ties.of(hints, to_host(inverse))
            held.index_fill_(0, torch.from_numpy(ties.rows).to(held.device), True)
        return cls(init, ids, known, ties, held, classes)

    def to(self, device: torch.device) -> Guide:
        init, held, classes = (moved(each, device) for each in (self.init, self.held, self.classes))
        known = self.known and Known(*(moved(each, device) for each in self.known))
        return Guide(init, self.ids, known, self.ties, held, classes)

    @property
    def n_classes(self) -> int:
        return self.known.n_classes if self.known else 0

    @property
    def n_hints(self) -> int:
        links = len(self.ties.must) + len(self.ties.cannot) if self.ties else 0
        return links + (len(self.known.rows) if self.known else 0)

    def order(self, labels: Tensor, usual: Tensor) -> Tensor:
        """Return the clusters of `labels` (m,) in the order of their ids, given the `usual` one."""
        usual = usual[(usual.clamp(max=self.n_classes)).argsort(stable=True)]
        if self.init is None:
            return usual
        order = steady_order(
            usual.argsort()[labels], len(usual), self.init, self.ids, self.n_classes
        )
        return usual[torch.from_numpy(order).to(usual.device)]
