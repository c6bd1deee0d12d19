"""The outline of `stclu`: neighbors, peaks, graph, hierarchy, labels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import Origin, float_dtype, to_host
from torchdp.core.options import check_integer, make_generator
from torchdp.core.result import Fit, moved
from torchdp.core.workspace import DEFAULT_MEMORY_LIMIT, Workspace
from torchdp.distributed.collective import read_own, whole_space
from torchdp.distributed.given import read_own_neighbors
from torchdp.distributed.search import placed_neighbors
from torchdp.distributed.shards import Shards
from torchdp.graph.knn_graph import graph_workspace
from torchdp.graph.neighborhoods import Neighborhoods
from torchdp.graph.placement import Placement
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.labels import decide, decision_graph
from torchdp.methods.stclu.model import GraphModel, fit_model
from torchdp.methods.stclu.noise import NoiseRule
from torchdp.methods.stclu.options import Options
from torchdp.methods.stclu.ranks import own_share
from torchdp.methods.stclu.result import STCluResult
from torchdp.methods.stclu.rows import MAX_GRAPH_NEIGHBORS, Rows, graph_width, paper_k
from torchdp.methods.stclu.source import SpaceSource, residual_of
from torchdp.methods.stclu.state import FitState, Fitted
from torchdp.methods.stclu.steering.guide import Guide
from torchdp.methods.stclu.steering.steer import steer
from torchdp.neighbors.given import read_neighbors
from torchdp.neighbors.lists import Lists
from torchdp.peaks.copies import parallel_rows
from torchdp.peaks.decision import find_peaks
from torchdp.peaks.outward import outward_test
from torchdp.space.base import Space, true_indices
from torchdp.space.duplicates import Distinct, RowGroups, group_equal_rows, restricted


def fit(options: Options, config: Config, groups: RowGroups | None = None) -> STCluResult:
    """Cluster ``options.x``. Its `groups` of equal rows are by default those of equal values."""
    ranks, selection = options.process_group, options.selection
    rows, n = read_own(options.x, options.metric, ranks)
    work = Workspace(
        rows, device=options.device, memory_limit=options.memory_limit, progress=options.progress
    )
    weights = options.read_weights(n)
    hints = options.read_hints(n, weights)
    n = n if weights is None else weights.total()
    options.check_against(n)
    whole = whole_space(rows, options.metric, work, ranks, even=True)
    if groups is None:
        groups = group_equal_rows(whole) if weights is None else weights.groups(whole)
    space, m = restricted(whole, groups.first), len(groups.first)
    guide = hints and Guide.of(hints, groups.inverse, m)
    low, high = options.cluster_bounds(n, m, guide.n_classes if guide else 0)

    by_graph = selection != "outward" and m > 1
    residual = residual_of(space, config) if by_graph else 1
    few_axes = residual <= config.lowdim_residual
    tested = selection == "outward" or (
        selection == "auto" and few_axes and n <= config.max_tested_rows
    )
    k, width = _list_sizes(options, config, n, m, tested)
    lists, placement, k, exact, recall = _neighbor_lists(options, rows, space, groups, k, width)
    held = m if residual <= config.faint_share else len(lists.indices)  # see `lowdim.select`
    work = graph_workspace(space.work, held * min(width, lists.indices.shape[1]))
    peaks = find_peaks(space, lists, groups, k, exact, work, placement)
    if (groups := parallel_rows(space, peaks)) is not None:
        del lists, peaks, space, whole
        return fit(options, config, groups)
    own = peaks.first if m == whole.n_rows else torch.arange(m, device=work.device)
    distinct = Rows(
        source=SpaceSource(space, work, options.n_neighbors, options.exact, options.random_state),
        held=Neighborhoods.of(Lists(*(each[:, :width] for each in lists)), placement, work.device),
        peaks=replace(peaks, first=own, inverse=own),
        ids=np.zeros(1, np.int64),
        residuals=np.array([residual]),
        config=config,
        has_paper_peaks=(tested or selection == "graph")
        and m == n == whole.n_rows
        and weights is None,
    )
    del lists

    test = outward_test(to_host(peaks.gamma), options.alpha)
    graph_leaders = rule = model = None
    if by_graph:
        graph, model = fit_model(distinct, options.alpha if selection == "auto" else None)
        if options.noise is True:
            rule = NoiseRule(space, graph, peaks, model.leaders, work, config)
            graph_leaders, model = model.leaders, _without_background(distinct, rule, model)
        chosen = model.best_within(low, high)
        selection = model.selection if chosen == model.n_best else "graph"
    else:
        graph = distinct.nearest.graph(config.list_jump, config.list_surprise, work)
        chosen, selection = min(max(test.n_centers, low), high), "outward"
    del distinct

    state = FitState(
        peaks=peaks,
        graph=graph,
        model=model,
        cutoff=None if options.cutoff is None else options.cutoff / whole.unit,
        min_cluster_size=options.min_cluster_size,
        noise=options.noise,
        graph_leaders=graph_leaders,
        n_fitted=m,
        weights=moved(weights, work.device),
        config=config,
    )
    guide = guide and guide.to(work.device)
    if guide and model:
        model = steer(Fitted(state, space, work), guide, chosen, (low, high))
        state, selection = replace(state, model=model), model.selection
        chosen = model.n_best
    call = Fit.of(
        rows, metric=options.metric, device=whole.work.device, memory_limit=options.memory_limit
    )
    result = STCluResult(
        **decide(Fitted(state, space, work), chosen, low, whole, call, rule, guide),
        **decision_graph(peaks, whole.unit, float_dtype(rows)),
        selection=selection if options.n_clusters is None else "given",
        levels=() if model is None else model.levels,
        test=test,
        n_neighbors=k,
        exact=exact,
        recall=recall,
        _state=state,
        _fit=call,
    )._with_weightless_rows(whole)
    return (result if ranks is None else own_share(result, ranks))._for(Origin.of(options.x))


def _without_background(rows: Rows, rule: NoiseRule, model: GraphModel) -> GraphModel:
    """Return a model of the `rows` in which their background follows the nearest other row."""
    if model.low_dimensional:  # valleys are judged one by one
        return model
    aside, n, source = rule.background(), rows.sets.n, rows.source
    if not 0 < (count := int(aside.sum())) < n - rows.config.min_neighbors:
        return model
    assert isinstance(source, SpaceSource)
    gone, kept = true_indices(aside, count), true_indices(~aside, n - count)
    nearest = source.search_between(gone, kept, 1).gathered().indices[:, 0]
    leaders = torch.arange(n, device=aside.device).index_copy_(0, gone, kept[nearest])
    return fit_model(replace(rows.among(leaders, np.ones(1, bool)), residuals=np.ones(1)), None)[1]


def _list_sizes(options: Options, config: Config, n: int, m: int, tested: bool) -> tuple[int, int]:
    """Return how many neighbors count for the density, and how many for the graph."""
    wanted = None if options.selection == "outward" else options.n_neighbors
    (width,) = graph_width(np.array([m]), wanted, config)
    (k,) = paper_k(np.array([n])) if tested else graph_width(np.array([m]), None, config, n)
    return options.n_neighbors or int(k), int(width)


def _neighbor_lists(
    options: Options, rows: Tensor, space: Space, groups: RowGroups, k: int, width: int
) -> tuple[Lists, Placement, int, bool, float | None]:
    """Search, or read the caller's lists. Also returns the `k` they allow, `exact` and recall."""
    m = space.n_rows
    if options.neighbors is None:
        width = min(max(k, width), m - 1)
        _check_lists_fit(m, width, space.work)
        rng = make_generator(options.random_state)
        found, placement = placed_neighbors(space, width, exact=options.exact, rng=rng)
        return found.lists, placement, k, found.exact, found.recall
    if isinstance(space, Shards):
        lists, placement = read_own_neighbors(options.neighbors, len(rows), space, groups)
    else:
        lists = read_neighbors(options.neighbors, space, Distinct.of(groups))
        placement = Placement(m)
    if (width := lists.indices.shape[1]) < min(k, m - 1):
        wanted = options.n_neighbors or width
        k = check_integer("n_neighbors", wanted, 1, width, "neighbors has fewer")
    return lists, placement, k, False, None


def _check_lists_fit(n: int, width: int, work: Workspace) -> None:
    """Short lists come on top of any budget; the paper's long ones can outgrow a machine."""
    nbytes, limit = 12 * n * width, max(work.limit, DEFAULT_MEMORY_LIMIT)
    if width > MAX_GRAPH_NEIGHBORS and nbytes > limit:
        raise ValueError(
            f"n_neighbors={width} for {n:,} rows needs {nbytes:,} bytes, more than memory_limit="
            f"{work.limit:,}. Raise memory_limit, or pass a smaller n_neighbors."
        )
