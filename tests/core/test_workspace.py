from types import SimpleNamespace

import pytest
import torch

from torchdp.core.workspace import Workspace


def test_mps_is_refused_with_the_way_out():
    rows = SimpleNamespace(device=torch.device("mps", 0))  # only its device is read
    with pytest.raises(ValueError, match=r"'mps:0' is not supported.*device='cpu'"):
        Workspace(rows)
    assert Workspace(rows, device="cpu").on_cpu
    assert Workspace(rows, basic_ops_only=True).device == rows.device
