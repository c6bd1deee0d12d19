"""Fixtures for all tests: the devices, and the labelled data sets where they are at hand."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils import backend_registration

# The simulated device takes the place of the process's accelerator, so it and CUDA are tested in
# separate runs. `make test` does both where there is a GPU.
ON_CUDA = os.environ.get("TORCHDP_TEST_DEVICE") == "cuda"
if not ON_CUDA:
    os.environ["TRITON_INTERPRET"] = "1"  # read once, by whatever imports Triton first
# It needs a torch in which a backend can be written in Python.
SIMULATED = not ON_CUDA and hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
if SIMULATED:
    from tests import simdevice

ACCELERATOR = "cuda" if ON_CUDA else "sim"
DEVICES = ["cpu", ACCELERATOR] if ON_CUDA or SIMULATED else ["cpu"]
DATA = Path(os.environ.get("TORCHDP_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(params=DEVICES)
def device(request):
    """Each device in turn."""
    return torch.empty(0, device=request.param).device


@pytest.fixture
def accelerator():
    """The device that takes the GPU's path."""
    if ACCELERATOR not in DEVICES:
        pytest.skip("this torch is too old for the simulated device")
    return torch.empty(0, device=ACCELERATOR).device


@pytest.fixture
def measure():
    """`simdevice.measure`, for tests that count what the device "sim" does."""
    if not SIMULATED:
        pytest.skip("counts work on the simulated device")
    return simdevice.measure


@pytest.fixture
def dataset():
    """Load a labelled set by a name such as "papers/s1", or skip the test."""

    def load(name):
        path = DATA / f"{name}.npz"
        if not path.exists():
            pytest.skip(f"the data set {name} is not shipped; point TORCHDP_DATA at its folder")
        with np.load(path) as data:
            return data["x"], data["y"]

    return load
