"""Processes, their domains and their laws."""
