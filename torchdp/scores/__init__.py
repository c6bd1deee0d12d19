"""Scores of a clustering: against reference labels, or from the rows alone.

All take tensors on any device, arrays or lists, and return a Python float. Labels may be text.
`align` is no score: it gives one labelling the ids of another.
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
from torchdp.scores.matching import align

__all__ = [
    "align",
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
