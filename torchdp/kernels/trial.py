"""Numbers on which a kernel checks itself."""

import torch
from torch import Tensor

_COLUMNS = 72


def trial_rows(n: int, d: int, seed: int = 0) -> Tensor:
    """Return small whole numbers on the host, whose products are exact in any order.

    Wide rows are zero but for some evenly spread columns, so that the products stay small.
    """
    count, generator = min(d, _COLUMNS), torch.Generator().manual_seed(seed)
    rows = torch.zeros(n, d, dtype=torch.float32)
    columns = torch.arange(count) * (d - 1) // max(count - 1, 1)
    rows[:, columns] = torch.randint(-3, 4, (n, count), generator=generator).float()
    return rows
