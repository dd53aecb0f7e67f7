"""Simulation: the time grid, blocks of particles, back ends and streamed statistics."""
