"""Clustering for PyTorch that finds the number of clusters by itself. Start with `stclu`.

Names are loaded on first use, so that the command line answers before torch is imported, and so
that only ``torchdp.estimators`` and ``torchdp.plot`` need scikit-learn and matplotlib.
"""

import importlib
import importlib.util
import typing

__version__ = "0.3.1"

if typing.TYPE_CHECKING:
    from torchdp.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if not name.startswith("__") and importlib.util.find_spec(f"torchdp.{name}"):
            return importlib.import_module(f"torchdp.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("torchdp.api")
            if hasattr(api, name):
                return getattr(api, name)
        raise AttributeError(f"module 'torchdp' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted([*__getattr__("__all__"), "__version__"])
