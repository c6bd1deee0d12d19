"""G-means, X-means and dip-means in plain float64, one cluster at a time."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import norm

from tests.reference.kmeans import kmeans


def anderson_darling(values):
    """Eqs. 1 and 2 of Hamerly and Elkan (2003)."""
    n = len(values)
    z = norm.cdf(np.sort((values - values.mean()) / values.std(ddof=1)))
    total = sum((2 * i - 1) * (np.log(z[i - 1]) + np.log(1 - z[n - i])) for i in range(1, n + 1))
    return (-total / n - n) * (1 + 4 / n - 25 / n**2)


def halves(x):
    """Return the children and labels of 2-means from the main principal component."""
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))
    step = vectors[:, -1] * np.sqrt(2 * values[-1] / np.pi)
    return kmeans(x, [x.mean(0) + step, x.mean(0) - step])[:2]


def normality(x):
    children, _ = halves(x)
    return anderson_darling(x @ (children[0] - children[1]))


def bic(x, labels):
    """Spherical Gaussians of one variance (Pelleg and Moore 2000), from each row's density."""
    (n, d), k = x.shape, labels.max() + 1
    means = np.array([x[labels == j].mean(0) for j in range(k)])[labels]
    deviation = np.sqrt(((x - means) ** 2).sum() / (d * (n - k)))
    likelihood = norm.logpdf(x, means, deviation).sum()
    likelihood += np.log(np.bincount(labels)[labels] / n).sum()
    return likelihood - k * (d + 1) / 2 * np.log(n)


def bic_gain(x):
    return bic(x, halves(x)[1]) - bic(x, np.zeros(len(x), int))


def split_viewers(x, alpha=1e-3):
    from diptest import diptest

    views = cdist(x, x)
    return np.mean([diptest(np.delete(view, i))[1] <= alpha for i, view in enumerate(views)])


def grow(x, test, threshold):
    """Algorithm 1: return the labels, their clusters' statistics, and those of the splits."""
    x = np.asarray(x, np.float64)
    centers, splits = [x.mean(0)], []
    while True:
        centers, labels, _ = kmeans(x, centers)
        statistics = np.array([test(x[labels == j]) for j in range(len(centers))])
        if not (statistics > threshold).any():
            return labels, statistics, splits
        splits += list(statistics[statistics > threshold])
        children = [halves(x[labels == j])[0] for j in np.flatnonzero(statistics > threshold)]
        centers = np.vstack([centers[statistics <= threshold], *children])
