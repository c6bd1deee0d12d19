"""Each row's nearest denser row: the delta and parent of every density-peak method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.inputs import to_host
from torchdp.neighbors.exact import nearest_columns
from torchdp.neighbors.lists import Lists
from torchdp.space.base import Space


class Denser(NamedTuple):
    """On the host. The densest row has parent -1, and its largest distance as delta."""

    delta: np.ndarray  # (n,) float64, in the space's unit
    parent: np.ndarray  # (n,) int64


def density_ranks(density: np.ndarray) -> np.ndarray:
    """Return each row's place from the densest (0) down. The lower index counts as denser."""
    ranks = np.empty(len(density), np.int64)
    ranks[np.argsort(-density, kind="stable")] = np.arange(len(density))
    return ranks


def nearest_denser(
    space: Space, ranks: np.ndarray, lists: Lists | None = None, *, exact: bool = True
) -> Denser:
    """Link each row to its nearest row of lower rank (Rodriguez and Laio 2014, Eq. 2).

    A row with a denser row among its neighbor `lists` needs no search. The rest, the local peaks,
    are each compared with all rows. Among equally near rows the lowest index wins.
    """
    work, n = space.work, space.n_rows
    delta, parent = np.zeros(n), np.full(n, -1)
    placed = work.upload(ranks)
    if lists is not None and lists.indices.shape[1]:
        for rows in work.slices(n, 16 * lists.indices.shape[1]):
            denser = placed[lists.indices[rows]] < placed[rows, None]
            first = denser.to(torch.uint8).argmax(1, keepdim=True)
            links = lists.indices[rows].gather(1, first).masked_fill_(~denser.gather(1, first), -1)
            parent[rows] = to_host(links)[:, 0]
            delta[rows] = to_host(lists.distances[rows].gather(1, first))[:, 0]
    peaks = np.flatnonzero((parent < 0) & (ranks > 0))
    if len(peaks):
        asked = work.upload(peaks)
        found = nearest_columns(
            space.select(asked), 1, ranks=(placed[asked], placed), stage="delta"
        )
        delta[peaks], parent[peaks] = (to_host(each)[:, 0] for each in found)
    top = int(ranks.argmin())
    delta[top] = float(_farthest(space, top))
    return Denser(delta, parent)


def _farthest(space: Space, row: int) -> Tensor:
    one = space.select(space.work.upload(np.array([row])))
    if space.screen_is_exact:
        return torch.stack([one.distances(*tile).amax() for tile in one.tiles()]).amax()
    everyone = torch.arange(space.n_cols, device=space.work.device)
    return one.paired(everyone[:1], everyone[None]).amax()
