"""The paper's outward test as a proposal, which stands where valleys part most of its clusters.

The test pools its evidence over all peaks, so it finds overlapping blobs whose valleys are too
shallow to pass one by one. But it also takes the ripples along a curve for peaks, and its last
center or two can be spare.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.graph import Graph
from torchdp.graph.neighborhoods import Neighborhoods
from torchdp.graph.sets import Sets
from torchdp.methods.stclu.hierarchy import Basins, levels
from torchdp.methods.stclu.level_scores import LevelScorer, evenly_between
from torchdp.methods.stclu.lowdim.valleys import count_parted
from torchdp.methods.stclu.rows import Rows, paper_k
from torchdp.peaks.decision import Peaks
from torchdp.peaks.links import follow_parents
from torchdp.peaks.outward import outward_test

_SCORED_LEVELS = 24


def outward_labels(
    rows: Rows,
    peaks: Peaks,
    lists: Neighborhoods,
    graph: Graph,
    points: np.ndarray,
    at_least: np.ndarray,
    alpha: float,
) -> tuple[Tensor, np.ndarray] | None:
    """Return the test's clusters, and the sets (B,) in which `at_least` so many of them stand."""
    config, work = rows.config, graph.work
    of_row, merges, counts = _trees(rows, peaks, points, alpha)
    if not (stands := (at_least > 1) & (counts >= at_least)).any():
        return None
    trees, needed = (
        Basins(work.upload(of_row), Sets(counts, work.device)),
        config.outward_agreement * counts,
    )
    stands &= count_parted(trees, lists, graph, config) >= np.maximum(2, needed)
    if not stands.any():
        return None
    low = np.where(stands, np.maximum(at_least, np.ceil(needed)), counts).astype(np.int64)
    order, best = work.upload(merges), counts[None]
    if (low < counts).any():
        scorer = LevelScorer(order[None], trees, graph, rows.vectors, config)
        scored = scorer.score(evenly_between(low, counts, _SCORED_LEVELS))
        tied = scored.scores >= (1 - config.spare_center / counts) * scored.scores.max(0)
        best = scored.at(tied.argmax(0)[None]).counts
    return levels(order, trees.sets, best)[0][trees.of_row], stands


def _trees(rows: Rows, peaks: Peaks, points: np.ndarray, alpha: float) -> tuple[np.ndarray, ...]:
    """Return each row's center, the merges of those by rising gamma, and how many each set has.

    In a large set the test runs on an even sample, whose nearest row the others follow.
    """
    sets, most, nearest = rows.sets, rows.config.max_tested_rows, slice(None)
    if sets.count == 1 and sets.n > most:
        sample, sets = rows.vectors.sample(most)[0][0].sort().values, Sets.one(most, sets.device)
        source = rows.source.among(sample, sets, np.zeros(1, np.int64))
        peaks = source.peaks(source.search(paper_k(sets.sizes)))
        nearest = cKDTree(points[to_host(sample)]).query(points)[1]
    gamma, parent, found = to_host(peaks.gamma), to_host(peaks.parent), []
    for span in sets.spans():
        falling = np.argsort(np.where(parent[span] < 0, -np.inf, -gamma[span]), kind="stable")
        found.append(falling[: outward_test(gamma[span], alpha).n_centers] + span.start)
    centers, counts = np.concatenate(found), np.array([len(each) for each in found])
    of_row = follow_parents(torch.from_numpy(parent), torch.from_numpy(centers)).numpy()
    gone = np.concatenate([of_row[each[:0:-1]] for each in found])
    return of_row[nearest], np.column_stack([gone, of_row[parent[centers[gone]]]]), counts
