"""What the explorer's page holds of a result, as plain lists."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchdp.core.inputs import to_host
from torchdp.core.options import make_generator
from torchdp.description.call import describe
from torchdp.description.cells import clipped
from torchdp.description.table import caption
from torchdp.description.terms import Vocabulary, name_of
from torchdp.plot.legends import Column, cluster_palette, legend
from torchdp.plot.projection import label_position
from torchdp.plot.thumbnails import thumbnails

MAX_POINTS, MAX_IMAGES = 100_000, 20_000
_ALL_CHARACTERS, _MAX_CHARACTERS = 40_000_000, 10_000  # of all texts on a page, and of one
_TERMS = 10


def page_data(
    result: Any, texts: list[str] | None, images: Any, columns: list[Column]
) -> dict[str, Any]:
    """Return the data that the page's script reads. A list by row has the sampled rows only."""
    table, labels, k = describe(result), to_host(result.labels), result.n_clusters
    exemplars = to_host(table.exemplars)
    rows = fair_sample(len(labels), MAX_POINTS if images is None else MAX_IMAGES, exemplars)
    rows = rows[_typical_first(rows, exemplars, to_host(result.strengths))]
    pictures = None if images is None else thumbnails(images, rows)  # these may be refused
    vocabulary = None if texts is None else Vocabulary(texts)
    points = to_host(result.layout())[rows].astype(np.float64).round(3)

    # Without texts only the result's own clusters have names: their numbers.
    tree = labels[None] if vocabulary is None else to_host(result.tree().labels)
    own = (tree.max(1) + 1).tolist().index(k)
    terms = [()] * k if vocabulary is None else vocabulary.terms(labels, k, _TERMS)
    names = [name_of(each) or table.names[at] for at, each in enumerate(terms)]
    levels = []
    for at, level in enumerate(tree):
        if at == own or vocabulary is None:
            levels.append(_places(names, level[rows], points))
        else:
            others = list(map(name_of, vocabulary.terms(level, level.max() + 1)))
            levels.append(_places(others, level[rows], points))

    notes, shown = [], None
    if len(rows) < len(labels):
        notes.append(f"The map, lists and search have a random sample of {len(rows):,} rows.")
    if texts is not None:
        length = min(_ALL_CHARACTERS // len(rows), _MAX_CHARACTERS)
        shown = [clipped(texts[row], length) for row in rows]
        if any(len(texts[row]) > length for row in rows):
            notes.append(f"Texts are cut at {length:,} characters.")
    sizes = to_host(table.sizes)
    return {
        "title": caption(sizes, len(labels)),
        "notes": notes,
        "rows": rows.tolist(),
        "x": points[:, 0].tolist(),
        "y": points[:, 1].tolist(),
        "labels": labels[rows].tolist(),
        "texts": shown,
        "images": pictures,
        "columns": [legend(name, [cells[row] for row in rows]) for name, cells in columns],
        "names": names,
        "terms": terms,
        "sizes": sizes.tolist(),
        "nearest": to_host(table.nearest).tolist(),
        "noise": int(np.count_nonzero(labels < 0)),
        "palette": cluster_palette(),
        "levels": levels,
        "ownLevel": own,
    }


def fair_sample(n: int, limit: int, exemplars: np.ndarray) -> np.ndarray:
    """Return up to `limit` rows, rising: one of the `exemplars` a cluster, the rest at random."""
    keys = make_generator(0).random(n)
    keys[exemplars[:, 0]] = -1
    return np.sort(np.argsort(keys, kind="stable")[:limit])


def _typical_first(rows: np.ndarray, exemplars: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Order the `rows` as a cluster's list shows them: its exemplars, then by falling strength."""
    keys, given = -strengths.astype(np.float64), exemplars >= 0
    keys[exemplars[given]] = np.nonzero(given)[1] - exemplars.shape[1] - 1
    return np.argsort(keys[rows], kind="stable")


def _places(names: list[str], labels: np.ndarray, points: np.ndarray) -> list[list[Any]]:
    """Return ``[name, x, y]`` for each named cluster that is on the map, the largest first."""
    sizes = np.bincount(labels + 1, minlength=len(names) + 1)
    _, *groups = np.split(points[np.argsort(labels, kind="stable")], sizes.cumsum()[:-1])
    return [
        [names[at], *label_position(groups[at]).tolist()]
        for at in np.argsort(-sizes[1:], kind="stable")
        if names[at] and len(groups[at])
    ]
