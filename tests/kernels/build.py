"""Compile each kernel for two generations of cards, as it is launched for 384 columns."""

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from torchdp.kernels import (
    all_pairs,
    assign,
    ballot,
    dispatch,
    greedy,
    ivf_scan,
    mutual,
    overlaps,
    rerank,
    roots,
    settle,
)
from torchdp.kernels.source import Source

_built = []


def compile_launch(kernel, grid, *args, **options):
    signature, constants, hints = {}, {}, {}
    for at, (parameter, value) in enumerate(zip(kernel.params, args, strict=True)):
        if parameter.is_constexpr or value is None:
            signature[parameter.name], constants[parameter.name] = "constexpr", value
            continue
        signature[parameter.name] = mangle_type(value)
        aligned = torch.is_tensor(value) or (isinstance(value, int) and value % 16 == 0)
        if aligned and not parameter.do_not_specialize:
            hints[at,] = [["tt.divisibility", 16]]
    if kernel in _built:
        return
    _built.append(kernel)
    for generation in (80, 90):
        source = ASTSource(kernel, signature, constants, hints)
        built = triton.compile(source, GPUTarget("cuda", generation, 32), options)
        name = kernel.__module__.rpartition(".")[2]
        print(name, generation, built.metadata.shared, "mma" in built.asm["ptx"])


if __name__ == "__main__":
    dispatch.launch = compile_launch
    source = Source(torch.zeros(256, 384), torch.ones(256), 1.0)
    lifted, table = torch.zeros(4096, 392).half(), torch.zeros(4, 128, dtype=torch.int64)
    rerank.run(source, source, table[:, 0], table)
    all_pairs.run(lifted, lifted, 4096)
    blocks = table.int(), table[:, 0], table.int()
    ivf_scan.run(lifted, lifted, *blocks, 16, source, source.raw[0], 1.0)
    assign.run(lifted, lifted)
    settle.run(lifted, lifted, source.factors, source.raw, source.raw)
    roots.run(table)
    overlaps.run(table, table[:, 1:], table, table[:, 0], None, 2**14)
    ballot.run(table, table, table[:, 0], table.T, torch.zeros(128, 1, 5), table[:, 0])
    tables, masses = torch.zeros(2, 1, 9, 9), torch.zeros(2, 1, 9)
    mutual.run(tables, masses, 1000, 256, 0.65, 0.15, 0.01)
    greedy.run(tables, masses, 256, 0.65, (0.15, 4), 0.01)
