"""Fused Triton kernels for CUDA. Each caller has a tensor path that gives the same answer."""
