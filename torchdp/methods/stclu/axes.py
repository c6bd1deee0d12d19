"""Rows that span up to three axes, however many columns they have."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdp.graph.components import components, count_of
from torchdp.methods.stclu.context import Context
from torchdp.space.base import Space
from torchdp.space.landmarks import spectrum
from torchdp.space.vectors import Vectors

AXES = 3

_MIN_ROWS = 50  # fewer show no shape, and their graph does not part the clusters


def residual_share(space: Space) -> float:
    """Return the share of the variance that three principal axes leave out, on a sample."""
    if space.n_rows <= AXES + 1:  # so few rows span three axes, wherever they lie
        return 1.0
    variances = spectrum(space)
    return float(variances[AXES:].sum() / max(variances.sum(), 1e-300))


def without_faint_axes(context: Context) -> Vectors | None:
    """Return the rows along their leading axes, if all others are faint beside each cluster.

    Four far clusters span three axes too, but each of them does not.
    """
    if context.n_rows < _MIN_ROWS:
        return None
    work, vectors = context.space.work, context.vectors
    part = components(context.graph.edges(), context.n_rows, context.work)
    count = count_of(part)
    parts = vectors.moments(part[None], count)
    inside = float((parts.variances() * parts.sizes).sum()) / context.n_rows
    whole = float(parts.merged(part.new_zeros(1, count), 1).variances()[0])
    coordinates = vectors.principal_coordinates(AXES)
    residuals = whole - np.cumsum(coordinates.var(0))
    if residuals[-1] > context.config.faint_share * inside:
        return None
    # An axis that holds less than all the faint ones together is one of them.
    used = 1 + int(np.count_nonzero(coordinates.var(0)[1:] > 2 * residuals[-1]))
    rows: Tensor = work.upload(coordinates[:, :used], torch.float32)
    return Vectors.of(rows, work)
