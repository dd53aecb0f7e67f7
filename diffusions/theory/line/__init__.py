"""The solver for K = 1: the generator on piecewise polynomials, and its exponential."""
