"""Tracing NumPy code into an expression graph, and derivatives of that graph."""
