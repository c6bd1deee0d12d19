"""Algorithm 1 of Li, Qiao and Zhang (2016) in plain float64, on a matrix of distances."""

import numpy as np


def scores(table, bandwidth, radius, density_power=1.0):
    """Return density (Eqs. 7, 14), distinctiveness (9), center (10) and outlier scores (12)."""
    h, r = bandwidth * table.max(), radius * table.max()
    density = np.exp(-((table / h) ** 2) / 2).sum(1) / (len(table) * h * np.sqrt(2 * np.pi))
    density = (density / density.max()) ** density_power
    distinctiveness = np.ones(len(table))
    for i, row in enumerate(table):
        dominating = (row > 0) & (row <= r) & (density > density[i])
        if dominating.any():
            distinctiveness[i] = row[dominating].min() / r
    center = (1 - (1 - density) ** 2 / 2 - (1 - distinctiveness) ** 2 / 2) ** 2
    outlier = (1 - density**2 / 2 - (1 - distinctiveness) ** 2 / 2) ** 2
    return density, distinctiveness, center, outlier


def search(table, bandwidths, radii):
    """Return the widest gap below two or more seeds, its bandwidth and radius, and the seeds."""
    found = []
    for bandwidth in bandwidths:
        for radius in radii:
            center = scores(table, bandwidth, radius)[2]
            order = np.argsort(-center)
            gaps = -np.diff(center[order])
            k = 2 + gaps[1:].argmax()
            found.append((gaps[k - 1], bandwidth, radius, order[:k].tolist()))
    return max(found)
