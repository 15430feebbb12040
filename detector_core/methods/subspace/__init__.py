"""Subspace-CUSUM, the paper's method. docs/method.md explains it."""

from detector_core.methods.subspace.method import SubspaceCusum, compile_kernels, memory_needed

__all__ = ["SubspaceCusum", "compile_kernels", "memory_needed"]
