"""STClu as Wang and Song (2016) state it, in float64 loops."""

import math

import numpy as np
from scipy.spatial.distance import cdist


def decision_graph(x, k=None):
    """Eq. 3 and 4. Among equal densities the lower index counts as denser."""
    table = cdist(*[np.asarray(x, np.float64)] * 2)
    n = len(table)
    k = k or math.ceil(math.sqrt(n))
    density = np.array([k / np.sort(np.delete(table[i], i))[:k].sum() for i in range(n)])
    delta, parent = np.empty(n), np.empty(n, int)
    for i in range(n):
        denser = np.flatnonzero(
            (density > density[i]) | (density == density[i]) & (np.arange(n) < i)
        )
        parent[i] = denser[table[i, denser].argmin()] if len(denser) else -1
        delta[i] = table[i, parent[i]] if len(denser) else table[i].max()
    return density, delta, parent


def outward(gamma, alpha=0.05):
    """Eq. 7 and 8; returns the number of centers and lambda. `big[i]` is the paper's X_i."""
    big = [None, *sorted(gamma[gamma > 0], reverse=True)]
    n = len(big) - 1
    m, kappa = math.ceil(n / 10), min(math.ceil(n * 95 / 100), n - 1)
    total = m * math.log(big[m + 1]) - kappa * math.log(big[kappa + 1])
    total += sum(math.log(big[i]) for i in range(m + 1, kappa + 1))
    tail_index = (kappa - m + 1) / total
    for k in range(m, 0, -1):
        if big[k] / big[k + 1] > (1 - (1 - alpha) ** (1 / m)) ** (-1 / (tail_index * k)):
            return k, tail_index
    return 1, tail_index


def assign(density, delta, parent, k, cutoff=math.inf):
    labels = np.full(len(density), -1)
    labels[np.argsort(-density * delta, kind="stable")[:k]] = range(k)
    for i in np.argsort(-density, kind="stable"):
        if labels[i] < 0 and delta[i] < cutoff:
            labels[i] = labels[parent[i]]
    return labels
