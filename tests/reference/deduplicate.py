"""The greedy rule for duplicates, one row at a time, on a full table of float64 distances."""

import numpy as np


def deduplicate(table, threshold):
    """Return the kept rows, and each row's nearest of them."""
    keep = []
    for row in range(len(table)):
        if not (table[row, keep] <= threshold).any():
            keep.append(row)
    keep = np.array(keep)
    representative = keep[table[:, keep].argmin(1)]
    representative[keep] = keep
    return keep, representative
