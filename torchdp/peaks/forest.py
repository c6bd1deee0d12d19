"""Labels from links to denser rows, on the host."""

from __future__ import annotations

import numpy as np


def roots(links: np.ndarray) -> np.ndarray:
    """Follow `links` to each tree's root, which links to itself, in O(log depth) passes."""
    while True:
        further = links[links]
        if np.array_equal(further, links):
            return links
        links = further


def strongest(gamma: np.ndarray, parent: np.ndarray, k: int) -> np.ndarray:
    """Return the `k` rows of largest gamma. The densest row leads, since it can follow no other."""
    return np.argsort(-np.where(parent < 0, np.inf, gamma), kind="stable")[:k]


def parents_by_row(parent: np.ndarray, first: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Spread the distinct rows' parents over all rows. A later copy follows the `first`."""
    spread = first[inverse]
    spread[first] = np.where(parent < 0, -1, first[parent])
    return spread


def follow_parents(
    parent: np.ndarray, centers: np.ndarray, severed: np.ndarray | None = None
) -> np.ndarray:
    """Give `centers[i]` the label i, and every other row its parent's label.

    A row marked in `severed` does not follow its parent: unless it is a center, it and all that
    follow it get -1.
    """
    own = np.arange(len(parent))
    links = np.where(parent < 0 if severed is None else (parent < 0) | severed, own, parent)
    links[centers] = centers
    labels = np.full(len(parent), -1)
    labels[centers] = np.arange(len(centers))
    return labels[roots(links)]
