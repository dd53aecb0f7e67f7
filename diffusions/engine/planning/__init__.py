"""From the arguments of a run to one checked, frozen plan."""
