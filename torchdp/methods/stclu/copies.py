"""Near-copies, which stand aside while the clusters are chosen, and then follow a leader."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import to_host
from torchdp.graph.sums import sum_by_label
from torchdp.methods.stclu.clustering import Clustering
from torchdp.methods.stclu.rows import Rows
from torchdp.peaks.copies import leaders_within

_CROWD = 4  # the neighbor whose distance shows how dense the rows around are


class TightGroups(NamedTuple):
    """Many small groups, which may be classes or the copies of one row each."""

    leaders: Tensor  # (n,)
    found: np.ndarray  # (B,) the sets whose clusters are such groups
    size: np.ndarray  # (B,) the rows of a usual group; 0 if it is as tight as rounding


def without_near_copies(rows: Rows) -> Rows:
    """Return the leaders, or all rows of a set that has too few near-copies to sway a level."""
    config, everyone = rows.config, np.ones(rows.sets.count, bool)
    todo = everyone
    while True:
        before, (usual, close, loose) = rows.sets, _radii(rows)
        # Clean rows have too few even within the widest radius.
        widest = leaders_within(rows.peaks.delta, rows.peaks.parent, loose)
        if not (todo := todo & _sway(widest, rows)).any():
            return rows
        leaders = _near_copy_leaders(rows, usual, close, loose)
        if not (todo := todo & _sway(leaders, rows)).any():
            return rows
        own = torch.arange(before.n, device=before.device)
        rows = rows.among(leaders.where(before.each(todo), own), everyone)
        # Many copies shorten the distances by which they are judged, and so hide some others.
        if not (todo := rows.sets.sizes < (1 - config.many_copies) * before.sizes).any():
            return rows


def looseness(rows: Rows, fewer: Rows) -> np.ndarray:
    """Return the usual delta (B,) of the `rows` that stand aside, over that among the `fewer`."""
    aside = fewer.peaks.first[fewer.peaks.inverse[rows.peaks.first]] != rows.peaks.first
    inner = rows.sets.median(rows.peaks.delta.masked_fill(~aside, torch.nan))
    return to_host((inner / fewer.sets.median(fewer.peaks.delta)).nan_to_num_(0))


def tight_groups(rows: Rows, found: Clustering) -> TightGroups | None:
    """If some set's clusters are many tight little groups, return those."""
    sets, config, peaks, k = rows.sets, rows.config, rows.peaks, int(found.counts.max())
    many = found.counts >= np.maximum(config.least_groups, sets.sizes / (2 * config.largest_group))
    if not many.any():
        return None
    tops = peaks.densest(sets.offset(found.labels, k), sets.count * k)
    between = peaks.delta[tops].view(sets.count, k)
    real = torch.arange(k, device=sets.device) < sets.tensor(found.counts)[:, None]
    between = sets.at_label(between.masked_fill_(~real, torch.nan), found.labels)
    inner, outer = to_host(torch.stack([sets.median(peaks.delta), sets.median(between)]))
    radius = np.minimum(np.sqrt(inner * outer), np.where(found.low_dimensional, 3 * inner, np.inf))
    # No radius finds loose views of a row, but the clusters do, and are too small for classes.
    tight = inner < config.loosest_group * outer
    views = ~tight & (sets.sizes < config.most_views * found.counts)
    if not (many := many & (tight | views)).any():
        return None
    leaders = leaders_within(peaks.delta, peaks.parent, sets.each(radius))
    leaders = tops[sets.offset(found.labels, k)].where(sets.each(views), leaders)
    sizes = sum_by_label(leaders, None, sets.n)
    # Rows have equally many views, though a cluster may hold those of two.
    common = sets.each(sets.median(sizes.float().masked_fill_(sizes == 0, torch.nan))).long()
    steps = rows.nearest.step(torch.where(sets.each(views), common, sizes) - 1)[leaders].float()
    usual = [sets.median(sizes[leaders].float()), sets.median(steps), sets.sums(sizes > 0).float()]
    in_large = sets.sums(sizes * (sizes > config.largest_group)).float()
    size, step, count, dense = to_host(torch.stack([*usual, in_large]))
    # Any radius cuts classes into pieces. Real groups end in a step, or are the clusters.
    real = np.where(size < config.least_class, step > config.copy_step, count < 1.2 * found.counts)
    real = np.where(views, step > config.island_jump, real)
    many &= (real | found.low_dimensional) & (size > 1)
    many &= dense <= config.largest_share * sets.sizes  # else the others are small classes
    return (
        TightGroups(leaders, many, size * (inner > config.jitter * outer)) if many.any() else None
    )


def _sway(leaders: Tensor, rows: Rows) -> np.ndarray:
    """Whether the groups of these `leaders` hold enough pairs of rows to sway each set's level."""
    sets = rows.sets
    pairs = to_host(sets.sums(sum_by_label(leaders, None, sets.n).square_())) - sets.sizes
    return pairs > rows.config.copy_pairs * sets.sizes


def _radii(rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    """Give each row its set's usual delta, and the radii of close and of loose copies."""
    sets, config, usual = rows.sets, rows.config, _usual_delta(rows)
    # In D dimensions, a share t^D of the rows come t times as close by chance.
    by_chance = config.chance_copies ** (1 / rows.nearest.dimension_across_gaps)
    shares = config.close_copies, by_chance.clip(config.close_copies, config.loose_copies)
    crowded = rows.few_axes | (sets.sizes <= config.few_rows)
    close, loose = (sets.each(np.where(crowded, config.jitter, each)) * usual for each in shares)
    return usual, close, loose


def _near_copy_leaders(rows: Rows, usual: Tensor, close: Tensor, loose: Tensor) -> Tensor:
    """Return each row's leader, where up to five sixths of the rows are spare copies.

    A `close` link always counts. A `loose` one counts unless it makes a group so large that it is
    a dense cluster. Where the rows around are dense, but too far apart for copies, their distance
    takes the `usual` delta's place. With more copies that delta is theirs, and `tight_groups` finds
    them.
    """
    sets, config, delta, parent = rows.sets, rows.config, rows.peaks.delta, rows.peaks.parent
    theirs = rows.nearest.column(_CROWD - 1)[parent]
    radius = loose * (theirs / usual).where((loose <= theirs) & (theirs < usual), 1)
    found = delta < radius
    # Many copies come from one process, so they are alike: among dense rows and sparse ones.
    many = sets.each(sets.sums(found) > sets.tensor(config.many_copies * sets.sizes))
    link = sets.each(sets.median(delta.masked_fill(~found, torch.nan)))
    least, most = config.alike_copies
    alike = radius.minimum((most * link).maximum(close)).maximum(least * link)
    radius = alike.where(many, radius)
    leaders = leaders_within(delta, parent, radius)
    largest = np.minimum(config.largest_group, config.largest_share * sets.sizes)
    large = sum_by_label(leaders, None, sets.n)[leaders] > sets.each(largest)
    return _plausible(leaders_within(delta, parent, radius.where(~large, close)), usual, rows)


def _plausible(leaders: Tensor, usual: Tensor, rows: Rows) -> Tensor:
    """Dissolve the groups that may as well be classes that training has made tight.

    A few copies end in a step. Many cannot be told from such a class, unless they are within
    rounding of each other, or as even as noise in many columns is. A handful of such bursts need
    less of that evidence, or may just be very tight.
    """
    lists, config, peaks, sets = rows.nearest, rows.config, rows.peaks, rows.sets
    sizes = sum_by_label(leaders, None, sets.n)
    large, crowd = sizes >= config.least_class, lists.column(_CROWD)
    few = sets.sums(large) <= config.bursts
    close = (crowd < config.close_copies * usual) & sets.each(few)
    growth = (crowd / lists.column(1)).masked_fill_(close, 1)
    growth = sets.median(growth.masked_fill_(~large[leaders], torch.nan))
    even = growth < torch.where(few, config.even_noise, config.even_noise**0.5)
    # Where most small groups end in a step, one process made them all.
    ends = (lists.step(sizes - 1) > config.copy_step) & (sizes > 1) & ~large
    kinds = torch.stack([~large & (sizes > 1), ends, large]) * (sizes - 1)
    spare, passed, in_large = sets.sums(kinds)
    alike = (2 * passed > spare) & (passed > sets.tensor(config.many_copies * sets.sizes))
    # Then a few large groups are theirs too. But among more large classes, all are classes.
    mostly_small = in_large < config.large_share * spare
    small = (ends | sets.each(alike)) & sets.each(even | mostly_small)
    stands = sets.each(even | (alike & mostly_small)).where(large, small)[leaders]
    return leaders.where(stands, leaders_within(peaks.delta, peaks.parent, config.jitter * usual))


def _usual_delta(rows: Rows) -> Tensor:
    """Give each row its set's usual delta among rows that are no copies, if a sixth are none."""
    sets = rows.sets
    rising, last = (
        sets.padded(rows.peaks.delta, torch.inf).sort(1).values,
        sets.tensor(sets.sizes - 1)[:, None],
    )
    upper = rising.gather(1, 5 * (last + 1) // 6)
    first = torch.searchsorted(rising, rows.config.ordinary_delta * upper)
    return sets.each(rising.gather(1, first + (last - first) * 3 // 5)[:, 0])
