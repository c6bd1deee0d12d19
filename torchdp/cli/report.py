"""``--report FILE`` and ``--text COLUMN``: the explorer's page for the rows of a file.

A command takes three steps, so that whatever can be refused is refused before the fit:

1. `check_report`, once the method is known. The report's path goes to `check_outputs` with the
   other outputs.
2. `read_report`, once the files are read. The ``--text`` column is to be read as it is, and is
   neither a feature nor the id.
3. `Report.write`, as one of the writers of `write_outputs`: ``lambda path: page.write(path, fit)``.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torchdp.cli.source import listed
from torchdp.core.options import import_extra
from torchdp.description.cells import read_cells

_SUFFIXES = (".html", ".htm")


class Report(NamedTuple):
    """What the page shows of each row, besides its cluster."""

    texts: list[Any] | None
    columns: dict[str, list[Any]]

    def write(self, path: Path, result: Any) -> None:
        """Write the page of `result`. The `path` may be a draft's, with any suffix."""
        from torchdp.plot import explorer

        explorer(result, path, texts=self.texts, columns=self.columns)


def check_report(report: Path | None, text: str | None, method: str) -> None:
    """Refuse ``--report`` and ``--text`` where they cannot work. Both may be absent."""
    if report is None:
        if text is not None:
            raise ValueError(f"--text {text} names a report's texts. Add --report FILE.html.")
        return
    if report.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--report {report} must end in {' or '.join(_SUFFIXES)}.")
    if method != "stclu":
        raise ValueError(f"--report needs the method stclu, not {method}. Drop one of the two.")
    import_extra("matplotlib", "matplotlib", "--report")
    import_extra("plotly.offline", "plotly", "--report")
    if text is not None:
        import_extra("sklearn", "scikit-learn", "--text")


def read_report(columns: Mapping[str, Any], text: str | None, n_rows: int) -> Report:
    """Check the columns that the page is to show, against the `n_rows` that are to be fitted.

    Parameters
    ----------
    columns
        By name, each a list, a 1-D array or an Arrow column: the one that `text` names, and any
        others to show, search and color by, such as the id and those that are no features.
    text
        The value of ``--text``, spelled as in `columns`.
    """
    if text is not None and text not in columns:
        others = f"only {listed(list(columns))}" if columns else "no column"
        raise ValueError(
            f"--text names {text!r}, but besides its features the file has {others}. "
            "Name the column of texts, or drop --text."
        )
    cells = {name: read_cells(each, f"Column {name!r}", n_rows) for name, each in columns.items()}
    return Report(None if text is None else cells.pop(text), cells)
