"""Generated kinds of input that a simple rule gets wrong, each drawn at any size and width."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from bench.messy_sets import Labelled, Rng, extended, groups
from bench.quality_sets import unit
from torchdp.scores import ari


class Kind(NamedTuple):
    draw: Callable[..., Labelled]  # takes a generator, and a factor for the rows
    options: dict[str, Any] = {}  # noqa: RUF012


def around_centers(sizes: Sequence[int], d: int, noise: float, rng: Rng) -> Labelled:
    y = np.repeat(np.arange(len(sizes)), sizes)
    return rng.standard_normal((len(sizes), d))[y] + noise * rng.standard_normal((len(y), d)), y


def second_factor(rng: Rng, scale: float = 1, d: int = 128) -> Labelled:
    """People, each seen by four cameras in turn."""
    x, y = around_centers([24] * round(50 * scale), d, 0.6, rng)
    return unit(x + 0.5 * rng.standard_normal((4, d))[np.arange(len(x)) % 4]), y


def nested(rng: Rng, scale: float = 1, d: int = 128) -> Labelled:
    """Five themes of four topics each. The labels are the topics."""
    y = np.arange(20).repeat(round(60 * scale))
    centers = rng.standard_normal((5, d)).repeat(4, 0) + 0.5 * rng.standard_normal((20, d))
    return unit(centers[y] + 0.7 * rng.standard_normal((len(y), d))), y


def small_by_large(rng: Rng, scale: float = 1, d: int = 128) -> Labelled:
    y = np.arange(9).repeat(np.round(scale * np.r_[300, [40] * 7, 60]).astype(int))
    centers = rng.standard_normal((9, d))
    centers[8] = centers[0] + 0.5 * rng.standard_normal(d)
    return unit(centers[y] + 0.6 * rng.standard_normal((len(y), d))), y


def wider_class(rng: Rng, scale: float = 1, d: int = 384, factor: float = 2) -> Labelled:
    x, y = groups([round(400 * scale)] * 5, d, 12, rng)
    center = 12 * np.eye(d)[0]
    x[y == 0] = center + factor * (x[y == 0] - center)
    return x, y


def huge_columns(rng: Rng, scale: float = 1, d: int = 256) -> Labelled:
    """As in a transformer's hidden states."""
    x, y = around_centers([round(100 * scale)] * 8, d, 1, rng)
    x[:, :3] += 100 + 17 * rng.standard_normal((len(x), 3))
    return unit(x), y


def tied_distances(rng: Rng, scale: float = 1, d: int = 128) -> Labelled:
    """Jaccard distances between sets of mutual neighbors, nearly all of which are 1."""
    x, y = around_centers(rng.integers(8, 30, round(60 * scale)), d, 1, rng)
    near = cdist(x, x, "cosine").argsort(1).argsort(1) <= 20
    mutual = np.float32(near & near.T)
    both, sizes = mutual @ mutual, mutual.sum(1)
    return 1 - both / (sizes[:, None] + sizes - both), y


def skewed_cloud(rng: Rng, scale: float = 1, d: int = 2) -> Labelled:
    n = round(3000 * scale)
    return rng.lognormal(0, rng.uniform(0.8, 1.5), (n, d)), np.zeros(n, int)


def copies_in_a_plane(rng: Rng, scale: float = 1, d: int = 2) -> Labelled:
    y = np.arange(round(900 * scale)) % 3
    x = (rng.standard_normal((len(y), d)) + 12 * np.eye(3, d)[y]).repeat(5, 0)
    return x + 0.01 * rng.standard_normal(x.shape), y.repeat(5)


def loose_views(rng: Rng, scale: float = 1, d: int = 128) -> Labelled:
    """Five views of each row of four topics, each with a quarter of any other row mixed in."""
    x, y = around_centers([round(100 * scale)] * 4, d, 2, rng)
    mixed = 0.75 * x.repeat(5, 0) + 0.25 * x[rng.integers(len(x), size=5 * len(x))]
    return unit(mixed + rng.standard_normal(mixed.shape)), y.repeat(5)


def background(rng: Rng, scale: float = 1, d: int = 128) -> Labelled:
    """Six classes, and more rows than they hold that point anywhere."""
    x, y = around_centers([round(100 * scale)] * 6, d, 0.7, rng)
    return extended(unit(np.r_[x + 1.5, rng.standard_normal((round(900 * scale), d))]), y)


def empty_documents(rng: Rng, scale: float = 1, d: int = 64) -> Labelled:
    """Six topics in a cone, as an SVD of word counts leaves them, and rows of zeros."""
    x, y = around_centers([round(150 * scale)] * 6, d, 1, rng)
    return np.r_[x + 0.7, np.zeros((60, d))], np.r_[y, [6] * 60]


def small_cloud(rng: Rng, scale: float = 1, d: int = 16) -> Labelled:
    n = round(rng.integers(20, 100) * scale)
    return rng.standard_normal((n, d)), np.zeros(n, int)


def dominant_axes(rng: Rng, scale: float = 1, d: int = 768) -> Labelled:
    """One cloud of unit rows, whose spread falls off from axis to axis as embeddings' does."""
    n = round(300 * scale)
    return unit(rng.standard_normal((n, d)) * np.arange(1.0, d + 1) ** -0.5), np.zeros(n, int)


def is_right(y: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the scored rows get their classes, and about as many clusters."""
    y, labels = y[y >= 0], labels[y >= 0]
    return abs(len(np.unique(labels)) / (y.max() + 1) - 1) < 0.045 and ari(y, labels) > 0.8


KINDS = {
    "a second factor": Kind(second_factor),
    "nested topics": Kind(nested),
    "a small class by a large one": Kind(small_by_large),
    "a class 1.5 times as wide": Kind(partial(wider_class, factor=1.5)),
    "a class twice as wide": Kind(wider_class),
    "a few huge columns": Kind(huge_columns),
    "distances full of ties": Kind(tied_distances, {"metric": "precomputed"}),
    "a skewed cloud": Kind(skewed_cloud),
    "near-copies in a plane": Kind(copies_in_a_plane),
    "loose views": Kind(loose_views),
    "much background": Kind(background),
    "empty documents": Kind(empty_documents, {"metric": "cosine"}),
    "a small cloud": Kind(small_cloud),
    "a cloud with dominant axes": Kind(dominant_axes),
}
