"""Checks on a process's formulas, with no simulation."""
