"""Depths, similarities and the DC score by their definitions, in float64 loops."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.stats import chi2


def spatial_depth(z, sample):
    gaps = np.asarray(z, dtype=np.float64) - np.asarray(sample, dtype=np.float64)
    lengths = np.linalg.norm(gaps, axis=1)
    apart = lengths > 1e-5
    return 1 - np.linalg.norm((gaps[apart] / lengths[apart, None]).sum(0)) / len(sample)


def mahalanobis_depth(z, sample, covariance=None):
    sample = np.asarray(sample, dtype=np.float64)
    covariance = np.atleast_2d(np.cov(sample.T)) if covariance is None else covariance
    gap = z - sample.mean(0)
    return 1 / (1 + gap @ np.linalg.solve(covariance, gap))


def robust_covariance(points, share):
    """The RFCH estimator of Olive and Hawkins."""
    points = np.asarray(points, dtype=np.float64)
    n, d = points.shape
    half = (n + d + 1) // 2
    keep = int(2 * half - n + 2 * (n - half) * share)

    def moments(some):
        return some.mean(0), np.atleast_2d(np.cov(some.T))

    def squares(mean, covariance):
        return np.array([(p - mean) @ np.linalg.solve(covariance, p - mean) for p in points])

    def concentrate(some):
        for _ in range(10):
            some = points[np.argsort(squares(*moments(some)))[:keep]]
        return moments(some)

    middle = np.median(points, axis=0)
    from_middle = ((points - middle) ** 2).sum(1)
    radius = np.median(from_middle)
    first, second = concentrate(points), concentrate(points[from_middle <= radius])
    in_ball = ((first[0] - middle) ** 2).sum() < radius
    smaller = np.linalg.det(first[1]) < np.linalg.det(second[1])
    mean, covariance = first if in_ball and smaller else second
    covariance = covariance * np.median(squares(mean, covariance)) / chi2.ppf(0.5, d)
    for _ in range(2):
        mean, covariance = moments(points[squares(mean, covariance) <= chi2.ppf(0.975, d)])
        covariance = covariance * np.median(squares(mean, covariance)) / chi2.ppf(0.5, d)
    return covariance


def spatial_similarity(x):
    x = np.asarray(x, dtype=np.float64)
    rows = []
    for i in range(len(x)):
        joined = np.vstack([x, 2 * x[i] - np.delete(x, i, 0)])
        rows.append([spatial_depth(z, joined) for z in x])
    return np.array(rows)


def mahalanobis_similarity(x, covariance):
    x = np.asarray(x, dtype=np.float64)
    return np.array([[mahalanobis_depth(z, [center], covariance) for z in x] for center in x])


def dbca(z, eta, least=3):
    pieces = connected_components(z >= eta, directed=False)[1]
    return np.where(np.bincount(pieces)[pieces] >= least, pieces, -1)


def dc_score(similarity, labels, least=3):
    z = (similarity + similarity.T).astype(np.float64) / 2
    eta_x = max(eta for eta in np.unique(z) if dbca(z, eta, 1).max() == 0)
    total = 0
    for k in np.unique(labels[labels >= 0]):
        inside = labels == k
        own, size = z[np.ix_(inside, inside)], inside.sum()
        for level in np.unique(own):  # raise eta while one DBCA cluster remains
            found = dbca(own, level, min(least, size))
            if len(set(found) - {-1}) != 1:
                break
            eta, core = level, np.flatnonzero(found >= 0)
        within = [own[i, j] for i in core for j in core if i != j and own[i, j] >= eta]
        within += [own[i, core].max() for i in range(size) if i not in core]
        between = []
        for row in z[np.ix_(inside, ~inside)]:
            between += list(row[row >= eta_x]) or [eta_x]
        total += size / len(z) * (np.mean(within or [1]) - np.mean(between))
    return total
