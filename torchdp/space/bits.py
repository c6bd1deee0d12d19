"""Rows of bits that stay as the caller stores them, and are read a tile at a time as 0 and 1."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdp.space.base import Index, take


@dataclass(frozen=True, eq=False)
class Bits:
    """Stands in for a uint8 tensor of zeros and ones, with the few members that `Points` uses."""

    stored: Tensor  # or a `Concat`
    #: Whether each value is a byte of eight bits, the highest first. If not, it is set if positive.
    packed: bool

    dtype = torch.uint8
    itemsize = 1

    @property
    def shape(self) -> torch.Size:
        n, width = self.stored.shape
        return torch.Size([n, 8 * width if self.packed else width])

    @property
    def device(self) -> torch.device:
        return self.stored.device

    @property
    def nbytes(self) -> int:
        return self.stored.nbytes

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, index: Index) -> Tensor:
        values = take(self.stored, index)
        if not self.packed:
            return (values > 0).to(torch.uint8)
        if values.is_floating_point():  # only integers wrap a negative byte into uint8
            values = values.to(torch.int16)
        shifts = torch.arange(7, -1, -1, dtype=torch.uint8, device=values.device)
        return (values.to(torch.uint8)[:, :, None] >> shifts).bitwise_and_(1).flatten(1)

    def index_select(self, dim: int, index: Tensor) -> Tensor:
        assert dim == 0
        return self[index]

    def to(self, device: torch.device) -> Bits:
        return replace(self, stored=self.stored.to(device))
