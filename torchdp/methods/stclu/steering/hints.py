"""``init=``, ``known=``, ``must_link=`` and ``cannot_link=``: reading them, and their checks."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchdp.core.inputs import as_tensor, to_host
from torchdp.core.result import Result

NAMES = ("init", "known", "must_link", "cannot_link")
_NO_TEXT = ("", "-1")  # NumPy makes text of a -1 among strings


class Labels(NamedTuple):
    """Labels of some rows of x."""

    codes: np.ndarray  # (n,) a place in `names`, or -1
    names: np.ndarray  # rising

    def name(self, row: int) -> str:
        return repr(self.names[self.codes[row]].item())


class Hints(NamedTuple):
    """The caller's hints about the rows of x. Labels of no row at all are None."""

    init: Labels | None
    known: Labels | None
    must: np.ndarray  # (p, 2)
    cannot: np.ndarray  # (q, 2)

    @classmethod
    def read(cls, n: int, init: Any, known: Any, must_link: Any, cannot_link: Any) -> Hints | None:
        """Check the options against `n` rows. Returns None if they say nothing."""
        hints = cls(
            _read_labels(init, "init", n),
            _read_labels(known, "known", n),
            _read_pairs(must_link, "must_link", n),
            _read_pairs(cannot_link, "cannot_link", n),
        )
        return hints if hints.init or hints.known or hints.has_links else None

    @property
    def has_links(self) -> bool:
        return bool(len(self.must) or len(self.cannot))

    @property
    def n_classes(self) -> int:
        return len(self.known.names) if self.known else 0

    def lasting(self, n: int) -> dict[str, Any]:
        """Return the classes and links as options, for these rows and further ones up to `n`."""
        known = self.known and np.r_[self.known.codes, np.full(n - len(self.known.codes), -1)]
        return {"known": known, "must_link": self.must, "cannot_link": self.cannot}

    def with_weights(self, counted: np.ndarray) -> Hints:
        """Refuse what must hold of a row that is not `counted` (n,), and drop its earlier label."""
        labelled = np.flatnonzero(self.known.codes >= 0) if self.known else self.must[:0, 0]
        for name, rows in zip(NAMES[1:], (labelled, self.must.ravel(), self.cannot.ravel())):
            if len(lost := rows[~counted[rows]]):
                raise ValueError(
                    f"{name} names row {lost[0]}, whose sample_weight is 0, so that it takes no "
                    f"part in the fit. Give it a weight, or leave it out of {name}."
                )
        if self.init is None:
            return self
        codes = np.where(counted, self.init.codes, -1)
        return self._replace(init=self.init._replace(codes=codes) if codes.max() >= 0 else None)


def _read_labels(labels: Any, name: str, n: int) -> Labels | None:
    if labels is None:
        return None
    if isinstance(labels, Result):
        raise ValueError(f"{name} is a {type(labels).__name__}. Pass its .labels.")
    listed = isinstance(labels, (list, tuple)) and len(labels) > 0
    if isinstance(labels[0] if listed else labels, Tensor):
        values = to_host(as_tensor(labels, name))
    else:
        values = np.asarray(labels, dtype=object if listed else None)
    if values.shape != (n,):
        raise ValueError(
            f"{name} has shape {values.shape}, but x has {n} rows. Pass one label for each row, "
            "with -1 where there is none."
        )
    if np.ma.isMaskedArray(labels) or hasattr(labels, "isna"):
        missing = labels.isna() if hasattr(labels, "isna") else np.ma.getmaskarray(labels)
        values = np.where(missing, -1, values.astype(object)) if missing.any() else values
    if values.dtype.kind in "OT":
        values = _of_objects(values.tolist(), name)
    if values.dtype.kind in "SU":
        values = values.astype(str)
        given = ~np.isin(values, _NO_TEXT)
    else:
        values = _whole_numbers(values, name)
        given = values >= 0
    codes = np.full(n, -1)
    names, codes[given] = np.unique(values[given], return_inverse=True)
    return Labels(codes, names) if len(names) else None


def _of_objects(values: list[Any], name: str) -> np.ndarray:
    """Return text or numbers, in which None, NaN and pandas' NA have become -1."""
    na = getattr(sys.modules.get("pandas"), "NA", None)
    values = [-1 if each is None or each is na or each != each else each for each in values]
    if any(isinstance(each, str) for each in values):
        for row, each in enumerate(values):
            if not isinstance(each, str) and each != -1:
                raise ValueError(
                    f"{name} mixes text with {each!r} in row {row}. Pass text or whole numbers, "
                    "with None or -1 for a row that has no label."
                )
        return np.array([each if isinstance(each, str) else "" for each in values])
    return np.array(values)


def _whole_numbers(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype.kind in "biu":
        return values.astype(np.int64) if values.dtype == bool else values
    row = 0
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), -1, values)
        if (whole := np.isfinite(values) & (values == np.floor(values))).all():
            return values.astype(np.int64)
        row = int(whole.argmin())
    raise ValueError(
        f"{name} holds {values[row]} in row {row}, which is no label. Pass whole numbers or text."
    )


def _read_pairs(pairs: Any, name: str, n: int) -> np.ndarray:
    values = np.empty(0) if pairs is None else to_host(as_tensor(pairs, name))
    if not values.size:
        return np.empty((0, 2), np.int64)
    if values.shape[1:] != (2,) or values.dtype.kind not in "iu":
        raise ValueError(
            f"{name} has shape {values.shape} and dtype {values.dtype}, but must hold pairs of row "
            "indices. Pass integers of shape (p, 2), such as [(0, 5), (3, 4)]."
        )
    values = values.astype(np.int64)
    if len(bad := np.flatnonzero(((values < 0) | (values >= n)).any(1))):
        raise ValueError(
            f"{name}[{bad[0]}] is {tuple(values[bad[0]].tolist())}, but x has {n} rows. "
            f"Pass row indices from 0 to {n - 1}."
        )
    return values
