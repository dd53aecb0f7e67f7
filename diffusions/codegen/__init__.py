"""Traced functions as SIMD machine code, by way of LLVM."""
