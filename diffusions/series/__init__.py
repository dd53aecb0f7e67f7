"""One path through time, at K = 1: its densities, its bridges, and the likelihood of a series."""
