"""What the ranks run. Only NumPy arrays travel to and from them."""

import dataclasses

import numpy as np
import torch

import torchdp
from tests import conftest
from tests.samples import host

#: The accelerator that several ranks can share: gloo carries its tensors through the host.
DEVICES = ["cpu", conftest.DEVICES[-1]]
if conftest.SIMULATED:
    from tests.simdevice import measure


def cut_up(x, *shares):
    """Split the rows of `x` in the proportions `shares`."""
    return np.split(x, len(x) * np.cumsum(shares)[:-1] // sum(shares))


def fields(result):
    values = {f.name: getattr(result, f.name) for f in dataclasses.fields(result)}
    return {
        name: host(value) if isinstance(value, torch.Tensor) else value
        for name, value in values.items()
        if name[0] != "_" and name not in ("levels", "test")
    }


def call(group, name, x, options):
    """Return the public fields of a call. The option ``on`` makes `x` a tensor on that device."""
    options = dict(options)
    if on := options.pop("on", None):
        x = torch.from_numpy(x).to(on)
    result = getattr(torchdp, name)(x, **options, process_group=group)
    if on:
        assert (result.indices if name == "knn" else result.labels).device == x.device
    return fields(result)


def together(world, name, parts, **options):
    return world.run(call, [name] * world.size, parts, [options] * world.size)


def joined(answers, name):
    return np.concatenate([answer[name] for answer in answers])


def cost(group, name, x, options):
    """Return the FLOPs of a call's matrix products, and its peak of memory on the device."""
    with measure() as counted:
        call(group, name, x, options)
    return counted.host_flops + counted.device_flops, counted.peak_bytes
