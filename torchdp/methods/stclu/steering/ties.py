"""The linked rows, in the groups that must stay together. Contradictions are found here."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from torchdp.methods.stclu.steering.hints import Hints

_SHOWN = 8  # rows of a chain


class Ties(NamedTuple):
    """The distinct rows that a link names. All is on the host, and grows with the links only."""

    rows: np.ndarray  # (t,) rising
    must: np.ndarray  # (p, 2) places in `rows`
    cannot: np.ndarray  # (q, 2)
    group: np.ndarray  # (t,) shared by rows that must-links or a known class join
    classes: np.ndarray  # (groups,) the known class, or -1

    @classmethod
    def of(cls, hints: Hints, distinct: np.ndarray) -> Ties:
        """`distinct` (n,) is the same for equal rows of x."""
        named = np.concatenate([hints.must, hints.cannot])
        rows, first, places = np.unique(distinct[named].ravel(), True, True)
        must, cannot = np.split(places.reshape(-1, 2), [len(hints.must)])
        # A known class is one more node, which is linked to its rows.
        codes = hints.known.codes if hints.known else np.full(len(distinct), -1)
        labelled = np.flatnonzero((codes >= 0) & np.isin(distinct, rows))
        to_class = np.column_stack(
            [rows.searchsorted(distinct[labelled]), len(rows) + codes[labelled]]
        )
        graph = pair_graph(np.concatenate([must, to_class]), len(rows) + hints.n_classes)
        count, group = csgraph.connected_components(graph, directed=False)

        def chain(start: int, end: int) -> str:
            names = [f"row {row}" for row in named.ravel()[first].tolist()]
            for row, place in zip(labelled, to_class[:, 0]):
                names[place] = f"row {row}"
            names += [
                f"class {each!r}" for each in (hints.known.names.tolist() if hints.known else ())
            ]
            steps = [names[node] for node in _path(graph, start, end)]
            return " - ".join(steps if len(steps) <= _SHOWN else [*steps[:4], "...", *steps[-3:]])

        classes, of_class = np.full(count, -1), group[len(rows) :]
        classes[of_class] = np.arange(hints.n_classes)
        if len(bad := np.flatnonzero(classes[of_class] != np.arange(hints.n_classes))):
            way = chain(len(rows) + bad[0], len(rows) + classes[of_class[bad[0]]])
            raise ValueError(
                f"Two classes of known are joined by must_link or by equal rows: {way}. Drop one "
                "of those links or labels."
            )
        if len(bad := np.flatnonzero(np.equal(*group[cannot.T]))):
            (a, b), (start, end) = hints.cannot[bad[0]].tolist(), cannot[bad[0]]
            why = "they are one row" if a == b else "the rows are equal"
            why = why if start == end else f"must_link or known joins them: {chain(start, end)}"
            raise ValueError(
                f"cannot_link[{bad[0]}] parts rows {a} and {b}, but {why}. Drop that pair"
                f"{'' if start == end else ', or a step of that chain'}."
            )
        used, group = np.unique(group[: len(rows)], return_inverse=True)
        return cls(rows, must, cannot, group, classes[used])


def pair_graph(pairs: np.ndarray, n: int) -> sparse.csr_matrix:
    """Return the graph of `n` nodes with an edge for each of the `pairs` (p, 2)."""
    return sparse.csr_matrix((np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), (n, n))


def _path(graph: sparse.csr_matrix, start: int, end: int) -> list[int]:
    before, path = csgraph.breadth_first_order(graph, end, directed=False)[1], [start]
    while path[-1] != end:
        path.append(before[path[-1]])
    return path
