"""How a block of particles takes its steps: on NumPy, or compiled."""
