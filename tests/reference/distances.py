"""Distance matrices in float64, each straight from its definition."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def periodic(a, b, periods):
    gaps = np.abs(a[:, None].astype(float) - b) % periods
    return np.linalg.norm(np.minimum(gaps, periods - gaps), axis=2)


def geodesic(base, n_neighbors=None, radius=None):
    """Floyd and Warshall's algorithm on the neighbor graph of the distances `base`."""
    reach = radius or np.sort(base, axis=1)[:, [n_neighbors]]
    joined = base <= reach
    paths = np.where(joined | joined.T, base, np.inf)
    for via in range(len(paths)):
        paths = np.minimum(paths, paths[:, [via]] + paths[via])
    return np.where(np.isinf(paths), paths[np.isfinite(paths)].max() + base, paths)


def steerable_bands(image, level, count):
    """Split off the finer levels one by one, halving the spectrum (Portilla and Simoncelli)."""
    spectrum = np.fft.fftshift(np.fft.fft2(image))
    axes = [np.fft.fftshift(np.fft.fftfreq(side)) * 2 for side in image.shape]
    down, across = np.meshgrid(*axes, indexing="ij")

    def rising(top):
        octave = np.log2(np.maximum(np.hypot(down, across), 1e-9) / top)
        return np.cos(np.pi / 2 * np.clip(octave, -1, 0))

    spectrum = spectrum * np.sqrt(1 - rising(1) ** 2)
    for step in range(1, level):
        halves = [(side, (side + 1) // 2) for side in spectrum.shape]
        middle = tuple(slice(s // 2 - h // 2, s // 2 - h // 2 + h) for s, h in halves)
        spectrum, down, across = spectrum[middle], down[middle], across[middle]
        spectrum = spectrum * np.sqrt(1 - rising(0.5**step) ** 2)
    bands = []
    for band in range(count):
        facing = np.cos(np.arctan2(down, across) - np.pi * band / count).clip(min=0)
        filtered = spectrum * rising(0.5**level) * facing ** (count - 1)
        bands.append(np.fft.ifft2(np.fft.ifftshift(filtered)))
    return np.array(bands)


def cwssim(first, second, level, count=16, window=7):
    def summed(values):
        return sliding_window_view(values, (window, window), axis=(1, 2)).sum((3, 4))

    def distance(a, b):
        index = (2 * np.abs(summed(a * b.conj())) / summed(abs(a) ** 2 + abs(b) ** 2)).mean(0)
        offsets = np.indices(index.shape).T - (np.array(index.shape) - 1) / 2
        weights = np.exp(-(offsets**2).sum(2).T / (2 * (a.shape[1] / 4) ** 2))
        return 1 - np.average(index, weights=weights)

    first, second = ([steerable_bands(i, level, count) for i in each] for each in (first, second))
    return np.array([[distance(a, b) for b in second] for a in first])
