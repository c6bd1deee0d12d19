"""The cost of a merge in centroid linkage, for its two kernels, and groups to check them on.

Both take `tables` (2, B, G, G), the products of the groups' sums and the edges between them, and
`masses` (2, B, G), their sizes and volumes. A group of size 0 is padding, or is gone.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdp.kernels.trial import trial_rows


@triton.jit
def log_costs(
    products: tl.tensor,
    edges: tl.tensor,
    squares: tl.tensor,
    sizes: tl.tensor,
    volumes: tl.tensor,
    own: tl.tensor,
    size_power: tl.tensor,
    edge_power: tl.tensor,
    edge_floor: tl.tensor,
) -> tl.tensor:
    """Return the costs from the group marked `own` to all. They are 3e38 where none can be."""
    lengths = tl.sqrt_rn(tl.maximum(squares, 1e-30))
    inverses, volumes = 1.0 / tl.maximum(sizes, 1e-9), tl.maximum(volumes, 1e-9)
    cosines = products / (lengths * tl.sum(tl.where(own, lengths, 0.0), 0))
    shared = edges / (volumes * tl.sum(tl.where(own, volumes, 0.0), 0))
    costs = tl.log(tl.maximum(1.0 - cosines, 1e-9))
    costs -= size_power * tl.log(inverses + tl.sum(tl.where(own, inverses, 0.0), 0))
    costs -= edge_power * tl.log(shared + edge_floor)
    return tl.where(own | (sizes * tl.sum(tl.where(own, sizes, 0.0), 0) == 0), 3e38, costs)


class Trial:
    """Two sets of groups on the host, which merge by the plain definition."""

    size_power, edge_floor = 0.5, 0.25

    def __init__(self, n: int) -> None:
        sums, links = trial_rows(2 * n, 24).view(2, n, 24), trial_rows(2 * n, n, 1).view(2, n, n)
        edges, sizes = (links + links.mT).abs(), 1 + sums[:, :, :8].abs().sum(2)
        sizes[1, n // 2 :] = 0
        self.tables = torch.stack([sums @ sums.mT, edges])
        self.masses = torch.stack([sizes, edges.sum(2) / 64])

    def costs(self, edge_power: float) -> Tensor:
        (products, edges), (sizes, volumes) = self.tables.double(), self.masses.double()[..., None]
        lengths = products.diagonal(dim1=1, dim2=2).sqrt()[..., None]
        costs = (1 - products / (lengths * lengths.mT)).log()
        costs -= self.size_power * (1 / sizes + 1 / sizes.mT).log()
        costs -= edge_power * (edges / (volumes * volumes.mT) + self.edge_floor).log()
        costs.diagonal(dim1=1, dim2=2).fill_(torch.inf)
        return costs.masked_fill_(sizes * sizes.mT == 0, torch.inf)

    def merge(self, which: int, gone: int, kept: int) -> None:
        tables, masses = self.tables[:, which], self.masses[:, which]
        tables[:, kept] += tables[:, gone]
        tables[:, :, kept] += tables[:, :, gone]
        masses[:, kept] += masses[:, gone]
        masses[0, gone] = 0
