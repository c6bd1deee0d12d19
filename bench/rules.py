"""What each rule of `stclu` is worth: the quality with that rule switched off.

The labelled sets give a mean ARI, and the generated ones the share of draws that come out right.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import torchdp
from bench import hard_sets, harness, messy_sets
from bench import quality_sets as sets
from torchdp.methods.stclu.call import with_config
from torchdp.methods.stclu.config import DEFAULT
from torchdp.scores import ari

_SEEDS = 3
_SEARCHED_ONCE = 3000  # the rows from which a set's neighbors are found once for all rules


#: For each rule, the constants that switch it off, or a function of the method and its stand-in.
RULES: dict[str, dict[str, Any]] = {
    "nothing": {},
    "list jumps": {"list_jump": 1e6},
    "stranded rows": {"stranded_spacing": 1e6},
    "near-copies": {"copy_pairs": 1e9},
    "tight groups": {"least_groups": 10**9},
    "edges in the merge cost": {"edge_powers": (0, 4)},
    "damping huge columns": {"huge_residual": 0},
    "the order by edges": {"edge_powers": DEFAULT.edge_powers[:1]},
    "isolation": {"isolation_power": 0},
    "entropy": {"entropy_power": 0},
    "the entropy's floor": {"entropy_floor": 0},
    "less entropy in few columns": {"few_columns": 0},
    "margins by size": {"margin_weight": 0},
    "further candidates": {"candidates": 1},
    "k-means": {"mean_rounds": 0},
    "votes": {"vote_rounds": 0, "weighted_vote_rounds": 0},
    "islands": {"highdim.select.find_islands": lambda *_: None},
    "joining clouds": {"highdim.select.join_clouds": lambda *_: None},
    "valleys": {"lowdim_dimension": 0, "faint_share": 0},
    "faint axes": {"faint_share": DEFAULT.lowdim_residual},
    "the outward test": {"lowdim.select.outward_labels": lambda *_: None},
    "gaps": {"lowdim.select.split_at_gaps": lambda labels, *_: labels},
    "the mixture": {"mixture_gain": 1e6},
}


class Task(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    options: dict[str, Any]


def labelled(data: Path | None) -> dict[str, list[Task]]:
    def task(case: sets.Case) -> Task:
        searched = len(case.x) > _SEARCHED_ONCE and case.x.shape[1] > 4
        return Task(case.x, case.y, {"neighbors": torchdp.knn(case.x, 30)} if searched else {})

    tables = {
        "embeddings": sets.embeddings(data),
        "features": sets.stored(data, "features"),
        "trained": sets.trained(data),
        "umap": sets.after_umap(data),
        "lowdim": sets.stored(data, "lowdim"),
    }
    return {name: [task(case) for case in cases] for name, cases in tables.items()}


def generated() -> list[Task]:
    draws = [*messy_sets.INPUTS.values(), partial(messy_sets.small_beside_large, d=2)]
    kinds = [*hard_sets.KINDS.values(), *map(hard_sets.Kind, draws)]
    return [
        Task(*draw(np.random.default_rng(seed)), options)
        for draw, options in kinds
        for seed in range(_SEEDS)
    ]


def without(rule: str, tasks: list[Task], device: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the true and the found labels of each task."""
    off = RULES[rule]
    config = replace(DEFAULT, **{name: value for name, value in off.items() if "." not in name})
    with ExitStack() as stack:
        for name in (name for name in off if "." in name):
            stack.enter_context(patch(f"torchdp.methods.stclu.{name}", off[name]))
        for x, y, options in tasks:
            yield y, np.asarray(with_config(x, config, device=device, **options).labels)


def main() -> None:
    args = harness.parse(harness.parser(__doc__), RULES)
    tables, drawn = labelled(args.data), generated()

    def row(rule: str) -> list[Any]:
        means = [
            np.mean(
                [ari(y[y >= 0], found[y >= 0]) for y, found in without(rule, each, args.device)]
            )
            for each in tables.values()
        ]
        right = [hard_sets.is_right(*pair) for pair in without(rule, drawn, args.device)]
        return [rule, *means, f"{np.mean(right):.0%}"]

    harness.print_table(["Without", *tables, "generated"], map(row, args.tables))


if __name__ == "__main__":
    main()
