"""Scores of a clustering: against reference labels, or from the rows alone.

All take tensors on any device, arrays or lists, and return a Python float. Labels may be text.
"""

from torchdp.scores.agreement import (
    ami,
    ari,
    clustering_error,
    error_rate,
    false_association,
    nmi,
    partition_quality,
    true_association,
)
from torchdp.scores.internal import bic, calinski_harabasz, distortion, silhouette, sse

__all__ = [
    "ami",
    "ari",
    "bic",
    "calinski_harabasz",
    "clustering_error",
    "distortion",
    "error_rate",
    "false_association",
    "nmi",
    "partition_quality",
    "silhouette",
    "sse",
    "true_association",
]
