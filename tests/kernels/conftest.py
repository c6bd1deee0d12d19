import pytest
import torch

from tests.conftest import ON_CUDA
from torchdp.kernels import dispatch


@pytest.fixture
def launches(monkeypatch):
    """Switch the kernels on, and list the launches. Without CUDA, they are interpreted."""
    pytest.importorskip("triton")
    names, launch = [], dispatch.launch

    def listed(kernel, grid, *args, **options):
        names.append(kernel.__name__)
        if ON_CUDA:
            return launch(kernel, grid, *args, **options)
        return kernel[grid](*(a._host if torch.is_tensor(a) else a for a in args), **options)

    monkeypatch.setattr(dispatch, "launch", listed)
    monkeypatch.setattr(dispatch, "runs_on", lambda device: device.type != "cpu")
    monkeypatch.setattr(dispatch, "MIN_VALUES", 0)
    monkeypatch.setattr(dispatch, "MIN_ROWS", 0)
    monkeypatch.setattr("torchdp.space.vectors._MAX_TABLE_WORK", 0)
    monkeypatch.setattr("torchdp.kernels.mutual._ROUNDS", 2)  # idle ones cost the interpreter
    monkeypatch.setattr(dispatch, "_checked", set())
    monkeypatch.setattr(dispatch, "_failed", set())
    return names
