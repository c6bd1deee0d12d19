"""The methods as scikit-learn estimators."""

from torchdp.core.options import import_extra

import_extra("sklearn", "scikit-learn", "torchdp.estimators")

from torchdp.estimators.methods import (  # noqa: E402
    DLCC,
    DPC,
    DipMeans,
    GMeans,
    KMeans,
    KMedoids,
    LDPSMeans,
    LDPSMedoids,
    STClu,
    XMeans,
)

__all__ = [
    "DLCC",
    "DPC",
    "DipMeans",
    "GMeans",
    "KMeans",
    "KMedoids",
    "LDPSMeans",
    "LDPSMedoids",
    "STClu",
    "XMeans",
]
