"""One minus the complex wavelet structural similarity of images (Sampat et al. 2009)."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdp.core.inputs import float_dtype
from torchdp.core.options import check_integer
from torchdp.core.result import Record
from torchdp.core.workspace import Workspace, even_slices
from torchdp.space.base import Index, Space, check_width, take
from torchdp.space.duplicates import hash_rows

# The index's constant K, for images of contrast 1. It makes two constant windows count as alike.
_STABILIZER = 1e-9


@dataclass(frozen=True, kw_only=True)
class CWSSIM(Record):
    """A distance in [0, 1] between gray images (n, h, w), robust to small shifts and rotations.

    Both images pass through one level of a complex steerable pyramid. Each window of each oriented
    band scores ``2 |sum a conj(b)| / (sum |a|^2 + sum |b|^2)``. The scores are averaged with
    Gaussian weights, whose deviation is a quarter of the band's height, and taken from 1.

    Parameters
    ----------
    level : int, optional
        1 is the finest, and each further level halves the bands' sides. By default the coarsest
        level whose bands hold a window. Each finer one costs at least four times as much.
    n_orientations : int
    window_size : int

    Examples
    --------
    >>> import torch, torchdp
    >>> a, b = torch.rand(2, 32, 32, generator=torch.Generator().manual_seed(0))
    >>> images = torch.stack([a, b, a.roll(1, 0)])
    >>> torchdp.knn(images, 1, metric=torchdp.CWSSIM()).indices[0].tolist()
    [2]
    """

    level: int | None = None
    n_orientations: int = 16
    window_size: int = 7

    def __post_init__(self) -> None:
        for name in ("level", "n_orientations", "window_size"):
            if name != "level" or self.level is not None:
                object.__setattr__(self, name, check_integer(name, getattr(self, name)))


class CWSSIMSpace(Space):
    """Keeps each image's bands, and compares their windows by batched matrix products."""

    def __init__(self, images: Tensor, work: Workspace, metric: CWSSIM) -> None:
        super().__init__(work, len(images), len(images), torch.float32)
        self.symmetric = True
        self._shape, self._window = images.shape, metric.window_size
        level = _level(images.shape[1:], metric)
        picks, filters = _band_filters(images.shape[1:], level, metric.n_orientations)
        self._picks = [work.upload(each) for each in picks]
        self._filters = work.upload(filters, torch.float32)
        weights = _pooling_weights(filters.shape[1:], self._window)
        self._weights = work.upload(weights / len(filters), torch.float32)
        low, high = torch.stack([images.amin(), images.amax()]).tolist()
        self._contrast = float(high - low) or 1.0
        self._row_bands = self._col_bands = self._bands(images)
        self._row_keys = self._col_keys = hash_rows(images, work)
        # Windows compared at once: a row of them in every band, or what stays in a CPU's cache.
        self._spans = even_slices(weights.shape[1], 1 if work.on_cpu else weights.shape[1])
        batch = len(filters) * self._spans[0].stop
        self.pair_bytes = 12 * batch + 16
        self.item_bytes = 48 * batch * self._window**2 + 8 * filters.size

    def with_queries(self, new_rows: Tensor, name: str = "new_x") -> CWSSIMSpace:
        check_width(new_rows, self._shape, name)
        view = self._with_rows(len(new_rows))
        view._row_bands, view._row_keys = self._bands(new_rows), hash_rows(new_rows, self.work)
        return view

    def row_keys(self) -> Tensor:
        return take(self._row_keys, self.stored_rows(slice(None)))

    def blocks(self, pair_bytes: int = 0, item_bytes: int = 0) -> tuple[list[slice], list[slice]]:
        if not self.work.on_cpu:
            return super().blocks(pair_bytes, item_bytes)
        # Cutting out windows is paid for each image of a tile, so the sides must not be short.
        side = math.isqrt(self.work.tile_bytes // (self.pair_bytes + pair_bytes))
        side = min(side, max(8, self.work.limit // (8 * (self.item_bytes + item_bytes))))
        return even_slices(self.n_rows, side), even_slices(self.n_cols, side)

    def distances(self, rows: Index, cols: Index) -> Tensor:
        rows, cols = self.stored_rows(rows), self.stored_cols(cols)
        here, there = take(self._row_bands, rows), take(self._col_bands, cols)
        tile = torch.ones(len(here), len(there), dtype=self.dtype, device=self.work.device)
        for top, span in itertools.product(range(len(self._weights)), self._spans):
            a, b = self._windows(here, top, span), self._windows(there, top, span).mT
            real, imaginary = a.chunk(2, 2)
            scores = self.work.matmul(a, b).square_()
            turned = self.work.matmul(torch.cat([imaginary, -real], 2), b)
            scores.addcmul_(turned, turned)
            del turned
            energy = a.square().sum(2, keepdim=True).add_(_STABILIZER)
            scores.sqrt_().add_(_STABILIZER / 2).div_(energy + b.square().sum(1, keepdim=True))
            pooled = scores.unflatten(0, (len(self._filters), -1)).sum(0)
            tile -= pooled.mul_(2 * self._weights[top, span, None, None]).sum(0)
            del a, b, real, imaginary, scores, pooled
        equal = take(self._row_keys, rows)[:, None] == take(self._col_keys, cols)
        return tile.clamp_(min=0).masked_fill_(equal, 0)

    def _windows(self, bands: Tensor, top: int, span: slice) -> Tensor:
        """Some windows of a row, as (bands x windows, images, real parts then imaginary parts)."""
        size = self._window
        windows = bands[..., top : top + size, :].unfold(4, size, 1)[:, :, :, :, span]
        return windows.permute(1, 4, 0, 2, 3, 5).reshape(-1, len(bands), 2 * size * size)

    def _bands(self, images: Tensor) -> Tensor:
        """Return (n, orientations, real and imaginary, height, width)."""
        work, (count, height, width) = self.work, self._filters.shape
        shape = len(images), count, 2, height, width
        what = f"Keeping the CW-SSIM bands of {len(images):,} images"
        work.require(4 * math.prod(shape), what, "choose a higher level or fewer orientations")
        bands = torch.empty(shape, dtype=torch.float32, device=work.device)
        for part in work.slices(
            len(images), 32 * math.prod(self._shape[1:]) + 16 * math.prod(shape[1:])
        ):
            pixels = images[part].to(float_dtype(images))
            pixels = work.upload((pixels - pixels[:, :1, :1]) / self._contrast, torch.float32)
            spectrum = torch.fft.fft2(pixels, norm="forward")
            spectrum = spectrum.index_select(1, self._picks[0]).index_select(2, self._picks[1])
            filtered = torch.fft.ifft2(spectrum[:, None] * self._filters, norm="forward")
            bands[part] = torch.view_as_real(filtered).movedim(4, 2)
        return bands


def _level(shape: tuple[int, ...], metric: CWSSIM) -> int:
    side, coarsest = min(shape), 0
    while side >= max(metric.window_size, 3):
        side, coarsest = -(-side // 2), coarsest + 1
    images = f"x has images of {shape[0]} x {shape[1]} pixels"
    if not coarsest:
        raise ValueError(
            f"{images}, too small for CW-SSIM with window_size={metric.window_size}. "
            "Lower window_size, or enlarge the images."
        )
    why = f"{images}, whose bands would be smaller than a window"
    return check_integer("level", metric.level or coarsest, 1, coarsest, why)


def _band_filters(
    shape: tuple[int, ...], level: int, count: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """The frequencies that a level keeps on each axis, and its `count` filters over them.

    As in Portilla and Simoncelli (2000): a cosine of the log radius, two octaves wide, times a
    power of the cosine of the angle on one half of the plane.
    """
    sides = [-(-side // 2 ** (level - 1)) for side in shape]
    cycles = [np.fft.ifftshift(np.arange(side) - side // 2) for side in sides]
    down, across = np.meshgrid(*(2 * c / side for c, side in zip(cycles, shape)), indexing="ij")
    octave = np.log2(np.hypot(down, across).clip(min=1e-30)) + level
    radial = np.where(np.abs(octave) < 1, np.cos(np.pi / 2 * octave), 0)
    facing = np.cos(np.arctan2(down, across) - np.pi * np.arange(count)[:, None, None] / count)
    angular = np.where(facing > 1e-9, facing ** (count - 1), 0)
    return [c % side for c, side in zip(cycles, shape)], radial * angular


def _pooling_weights(shape: tuple[int, ...], window: int) -> np.ndarray:
    down, across = (np.arange(side - window + 1) - (side - window) / 2 for side in shape)
    weights = np.exp(-(down[:, None] ** 2 + across**2) / (2 * (shape[0] / 4) ** 2))
    return weights / weights.sum()
