import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdp
from tests.samples import blobs
from torchdp.core import products
from torchdp.core.workspace import round_slices

needs_onednn = pytest.mark.skipif(
    not hasattr(torch.backends.mkldnn, "matmul")
    or not hasattr(torch.ops.mkldnn, "_linear_pointwise"),
    reason="this torch has no oneDNN product with a precision setting",
)


class Bfloat16Products(TorchDispatchMode):
    """Round the float32 factors of each product whose left one `applies`, as a Xeon's AMX does."""

    def __init__(self, applies):
        super().__init__()
        self.applies = applies

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name = op.overloadpacket.__name__.removesuffix("_")
        at = {"mm": 0, "bmm": 0, "addmm": 1, "baddbmm": 1}.get(name)
        if at is not None and args[at].dtype == torch.float32 and self.applies(args[at]):
            args = (*args[:at], *(each.bfloat16().float() for each in args[at:]))
        return op(*args, **(kwargs or {}))


@pytest.mark.parametrize("ndim", [2, 3])
def test_rounding_that_no_setting_shows(ndim):
    x = blobs(90, d=6)[0]
    with Bfloat16Products(lambda a: a.ndim == ndim):
        assert products.product_bits(torch.device("cpu")) == 7
        found = torchdp.spatial_depth(x, x), torchdp.depth_similarity(x).matrix
    expected = torchdp.spatial_depth(x, x), torchdp.depth_similarity(x).matrix
    torch.testing.assert_close(found, expected, rtol=0, atol=2e-3)


@needs_onednn
@pytest.mark.parametrize(
    ("precision", "amx_fp16", "bits"),
    [("ieee", True, 23), ("tf32", False, 23), ("tf32", True, 10), ("bf16", False, 7)],
)
def test_the_bits_that_a_cpu_is_allowed(precision, amx_fp16, bits, monkeypatch):
    monkeypatch.setattr(products, "_capabilities", lambda: {"amx_fp16": amx_fp16})
    settings = torch.backends.mkldnn.matmul
    before, settings.fp32_precision = settings.fp32_precision, precision
    try:
        assert products.allowed_bits(torch.device("cpu")) == bits
    finally:
        settings.fp32_precision = before


@pytest.fixture
def factors(monkeypatch):
    monkeypatch.setattr(products, "_blas_is_slow", lambda: True)
    generator = torch.Generator().manual_seed(0)
    return torch.randn(400, 300, generator=generator), torch.randn(300, 768, generator=generator)


@needs_onednn
def test_the_onednn_product_is_as_accurate_in_every_layout(factors):
    a, b = factors
    layouts = [(b, True), (b.T.contiguous().T, True), (b[:, ::2], False), (b[:, :384], False)]
    layouts.append((b[:, :700].contiguous(), False))
    for right, taken in layouts:
        assert products._suits_onednn(a, right) == taken
        found = products.matmul(a, right, products.FULL_BITS)
        assert found.is_contiguous()
        torch.testing.assert_close(found.double(), a.double() @ right.double(), rtol=0, atol=2e-4)


@needs_onednn
def test_onednn_is_left_alone_when_the_caller_turned_it_off_or_down(factors, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torch.backends.mkldnn, "enabled", False)
        assert not products._suits_onednn(*factors)
    settings = torch.backends.mkldnn.matmul
    before, settings.fp32_precision = settings.fp32_precision, "bf16"
    try:
        assert not products._suits_onednn(*factors)
    finally:
        settings.fp32_precision = before
    assert products._suits_onednn(*factors)


@pytest.mark.parametrize(("n", "most"), [(0, 600), (590, 600), (601, 600), (20_001, 1448), (50, 7)])
def test_round_slices_cover_the_rows_within_their_bound(n, most):
    runs = [range(n)[run] for run in round_slices(n, most)]
    assert [row for run in runs for row in run] == list(range(n))
    assert all(0 < len(run) <= most for run in runs)
    assert most < 512 or all(len(run) % products.ROUND_SIDE == 0 for run in runs[:-1])


@needs_onednn
def test_the_simulated_device_counts_a_onednn_product_on_the_host(factors, measure):
    with measure() as cost:
        products.matmul(*factors, products.FULL_BITS)
    assert cost.host_flops == 2 * 400 * 300 * 768
