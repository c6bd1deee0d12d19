"""Pictures of results. Each function takes a result or a fitted estimator."""

from torchdp.core.options import import_extra

import_extra("matplotlib", "matplotlib", "torchdp.plot")

from torchdp.plot.dendrogram import hierarchy  # noqa: E402
from torchdp.plot.diagnostics import decision_graph, gamma, gap  # noqa: E402
from torchdp.plot.page import explorer  # noqa: E402
from torchdp.plot.scatter import clusters, local_centers  # noqa: E402

__all__ = ["clusters", "decision_graph", "explorer", "gamma", "gap", "hierarchy", "local_centers"]
