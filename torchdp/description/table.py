"""The table of clusters, and its forms as text, as HTML and as a data frame."""

from __future__ import annotations

import html
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdp.core.inputs import Array, to_host
from torchdp.core.options import import_extra
from torchdp.core.result import Record
from torchdp.description.cells import one_line

_SHOWN = 60  # clusters, where the table appears unasked
_NUMBER_COLUMNS = 3
_TEXT_QUOTE, _HTML_QUOTE = 60, 160  # characters


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Description(Record):
    """A line for each cluster. ``print`` gives all; a prompt or a notebook shows the 60 largest.

    Attributes
    ----------
    sizes : (n_clusters,) int64
    names : tuple of str
        The first three `terms`, or else "cluster 7".
    terms : tuple of tuples of str
        Up to ten that set each cluster's texts apart, the most telling first.
    exemplars : (n_clusters, 3) int64
        Typical rows, padded with -1.
    nearest : (n_clusters,) int64
        The cluster with the nearest centroid or, where there are none, first exemplar. It is -1 for
        a lone cluster, and if the result has neither centroids nor the fitted rows.
    """

    sizes: Array
    names: tuple[str, ...]
    terms: tuple[tuple[str, ...], ...]
    exemplars: Array
    nearest: Array
    _quotes: tuple[tuple[str, ...], ...] | None  # the exemplars' texts
    _n_rows: int

    def to_pandas(self) -> Any:
        """Return a data frame, indexed by cluster. `texts` has the exemplars' texts, if any."""
        pandas = import_extra("pandas", "pandas", "to_pandas")
        columns = {
            "size": to_host(self.sizes),
            "name": list(self.names),
            "terms": list(map(list, self.terms)),
            "exemplars": [rows[rows >= 0].tolist() for rows in to_host(self.exemplars)],
            "nearest": to_host(self.nearest),
        }
        if self._quotes is not None:
            columns["texts"] = list(map(list, self._quotes))
        return pandas.DataFrame(columns).rename_axis("cluster")

    def __str__(self) -> str:
        return self._as_text(len(self.names))

    def __repr__(self) -> str:
        return self._as_text(_SHOWN)

    def _repr_html_(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            sides = ["right"] * _NUMBER_COLUMNS + ["left"] * 2
            texts = (html.escape(cell).replace("\n", "<br>") for cell in cells)
            parts = (f'<{tag} style="text-align:{s}">{t}</{tag}>' for s, t in zip(sides, texts))
            return f"<tr>{''.join(parts)}</tr>"

        header, *lines = self._cells(_SHOWN, None, _HTML_QUOTE)
        # The classes keep a notebook from setting text between dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{self._caption(_SHOWN)}</p>'
            f"<table><thead>{line('th', header)}</thead>"
            f"<tbody>{''.join(line('td', cells) for cells in lines)}</tbody></table></div>"
        )

    def _as_text(self, most: int) -> str:
        table = self._cells(most, 1, _TEXT_QUOTE)
        widths = [max(map(_width, column)) for column in zip(*table)]

        def padded(at: int, cell: str) -> str:
            room = " " * (widths[at] - _width(cell))
            return room + cell if at < _NUMBER_COLUMNS else cell + room

        lines = ("  ".join(padded(*each) for each in enumerate(cells)).rstrip() for cells in table)
        return "\n".join([self._caption(most), *lines])

    def _cells(self, most: int, n_quotes: int | None, length: int) -> list[list[str]]:
        """Return the header, and the lines of the `most` largest clusters."""
        sizes, nearest, exemplars = map(to_host, (self.sizes, self.nearest, self.exemplars))
        last = ["exemplars"] if self._quotes is None else ["name", "typical text"]
        table = [["cluster", "size", "nearest", *last]]
        for at in np.sort(np.argsort(-sizes, kind="stable")[:most]):
            if self._quotes is None:
                last = [", ".join(str(row) for row in exemplars[at] if row >= 0)]
            else:
                quotes = (one_line(text, length) for text in self._quotes[at][:n_quotes])
                last = [self.names[at], "\n".join(quotes)]
            other = str(nearest[at]) if nearest[at] >= 0 else "-"
            table.append([str(at), f"{sizes[at]:,}", other, *last])
        return table

    def _caption(self, most: int) -> str:
        note = f". These are the {most} largest; to_pandas() has all." * (len(self.names) > most)
        return caption(to_host(self.sizes), self._n_rows) + note


def caption(sizes: np.ndarray, n_rows: int) -> str:
    text, noise = (
        f"{plural(len(sizes), 'cluster')} in {plural(n_rows, 'row')}",
        n_rows - sizes.sum(),
    )
    return f"{text}, {noise:,} as noise" if noise else text


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _width(text: str) -> int:
    """Return how many cells of a terminal `text` takes."""
    visible = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)
