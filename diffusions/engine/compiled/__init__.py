"""The compiled back end: traced steps, turned into SIMD machine code by LLVM."""
