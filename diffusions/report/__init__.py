"""Showing results: terminal tables, plots and JSON."""
