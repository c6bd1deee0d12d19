"""The caller's vectors, prepared for the device a tile at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchdp.core.inputs import float_dtype
from torchdp.core.keys import least
from torchdp.core.products import error_bound
from torchdp.core.workspace import Workspace, even_slices
from torchdp.kernels.source import Source
from torchdp.space import half
from torchdp.space.base import Index, joined, take

CENTER_SAMPLE = 255
_SAFE_EXPONENT = 16  # a spread within 2**±16 needs no scaling


@dataclass(frozen=True)
class Frame:
    """The coordinates in which fitted and new rows are compared: ``row / unit - center``."""

    normalize: bool  # rows are scaled to length 1 first, for cosine
    unit: float  # a power of two, so that dividing by it is exact
    center: Tensor  # (d,) float64 on the host: a median, so robust to outliers
    radius: float  # no centered coordinate of a fitted row is larger
    dtype: torch.dtype  # of exact distances
    narrowed: bool  # the rows have more digits than `dtype`, so even differences need centering
    half_scale: float  # brings a typical centered row into the best range of float16

    def restore(self, centered: Tensor, like: Tensor) -> Tensor:
        """Turn centered coordinates into the caller's, with the dtype and device of `like`."""
        dtype = float_dtype(like)
        shifted = centered.to(like.device).to(dtype) + self.center.to(dtype).to(like.device)
        return shifted if self.unit == 1 else shifted * self.unit


class Points:
    """Rows of any dtype, on the device or on the host, read through a `Frame`.

    Without a `frame`, one is chosen that suits the rows, or all that lie within the rows `span`.
    """

    def __init__(
        self,
        raw: Tensor,
        work: Workspace,
        *,
        normalize: bool = False,
        frame: Frame | None = None,
        span: Tensor | None = None,
    ) -> None:
        self.work = work
        self.n, self.d = raw.shape
        # Rows are prepared, that is scaled and centered, in `_dtype` on `_device`.
        wide_integers = raw.dtype in (torch.int32, torch.int64) and raw.device.type == "cpu"
        self._dtype = torch.float64 if wide_integers else float_dtype(raw)
        precise = frame is not None and frame.dtype == torch.float64
        # Rows are uploaded in their own dtype, unless that needs float64, which a device may lack.
        on_device = precise or self._dtype == torch.float32
        self._device = work.device if on_device else raw.device
        if precise:
            self._dtype = torch.float64
        if raw.device != self._device and work.reserve(raw.nbytes):
            raw = raw.to(self._device)
        self.raw = raw
        #: Set by work that reads the rows at every step, for which a copy is worth smaller tiles.
        self.reused = False
        self._inverse_norms: Tensor | None = None
        #: Under cosine, 1 for each row of zeros and else 0; None if there is no such row.
        self.zero_norm: Tensor | None = None
        largest_inverse = (
            self._measure_norms() if (frame.normalize if frame else normalize) else None
        )
        self._center_residual: Tensor | None = None
        if frame is None:
            self.frame, self.center = self._choose_frame(
                raw if span is None else span, largest_inverse
            )
            return
        if largest_inverse is not None:
            self._note_zeros(float(largest_inverse))
        center = frame.center.to(self._dtype)
        self.frame, self.center = frame, center.to(self._device)
        # For new float32 rows and a float64 center, the residual is subtracted separately.
        if (rest := (frame.center - center).to(self._dtype)).any():
            self._center_residual = rest.to(self._device)

    def exact(self, index: Index) -> Tensor:
        """Return rows whose differences are at full precision. May be a view: do not write."""
        if self.frame.narrowed:
            return self.centered_anew(index)
        return self.work.upload(self._scaled(index, self.frame.unit), self.frame.dtype)

    def centered(self, index: Index) -> Tensor:
        """Return float32 rows near the origin, fit for products. May be a view."""
        if self._cache is not None:
            return take(self._cache, index)[:, : self.d]
        return self.centered_anew(index)

    def lifted(self, index: Index) -> Tensor:
        """Return centered rows augmented to ``[x, |x|^2, 1]``. May be a view.

        The squared norm is shrunk by `error`, so that a product with `probes` never exceeds the
        true squared distance.
        """
        return self._lift(index) if self._cache is None else take(self._cache, index)

    def probes(self, index: Index) -> Tensor:
        """Return queries ``[-2x, 1, |x|^2]``: times `lifted` rows, they give squared distances."""
        rows = self.lifted(index)
        probes = rows * -2
        probes[:, -2:] = rows[:, -2:].flip(1)
        return probes

    def half(self, index: Index, step: int = 1) -> Tensor:
        """Return rows as `torchdp.space.half.lift` gives them. May be a view.

        Rows of no meaning follow them, up to a multiple of `step`.
        """
        cache = self._half_cache
        if cache is None:
            return self._lift_half(index, step)
        if isinstance(index, slice):
            index = slice(index.start, index.stop + (index.start - index.stop) % step)
        return half.padded(take(cache, index), self.d, step)

    @property
    def centered_bytes(self) -> int:
        """What `centered` or `lifted` allocates for one row of a run."""
        return self.row_bytes if self._cache is None else 0

    @property
    def half_bytes(self) -> int:
        """What `half` allocates for one row beside its answer."""
        return 0 if self._half_cache is not None else self.d * (2 * self._dtype.itemsize + 4) + 32

    @property
    def source(self) -> Source | None:
        """The rows as a fused kernel reads them; None if it cannot."""
        if not isinstance(self.raw, Tensor):  # a `Concat` has no single address
            return None
        plain = self.raw.is_floating_point() and self._dtype == self.frame.dtype == torch.float32
        # A column of its own, or rows 2**31 values apart, would each take another build.
        adjacent = self.d > 1 and self.raw.stride(1) == 1 and 1 < self.raw.stride(0) < 2**31
        if not plain or not adjacent or self.frame.narrowed or self.streamed:
            return None
        return Source(self.raw, self._inverse_norms, 1 / self.frame.unit)

    @property
    def streamed(self) -> bool:
        """Whether the rows cross to the device each time that they are read."""
        return self.raw.device != self.work.device

    @cached_property
    def error(self) -> float:
        """The most by which a product is off, as a share of the two rows' squared norms."""
        return min(error_bound(self.d, self.work.product_bits), 0.5)

    @property
    def row_bytes(self) -> int:
        """The most that preparing one row and using it in a product allocates."""
        return (self.d + 2) * (2 * self._dtype.itemsize + 12)

    @cached_property
    def _cache(self) -> Tensor | None:
        return self._prepared(self._lift) if self.work.reserve(4 * self.n * (self.d + 2)) else None

    @cached_property
    def _half_cache(self) -> Tensor | None:
        """It is padded to a multiple of `half.STEP` rows, so that no product copies it."""
        if not self.work.reserve(2 * self.n * half.width(self.d), borrow=self.reused):
            return None
        return self._prepared(partial(self._lift_half, step=half.STEP), half.STEP)

    def _prepared(self, prepare: Callable[[slice], Tensor], step: int = 1) -> Tensor:
        parts = even_slices(self.n, self.work.tile_bytes // self.row_bytes, step)
        first, *rest = parts or [slice(0, 0)]
        rows = prepare(first)
        if not rest:
            return rows
        cache = rows.new_empty(-(-self.n // step) * step, rows.shape[1])
        cache[first] = rows
        del rows
        for part in rest:
            cache[part.start : -(-part.stop // step) * step] = prepare(part)
        return cache

    def _lift_half(self, index: Index, step: int = 1) -> Tensor:
        zero_norm = None if self.zero_norm is None else take(self.zero_norm, index)
        return half.lift(self.centered_anew(index), self.frame.half_scale, zero_norm, step=step)

    def centered_anew(self, index: Index) -> Tensor:
        """`centered`, in a new tensor and with no cache: for rows that are read once."""
        rows = self._scaled(index, self.frame.unit) - self.center
        if self._center_residual is not None:
            rows -= self._center_residual
        return self.work.upload(rows, torch.float32)

    def _lift(self, index: Index) -> Tensor:
        rows = self.centered_anew(index)
        norms = torch.linalg.vector_norm(rows, dim=1, keepdim=True).square_()
        if self.zero_norm is not None:
            norms += take(self.zero_norm, index)[:, None]
        return torch.cat([rows, norms.mul_(1 - self.error), torch.ones_like(norms)], 1)

    def _scaled(self, index: Index, unit: float) -> Tensor:
        rows = take(self.raw, index).to(self._device).to(self._dtype)
        if self._inverse_norms is None and unit == 1:
            return rows
        scale = (
            1 / unit if self._inverse_norms is None else take(self._inverse_norms, index)[:, None]
        )
        return rows * scale if isinstance(index, slice) else rows.mul_(scale)

    def _measure_norms(self) -> Tensor:
        """Find the inverse of each row's length, and return the largest."""
        parts = []
        for part in self.work.slices(self.n, self.row_bytes):
            parts.append(_inverse_lengths(self.raw[part].to(self._device).to(self._dtype)))
        if not parts:
            self._inverse_norms = torch.zeros(0, dtype=self._dtype, device=self._device)
            return torch.zeros(1)
        self._inverse_norms = joined(parts)
        return self._inverse_norms.amax(0, keepdim=True)

    def _note_zeros(self, largest_inverse: float) -> bool:
        """Set aside the rows that are too short to have a direction. Returns whether any is."""
        most = 1 / torch.finfo(self._dtype).tiny
        if self._inverse_norms is None or largest_inverse <= most:
            return False
        is_zero = self._inverse_norms > most
        self._inverse_norms.masked_fill_(is_zero, 0)
        self.zero_norm = self.work.upload(is_zero, torch.float32)
        return True

    def _choose_frame(self, span: Tensor, largest_inverse: Tensor | None) -> tuple[Frame, Tensor]:
        """Return the frame, and its center on the device. Usual rows take a single sync."""
        count = max(1, min(CENTER_SAMPLE, self.work.tile_bytes // (2 * self.row_bytes)))

        def middle(unit: float) -> tuple[Tensor, Tensor]:
            sample = self._scaled(slice(0, self.n, -(-self.n // count)), unit)
            center = _median(sample)
            return center, _median(torch.linalg.vector_norm(sample - center, dim=1, keepdim=True))

        spread, unit = 2.0, 1.0
        center, typical = middle(unit)
        if largest_inverse is None:
            *on_host, low, high = _fetch(center, typical, span.amin(0), span.amax(0))
            spread = 2 * float((high / 2 - low / 2).amax())
            unusual = (unit := unit_for(spread, self._dtype)) != 1
        else:
            *on_host, largest = _fetch(center, typical, largest_inverse)
            unusual = self._note_zeros(float(largest))
        if unusual:
            center, typical = middle(unit)
            on_host = _fetch(center, typical)
        scale = half.scale_for(float(on_host[1]) or spread / unit)
        resident = self.work.on_cpu or self.raw.device == self.work.device
        dtype = float_dtype(self.raw) if resident else torch.float32
        normalize, narrowed = largest_inverse is not None, dtype != self._dtype
        return Frame(normalize, unit, on_host[0], spread / unit, dtype, narrowed, scale), center


def _fetch(*vectors: Tensor) -> list[Tensor]:
    """Return `vectors` in float64 on the host, in one transfer if they share a device."""
    if not all(each.device == vectors[0].device for each in vectors) or vectors[0].is_cpu:
        return [each.cpu().double() for each in vectors]
    return [*torch.cat(vectors).cpu().double().split([len(each) for each in vectors])]


def _inverse_lengths(rows: Tensor) -> Tensor:
    """Return 1 over the length of each of `rows`.

    The order in which a GPU adds a row depends on its address and on the number of rows. So it adds
    in fixed point, or else equal rows would get different lengths, and lie apart under cosine.
    """
    tiny = torch.finfo(rows.dtype).tiny
    peak = rows.abs().amax(1).clamp_(min=tiny)  # keeps the squares in range
    rows = rows / peak[:, None]
    if rows.is_cpu:
        return torch.linalg.vector_norm(rows, dim=1).reciprocal_().div_(peak)
    one = 2.0 ** (62 - rows.shape[1].bit_length())
    squares = rows.square_().mul_(one).sum(1, dtype=torch.int64)
    return squares.to(rows.dtype).div_(one).rsqrt_().div_(peak)


def _median(rows: Tensor) -> Tensor:
    """Return the lower median of each column."""
    if not rows.is_cpu:
        return rows.sort(0).values[(len(rows) - 1) // 2].clone()
    columns = rows.T.clone(memory_format=torch.contiguous_format)
    return least(columns, len(rows))[:, (len(rows) - 1) // 2].clone()


def unit_for(largest: float, dtype: torch.dtype) -> float:
    """Return a power of two that brings the squares of distances up to `largest` into range."""
    exponent, most = math.frexp(largest)[1], math.frexp(torch.finfo(dtype).max)[1] - 2
    return 2.0 ** max(-most, min(exponent, most)) if abs(exponent) > _SAFE_EXPONENT else 1.0
