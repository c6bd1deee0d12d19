"""The format of configs/PAPER/NAME.toml: one table of a paper, with a ``[[run]]`` for each row.

    title = "Table 2: the A-sets"        # and an optional `note`, printed below the table
    method = "ldps_means"                # any key of a run may stand here, as the default for all
    scale = "minmax"
    measures = ["k", "sse"]

    [[run]]
    name = "A1"
    data = "papers/a1"
    settings = { n_clusters = "$k" }     # merged with the file's settings
    paper = { k = 20, sse = 6.75 }

A *hook* is a name with a dot: ``"gmeans.synthetic"`` is that function of bench/papers/gmeans.py.

Keys of a run
-------------
name
    The row's label; by default the name of the data.
data
    A set under ``--data``, or a list of sets to join; or ``{ generator = HOOK, ... }``, which is
    called with the other keys and ``seed=``, and returns ``x, y``.
classes, rows
    Keep these classes (a list, or a count of the first ones); then the first `rows` rows.
images
    True keeps images as (n, h, w). By default each becomes one row.
scale
    ``"minmax"`` or ``"standard"`` for each column, or ``"unit"`` for rows of length 1.
prepare
    A hook ``(x, y) -> x, y``, applied after `scale`.
distances
    A metric. The method gets its n-by-n matrix in place of x, computed once for all runs that
    share it, so say ``"precomputed"`` in the settings. Scores such as `sse` get the rows.
method
    A function of torchdp, or a hook. It is called with x and the settings, and also with ``y=``
    (the true labels), ``random_state=`` and ``device=`` if it has such parameters. It returns a
    result, labels, or a dict of figures, which may include ``"labels"``. Without a method the row
    only quotes the paper.
settings
    ``"$k"`` stands for the true number of classes, and ``{ object = NAME, ... }`` for a call of
    that torchdp class or hook: ``metric = { object = "Geodesic", n_neighbors = 3 }``.
vary
    Lists of settings, as in ``{ n_neighbors = [5, 10] }``: one row for each combination.
seeds, average
    The number of seeds, from 0, and ``"mean"`` (shown with the standard deviation) or ``"median"``.
measures
    The columns, besides those in `paper`: ``"k"``, ``"seconds"``, ``"noise"`` (the share labelled
    -1), a function of `torchdp.scores`, a field or key of what the method returned, or a hook
    ``(x, y, result) -> number``.
noise
    How scores count rows that the method labels -1: as one ``"cluster"`` (the default), as
    ``"singletons"``, or not at all (``"drop"``). Rows whose true label is -1 never count.
paper
    The paper's figure, a number or text, for each measure.
"""

from __future__ import annotations

import dataclasses
import itertools
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchdp.core.options import check_choice, check_integer

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

CONFIGS = Path(__file__).parents[2] / "configs"


@dataclass(frozen=True)
class Run:
    """One row of a table."""

    name: str
    data: Any = None
    classes: int | list[int] | None = None
    rows: int | None = None
    images: bool = False
    scale: str = "none"
    prepare: str | None = None
    distances: Any = None
    method: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    seeds: int = 1
    average: str = "mean"
    measures: Sequence[str] = ()
    noise: str = "cluster"
    paper: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, ("none", "minmax", "standard", "unit"))
        check_choice("average", self.average, ("mean", "median"))
        check_choice("noise", self.noise, ("cluster", "singletons", "drop"))
        check_integer("seeds", self.seeds)
        if self.method and self.data is None:
            raise ValueError(f"the run {self.name!r} has a method but no data")

    @property
    def columns(self) -> list[str]:
        """The measures, and those that the paper quotes. A hook goes by its last name there."""
        short = [name.rpartition(".")[2] for name in self.measures]
        return list(dict.fromkeys([*short, *self.paper]))


@dataclass(frozen=True)
class Experiment:
    """One file."""

    title: str
    note: str
    runs: list[Run]

    @classmethod
    def read(cls, path: Path) -> Experiment:
        try:
            shared = tomllib.loads(path.read_text(encoding="utf-8"))
            title, note = shared.pop("title", path.stem), shared.pop("note", "")
            runs = [run for own in shared.pop("run", [{}]) for run in _runs(shared, own)]
        except ValueError as error:
            raise SystemExit(f"{path}: {error}") from None
        return cls(f"{path.parent.name}: {title}", note, runs)


def find_configs(names: Sequence[str]) -> list[Path]:
    """Return the files that `names` stand for; all of configs/ if there are none."""
    found: list[Path] = []
    for name in names or [""]:
        paths = CONFIGS / name, CONFIGS / f"{name}.toml", Path(name)
        match = next((each for each in paths if each.exists()), CONFIGS / name)
        files = [match] if match.is_file() else sorted(match.rglob("*.toml"))
        if not files:
            raise SystemExit(f"No experiment is called {name!r}. See the files under {CONFIGS}.")
        found += files
    return found


def _runs(shared: dict[str, Any], own: dict[str, Any]) -> Iterator[Run]:
    keys = shared | own
    settings = shared.get("settings", {}) | own.get("settings", {})
    vary = keys.pop("vary", {})
    for key in keys:
        check_choice("key", key, [each.name for each in dataclasses.fields(Run)])
    name = keys.get("name") or str(keys.get("data", "")).rpartition("/")[2]
    for values in itertools.product(*vary.values()):
        varied = dict(zip(vary, values))
        label = ", ".join([name, *(f"{key}={value}" for key, value in varied.items())])
        yield Run(**keys | {"name": label, "settings": settings | varied})
