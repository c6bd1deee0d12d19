"""The caller's pictures, as small images that a page can hold."""

from __future__ import annotations

import base64
import io
import os
from typing import Any

import numpy as np
from PIL import Image, ImageOps  # matplotlib brings it

from torchdp.core.inputs import as_tensor, to_host
from torchdp.description.cells import is_missing

_SIDE, _LOSSLESS_SIDE = 112, 32  # pixels
_CHANNELS = (1, 3, 4)


def thumbnails(images: Any, rows: np.ndarray) -> list[str]:
    """Return a ``data:`` address for the picture of each of `rows`, or "" where there is none."""
    items = images.to_pylist() if hasattr(images, "to_pylist") else getattr(images, "iloc", images)
    found = []
    for row in rows.tolist():
        item = items[row]
        try:
            found.append("" if is_missing(item) else _encoded(_small(item)))
        except (OSError, ValueError, Image.DecompressionBombError) as error:
            raise ValueError(
                f"images[{row}] is no picture ({error}). Pass a file's name or bytes, a PIL image, "
                "an array of shape (h, w), (h, w, c) or (c, h, w), or None."
            ) from None
    return found


def _small(item: Any) -> Image.Image:
    if isinstance(item, (str, bytes, os.PathLike)):
        with Image.open(io.BytesIO(item) if isinstance(item, bytes) else item) as opened:
            opened.draft(None, (_SIDE, _SIDE))  # a JPEG decodes at a part of its size
            return _small(opened)
    if not isinstance(item, Image.Image) or item.mode[0] in "IF":  # deeper than a byte
        pixels = np.asarray(item) if isinstance(item, Image.Image) else item
        item = Image.fromarray(_as_bytes(to_host(as_tensor(pixels, "it"))))
    image = (ImageOps.exif_transpose(item) or item).convert("RGBA")
    image.thumbnail((_SIDE, _SIDE))
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")


def _as_bytes(pixels: np.ndarray) -> np.ndarray:
    """Put the channels last. Values that are neither bytes nor within 0 to 1 are stretched."""
    if pixels.ndim == 3 and pixels.shape[2] not in _CHANNELS and pixels.shape[0] in _CHANNELS:
        pixels = pixels.transpose(1, 2, 0)
    if pixels.ndim == 3 and pixels.shape[2] == 1:
        pixels = pixels[:, :, 0]
    if not pixels.size or not (pixels.ndim == 2 or pixels.shape[2:] in ((3,), (4,))):
        raise ValueError(f"it has shape {pixels.shape}")
    if pixels.dtype == np.uint8:
        return pixels
    pixels = np.nan_to_num(pixels.astype(np.float64), posinf=0, neginf=0)
    low, high = min(pixels.min(), 0), max(pixels.max(), 1)
    return np.rint((pixels - low) / (high - low) * 255).astype(np.uint8)


def _encoded(image: Image.Image) -> str:
    kind, stream = "png" if max(image.size) <= _LOSSLESS_SIDE else "jpeg", io.BytesIO()
    image.save(stream, kind, icc_profile=None, comment=b"")
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"
