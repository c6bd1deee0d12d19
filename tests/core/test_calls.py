"""Starting a call again after the device ran out of memory, and deterministic mode."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.robustness.methods import METHODS, X, on
from torchdp.core.calls import mark_collective, memory_divisor, public_call


def divisors_tried(error, monkeypatch, first=lambda: None):
    """Return the divisors of a call that raises `error` twice, with 0 where the pool is emptied."""
    tried = []
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: tried.append(0))

    @public_call
    def call():
        first()
        tried.append(memory_divisor())
        if memory_divisor() < 16:
            raise error

    try:
        call()
    except RuntimeError as raised:
        assert raised is error
    return tried


@pytest.mark.parametrize(
    "error",
    [
        torch.cuda.OutOfMemoryError("no room"),
        RuntimeError("CUDA error: out of memory"),
        RuntimeError("Triton Error [CUDA]: out of memory"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("CUBLAS_STATUS_NOT_INITIALIZED when calling `cublasCreate(handle)`"),
        RuntimeError("CUSOLVER_STATUS_INTERNAL_ERROR, when calling `cusolverDnCreate(handle)`"),
    ],
)
def test_a_lack_of_memory_is_tried_again_with_less(error, monkeypatch):
    assert divisors_tried(error, monkeypatch) == [1, 0, 4, 0, 16]


@pytest.mark.parametrize(
    "message",
    [
        "CUDA error: an illegal memory access was encountered",
        "CUDA error: CUBLAS_STATUS_INTERNAL_ERROR when calling `cublasSgemm`",
        "out of resource: shared memory, Required: 131072, Hardware limit: 101376",
    ],
)
def test_other_errors_are_not(message, monkeypatch):
    assert divisors_tried(RuntimeError(message), monkeypatch) == [1]


def test_nor_is_a_call_that_has_joined_other_ranks(monkeypatch):
    error = torch.cuda.OutOfMemoryError("no room")
    assert divisors_tried(error, monkeypatch, public_call(mark_collective)) == [1]
    assert divisors_tried(error, monkeypatch) == [1, 0, 4, 0, 16]


class OldDeterministicCuda(TorchDispatchMode):
    """Refuses what CUDA builds of torch 2.4 refuse in deterministic mode."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name, out = op.overloadpacket.__name__.rstrip("_"), op(*args, **(kwargs or {}))
        if name in ("cumsum", "bincount", "histc") and not out.is_cpu:
            assert not out.is_floating_point(), op
        if name in ("kthvalue", "median", "nanmedian") and not args[0].is_cpu:
            assert isinstance(out, torch.Tensor), op  # no indices
        return out


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_no_operation_lacks_a_deterministic_form(method, accelerator):
    x = on(accelerator, X)
    with OldDeterministicCuda():
        with pytest.raises(AssertionError, match="cumsum"):
            x.cumsum(0)
        method(x)
