"""Matrix products that keep float32's digits when the caller has switched on TF32 or bfloat16.

Those switches are global, so turning them off would reach into the caller's other threads.
Instead each factor is split into a part that the hardware holds exactly and a remainder.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

FULL_BITS = 23
_TF32_BITS = 10
_BFLOAT16_BITS = 7
_PROBE_SIDE = 64
ROUND_SIDE = 64
_LARGE_PRODUCT = 2**25  # multiplications that repay compiling a kernel for a new shape


def product_bits(device: torch.device) -> int:
    """Return how many mantissa bits a float32 product on `device` keeps of its factors.

    A probe sees rounding that no torch setting shows, such as oneDNN's from the environment. But a
    library may round some shapes and keep others exact, so the settings count as well.
    """
    value = 1 + 2**-9 + 2**-14  # bfloat16 drops both fractions, and TF32 the second
    probe = torch.full((_PROBE_SIDE, _PROBE_SIDE), value, dtype=torch.float32, device=device)
    sums = [(probe @ probe)[0, 0]]
    if device.type == "cpu":  # which has another library for batches
        sums.append(torch.bmm(probe.repeat(2, 1, 1), probe.repeat(2, 1, 1))[0, 0, 0])
    error = max(abs(float(each) / (_PROBE_SIDE * value**2) - 1) for each in sums)
    seen = _BFLOAT16_BITS if error > 2**-11 else _TF32_BITS if error > 2**-16 else FULL_BITS
    return min(seen, allowed_bits(device))


def allowed_bits(device: torch.device) -> int:
    """Return the bits that the caller's settings leave `device`, without waiting for it."""
    if device.type == "cpu":
        return _allowed_cpu_bits()
    settings = torch.backends.cuda.matmul
    precision = getattr(settings, "fp32_precision", None)  # torch 2.9 and later
    tf32 = settings.allow_tf32 if precision is None else precision == "tf32"
    return _TF32_BITS if tf32 else FULL_BITS


def _allowed_cpu_bits() -> int:
    settings = getattr(torch.backends.mkldnn, "matmul", None)  # torch 2.9 and later
    if settings is None:
        return _BFLOAT16_BITS if torch.get_float32_matmul_precision() == "medium" else FULL_BITS
    if settings.fp32_precision == "bf16":
        return _BFLOAT16_BITS
    # Many programs allow TF32 for their GPU's sake, and only a CPU with AMX-FP16 makes use of it.
    tf32 = settings.fp32_precision == "tf32" and _capabilities().get("amx_fp16", False)
    return _TF32_BITS if tf32 else FULL_BITS


@functools.cache
def _capabilities() -> Mapping[str, Any]:
    """What the processor can do. Older releases of torch do not say."""
    return torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}


def matmul(a: Tensor, b: Tensor, bits: int) -> Tensor:
    """Return ``a @ b``, for matrices or equal batches of them, where products keep `bits` bits."""
    if bits == FULL_BITS and _suits_onednn(a, b):
        return torch.ops.mkldnn._linear_pointwise(a, b.T, None, "none", [], "")
    if bits == FULL_BITS or a.dtype != torch.float32:
        return a @ b
    a_high, b_high = _leading(a, bits), _leading(b, bits)
    out = (a - a_high) @ b_high
    accumulate = out.addmm_ if out.ndim == 2 else out.baddbmm_
    accumulate(a_high, b - b_high)
    return accumulate(a_high, b_high)


def _suits_onednn(a: Tensor, b: Tensor) -> bool:
    """Whether torch's oneDNN kernel gives ``a @ b`` sooner, as accurately and without a copy.

    oneDNN keeps over half a megabyte of code for each shape, so it gets round ones only.
    """
    return (
        a.is_cpu
        and a.dtype == torch.float32
        and a.ndim == b.ndim == 2
        and a.numel() * b.shape[1] >= _LARGE_PRODUCT
        and len(a) % (ROUND_SIDE // 4) == b.shape[1] % ROUND_SIDE == 0
        and a.is_contiguous()
        and (b.is_contiguous() or b.T.is_contiguous())
        and _blas_is_slow()
        and _onednn_is_allowed()
    )


def _onednn_is_allowed() -> bool:
    settings: Any = torch.backends.mkldnn
    return settings.enabled and settings.matmul.fp32_precision in ("none", "ieee")


@functools.cache
def _blas_is_slow() -> bool:
    """MKL, which is behind ``@``, reaches 50% to 85% of oneDNN's rate on AMD's processors."""
    cpu = _capabilities()
    return (
        "AMD" in cpu.get("cpu_name", "")
        and cpu.get("avx2", False)
        and torch.backends.mkl.is_available()
        and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    )


def has_int8_products() -> bool:
    """Whether oneDNN takes 8-bit products here at twice the rate of float32, or more."""
    settings: Any = torch.backends.mkldnn
    return _capabilities().get("avx2", False) and settings.is_available() and settings.enabled


def product_error(width: int, bits: int) -> float:
    """Estimate the most that a squared distance by product is off, as a share of the squared norms.

    Errors of rounding to nearest cancel, so they grow as the root of the width. Tensor cores
    truncate as they add, so theirs grow as the width.
    """
    if bits == FULL_BITS:
        return (8 + width**0.5) * 2.0**-FULL_BITS
    return error_bound(width, bits)


def error_bound(width: int, bits: int) -> float:
    """As `product_error`, but it holds even if all errors have one sign, as a proof needs."""
    if bits == FULL_BITS:
        return (16 + width) * 2.0 ** -(FULL_BITS + 1)
    return (16 + width) * 2.0**-FULL_BITS + 2.0 ** (1 - 2 * bits)


def _leading(values: Tensor, bits: int) -> Tensor:
    dropped = FULL_BITS - bits
    rounded = values.view(torch.int32) + (1 << (dropped - 1))
    return rounded.bitwise_and_(-(1 << dropped)).view(torch.float32)
