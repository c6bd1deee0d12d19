"""What every public call does first: shield the work from the caller's ambient torch modes."""

from __future__ import annotations

import functools
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import torch

_P = ParamSpec("_P")
_R = TypeVar("_R")

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu", "privateuseone")
_INNER_MODULES = ("torchdp.", "torch._compile", "torch._dynamo.")
_MAX_SHRINK = 4**7
#: How CUDA's runtime, its libraries and Triton say that they found no memory. They allocate outside
#: torch's pool, and cuBLAS and cuSOLVER blame themselves if that fails while they start up.
_NO_MEMORY = re.compile(
    r"(CUDA|HIP)\b.*out of memory|CUDA_ERROR_OUT_OF_MEMORY|_STATUS_ALLOC_FAILED"
    r"|_STATUS_(NOT_INITIALIZED|INTERNAL_ERROR).*(cublas|cusolverDn)Create"
)


@dataclass
class _Attempt:
    divisor: int
    collective: bool = False


_attempt: ContextVar[_Attempt | None] = ContextVar("attempt", default=None)


def memory_divisor() -> int:
    """By how much the running call has cut its budget after the device ran out of memory."""
    return attempt.divisor if (attempt := _attempt.get()) else 1


def mark_collective() -> None:
    """Note that the running call has joined other ranks, and must stay in step with them."""
    if attempt := _attempt.get():
        attempt.collective = True


def is_collective() -> bool:
    """Whether the running call has joined other ranks."""
    return (attempt := _attempt.get()) is not None and attempt.collective


def is_out_of_memory(error: BaseException) -> bool:
    """Whether `error` says that the device has run out of memory."""
    if isinstance(error, torch.cuda.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error)))


def warn(message: str) -> None:
    """Warn at the line that called into this library."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INNER_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def public_call(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run `function` without autograd, inference mode, autocast or a default device.

    All are thread-local modes. Tensors made in inference mode could not enter a later loss.
    ``torch.compile`` breaks its graph at the call, and traces nothing inside.

    If the device runs out of memory, the call starts again with a quarter of the tile size. Ranks
    of a process group must stay in step, so a call that has joined them is not repeated.
    """

    def run(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if _attempt.get() is not None:  # inside another public call
            return function(*args, **kwargs)
        attempt = _Attempt(1)
        while True:
            token = _attempt.set(attempt)
            try:
                with _plain_modes():
                    return function(*args, **kwargs)
            except RuntimeError as error:
                last = attempt.collective or attempt.divisor >= _MAX_SHRINK
                if last or not is_out_of_memory(error):
                    raise
            finally:
                _attempt.reset(token)
            attempt.divisor *= 4
            torch.cuda.empty_cache()  # what torch's pool holds is lost to cuBLAS and Triton

    # As torch.compiler.disable, but it imports the compiler, a second's work, only when called.
    untraced = torch._disable_dynamo(run)

    @functools.wraps(function)
    def shielded(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        # is_compiling() is false where the compiler skips this frame, yet traces those below it.
        if torch.compiler.is_compiling() or "torch._dynamo" in sys.modules:
            return untraced(*args, **kwargs)
        return run(*args, **kwargs)

    # The compiler allows each code object only a few versions, so no two calls may share one.
    shielded.__code__ = shielded.__code__.replace(co_name=function.__name__)  # type: ignore[attr-defined]
    return shielded


@contextmanager
def _plain_modes() -> Iterator[None]:
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))  # which turns autograd on
        stack.enter_context(torch.no_grad())
        for kind in _AUTOCAST_DEVICES:
            if _autocast_is_on(kind):
                torch.set_autocast_enabled(kind, False)
                stack.callback(torch.set_autocast_enabled, kind, True)
        # Before torch 2.8, get_default_device() does not see `with torch.device(...)`.
        if not torch.empty(0).is_cpu:
            stack.enter_context(torch.device("cpu"))
        yield


def _autocast_is_on(kind: str) -> bool:
    try:
        return torch.is_autocast_enabled(kind)
    except RuntimeError:  # this release of torch has no autocast for the device
        return False
