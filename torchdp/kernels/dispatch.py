"""Dispatch to the kernels: each build is checked on first use, and dropped if that fails.

Triton builds a kernel again for other constants, dtypes and alignments. So a kernel's module has
``variant(*args)``, which names all that decides the build, ``check(device, *variant)``, which
tries that very build on known numbers, and ``run(*args)``. No variant depends on a number of rows.
"""

from __future__ import annotations

import functools
import importlib
import importlib.util
import os
import shutil
from typing import Any

import torch
from torch import Tensor

from torchdp.core.calls import is_out_of_memory, warn

#: Values in an input, below which kernels save a millisecond or so. Their builds take seconds.
MIN_VALUES = 2**22
#: The same for the rows of a graph, whose work does not grow with the columns.
MIN_ROWS = 10_000

_checked: set[tuple[Any, ...]] = set()
_failed: set[tuple[str, torch.device]] = set()


@functools.cache
def runs_on(device: torch.device) -> bool:
    """Whether `device` is an NVIDIA card of Ampere's generation or later, with Triton at hand."""
    return (
        device.type == "cuda"
        and not torch.version.hip
        and torch.cuda.get_device_capability(device)[0] >= 8
        and _can_build()
    )


def _can_build() -> bool:
    """Whether Triton is installed, and finds the C compiler that it needs for its launchers."""
    compiler = os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")
    return bool(compiler) and importlib.util.find_spec("triton") is not None


def offers(name: str, device: torch.device, n_values: int) -> bool:
    """Whether to try the kernel `name` in a call whose whole input has `n_values`."""
    return n_values >= MIN_VALUES and runs_on(device) and (name, device) not in _failed


def offers_for_graph(name: str, device: torch.device, n_rows: int) -> bool:
    """Whether to try the kernel `name` on a graph of `n_rows`."""
    return n_rows >= MIN_ROWS and offers(name, device, MIN_VALUES)


def is_built(name: str, device: torch.device) -> bool:
    """Whether a kernel without variants is ready, so that the smallest input may take it.

    Results must not depend on earlier calls, so ask only for one that never rounds.
    """
    return (name, device, ()) in _checked and (name, device) not in _failed


def fused(name: str, device: torch.device, *args: Any) -> Any:
    """Return ``run(*args)`` of a kernel that `offers` allows, or None if it fails."""
    try:
        module = importlib.import_module(f"torchdp.kernels.{name}")
        variant = module.variant(*args)
        if (name, device, variant) not in _checked:
            if not module.check(device, *variant):
                raise ArithmeticError("it gave a wrong answer on a test input")
            _checked.add((name, device, variant))
        return module.run(*args)
    except Exception as error:  # a build can fail in Triton, in the C compiler or in the driver
        if is_out_of_memory(error):
            raise
        _failed.add((name, device))
        cause = " ".join(str(error).split())[-200:]
        warn(
            f"The fused kernel {name!r} does not work on {device} ({type(error).__name__}: "
            f"{cause}). Slower tensor operations run in its place. Check that Triton suits this "
            "torch and that its C compiler finds Python's headers."
        )
        return None


def launch(kernel: Any, grid: tuple[int, ...], *args: Any, **options: Any) -> None:
    """Run a Triton `kernel` on the device of its first argument, which need not be current."""
    with torch.cuda.device_of(args[0]):
        kernel[grid](*args, **options)


def is_aligned(values: Tensor) -> bool:
    """Whether `values` start at an address for which Triton builds wide loads."""
    return not values.data_ptr() % 16


def aligned(*tensors: Tensor) -> list[Tensor]:
    """Return contiguous, aligned `tensors`, so that a slice of one takes no build of its own."""
    packed = (each.contiguous() for each in tensors)
    return [each if is_aligned(each) else each.clone() for each in packed]
