"""Dispatch to the kernels: each is built and checked on first use, and dropped if that fails."""

from __future__ import annotations

import functools
import importlib
import importlib.util
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdp.core.calls import warn

#: Multiplications below which a kernel saves nothing, so that small calls never wait for a build.
MIN_WORK = 2**22

_works: dict[tuple[str, torch.device], bool] = {}


class Source(NamedTuple):
    """The caller's rows, which a kernel reads as ``raw[i] * factors[i]`` or ``raw[i] * factor``."""

    raw: Tensor  # (n, d) floating point of up to 32 bits, with adjacent columns
    factors: Tensor | None
    factor: float


@functools.cache
def runs_on(device: torch.device) -> bool:
    """Whether `device` is an NVIDIA card of Ampere's generation or later, with Triton at hand."""
    return (
        device.type == "cuda"
        and not torch.version.hip
        and torch.cuda.get_device_capability(device)[0] >= 8
        and importlib.util.find_spec("triton") is not None
    )


def fused(name: str, device: torch.device, work: int, *args: Any) -> Any:
    """Return ``run(*args)`` of the module `name`, or None if the tensor path is to do the job.

    `work` counts the job's multiplications.
    """
    if work < MIN_WORK or not runs_on(device) or not _works.get((name, device), True):
        return None
    try:
        module = importlib.import_module(f"torchdp.kernels.{name}")
        if (name, device) not in _works:
            if not module.check(device):
                raise ArithmeticError("it gave a wrong answer on a test input")
            _works[name, device] = True
        return module.run(*args)
    except torch.cuda.OutOfMemoryError:
        raise
    except Exception as error:  # a build can fail in Triton, in the C compiler or in the driver
        _works[name, device] = False
        cause = " ".join(str(error).split())[-200:]
        warn(
            f"The fused kernel {name!r} does not work on {device} ({type(error).__name__}: "
            f"{cause}). Slower tensor operations run in its place. Check that Triton suits this "
            "torch and finds a C compiler."
        )
        return None


def launch(kernel: Any, grid: tuple[int, ...], *args: Any, **options: Any) -> None:
    """Run a Triton `kernel` on the device of its first argument, which need not be current."""
    with torch.cuda.device_of(args[0]):
        kernel[grid](*args, **options)


def trial_rows(n: int, d: int, device: torch.device, seed: int = 0) -> Tensor:
    """Return small whole numbers for a kernel's check. Their products are exact in any order."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randint(-3, 4, (n, d), generator=generator).float().to(device)
